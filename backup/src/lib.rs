//! Continuous, encrypted backups of a store, in a folder or an S3 bucket.
//!
//! A place holds a folder for each host, and in it a folder for each *history*: a snapshot, and an
//! unbroken chain of commits after it, with further snapshots along the way. Whatever breaks the
//! chain starts a new history. The host that writes can read only the objects' names, so those
//! carry all that resuming, retention and planning a restore need. A restore then checks each name
//! against the copy of it inside the encryption.
//!
//! | Layer | Modules |
//! |---|---|
//! | Writing and reading a backup | `ship`, `restore` |
//! | Decisions that need only names | `moment`, `route`, `retention` |
//! | What a place holds | `catalogue` |
//! | Objects, and where they are kept | `seal`, `location`, `names`, `frames`, `keys` |
//!
//! This crate is internal to kreplica; its interface may change with any release.

#![forbid(unsafe_code)]

mod catalogue;
mod frames;
mod keys;
mod location;
mod moment;
mod names;
mod restore;
mod retention;
mod route;
mod seal;
mod ship;
#[cfg(test)]
mod tests;

pub use catalogue::{Catalogue, History, Hole, Host};
pub use keys::{Identities, Recipients, holds_secret_key};
pub use location::{Environment, Location, Url};
pub use restore::{Backup, Realm, Restored, Unrestorable};
pub use ship::{Progress, Reporter, Settings, Shipper};
