//! The principal database and its update log, in LMDB, open in many processes at once.
//!
//! A [`Snapshot`] reads one committed state and never waits. A [`Transaction`] changes records
//! and logs the changes atomically; one runs at a time across all processes. Logins are recorded
//! with [`Store::record_login`] in a file of their own, which no transaction locks.
//!
//! The modules form layers. Several add methods to [`Store`], [`Snapshot`] or [`Transaction`], and
//! none calls a method that a layer above it adds. From the bottom up:
//!
//! 1. `date`, `error`, `paths`, `records`, `side_file`, `placeholder`, `write_behind` and `lmdb`:
//!    files, whatever they hold.
//! 2. `row`, `tables`, `bound`, `role`, `membership`, `state`, `sums`, `kept`, `log`, `history`, `counters` and `files`:
//!    what a store's files hold.
//! 3. `daemon_link` and `member_write`, which get a cluster's confirmation of a write; `store`, and
//!    then `snapshot`, `transaction`, `timeline` and `watch`: an open store.
//! 4. `open`, `backlog`, `sorter` and then `load`, `past`, `expiry`, `role_change`,
//!    `check` and `account`: the basic operations.
//! 5. `verify` and `ranges`; `member`; `salvage` and then `rebuild`; `shared_lockout` and then `lockout`.
//!
//! This crate is internal to kreplica; its interface may change with any release.

mod account;
mod backlog;
mod bound;
mod check;
mod counters;
mod daemon_link;
mod date;
mod error;
mod expiry;
mod files;
mod history;
mod kept;
mod lmdb;
mod load;
mod lockout;
mod log;
mod member;
mod member_write;
mod membership;
mod open;
mod origin;
mod overwrite;
mod past;
mod paths;
mod placeholder;
mod ranges;
mod rebuild;
mod records;
mod role;
mod role_change;
mod row;
mod salvage;
mod shared_lockout;
mod short_formats;
mod side_file;
mod snapshot;
mod sorter;
mod state;
mod store;
mod stored_row;
mod sums;
mod tables;
#[cfg(test)]
mod tests;
mod timeline;
mod transaction;
mod verify;
mod watch;
mod write_behind;

pub use backlog::Backlog;
pub use bound::Bound;
pub use check::{request_check, take_check_request};
pub use date::Date;
pub use error::{Error, Result};
pub use history::entry::{Before, Entry, EntryNumber, Replacement};
pub use history::span::Retention;
pub use lmdb::{Order, exit_on_fault};
pub use load::{Extent, Guard, LoadOptions, LoadReport};
pub use lockout::Reach;
pub use member::Attempt;
pub use member_write::Version;
pub use membership::Membership;
pub use overwrite::Overwrite;
pub use paths::{canonical_name, file_path, file_paths, is_same_store};
pub use rebuild::Rebuild;
pub use records::Records;
pub use role::Role;
pub use salvage::Salvage;
pub use shared_lockout::Cursor;
pub use short_formats::is_short as is_short_format;
pub use snapshot::Snapshot;
pub use state::State;
pub use store::Store;
pub use tables::MAX_NAME_BYTES;
pub use timeline::{Changes, Moment, Since, Timeline};
pub use transaction::{Author, Outcome, Transaction};
pub use watch::Watch;
