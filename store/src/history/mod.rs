//! The history: for each change to a record, the record that it replaced.
//!
//! Entries are numbered in the order in which this host took the changes, and commit with them. The
//! history is apart from the update log, which a full resync or a large load starts again. To go
//! back to a moment, each record that has changed since is taken from its first entry after it.
//!
//! `entry`, `index` and `span` are what is stored. `recorder` adds to that in a transaction, and
//! `retention` takes from it. A [`crate::Timeline`] reads it.

pub(crate) mod entry;
pub(crate) mod index;
pub(crate) mod recorder;
pub(crate) mod retention;
pub(crate) mod span;
