//! Reading a backup.
//!
//! The changes after a snapshot are first folded into one for each name, in the order of a dump.
//! They are then merged into the snapshot as it streams by, so the store is written once, in order.

mod backup;
mod fold;
mod objects;
mod read_ahead;
mod realm;

pub use backup::{Backup, Restored, Unrestorable};
pub use realm::Realm;
