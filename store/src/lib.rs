//! The principal database and its update log, in LMDB, open in many processes at once.
//!
//! A [`Snapshot`] reads one committed state and never waits. A [`Transaction`] changes records
//! and logs the changes atomically; one runs at a time across all processes. Logins are recorded
//! with [`Store::record_login`] in a file of their own, which no transaction locks.
//!
//! This crate is internal to kreplica; its interface may change with any release.

mod check;
mod counters;
mod error;
mod events;
mod files;
mod kept;
mod lmdb;
mod load;
mod lockout;
mod log;
mod open;
mod rebuild;
mod role;
mod row;
mod salvage;
mod sharing;
mod side_file;
mod snapshot;
mod state;
mod sums;
mod tables;
#[cfg(test)]
mod tests;
mod transaction;
mod verify;
mod watch;

use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, RwLock};

pub use check::{request_check, take_check_request};
pub use error::{Error, Result};
pub use events::Cursor;
pub use lmdb::{Order, exit_on_fault};
pub use load::{Extent, Guard, LoadOptions, LoadReport};
pub use lockout::Reach;
pub use log::Backlog;
pub use rebuild::Rebuild;
pub use role::Role;
pub use salvage::Salvage;
pub use snapshot::Snapshot;
pub use state::State;
pub use transaction::{Author, Outcome, Overwrite, Transaction};
pub use watch::Watch;

use crate::events::EventsFile;
use crate::files::Files;

/// The longest name of a principal or policy, in bytes. LMDB's keys allow little more.
pub const MAX_NAME_BYTES: usize = 1900;

/// An open store. Clones share it; a process can open one store only once at a time.
///
/// It does not survive `fork`: the child must drop every clone and open it again.
#[derive(Clone)]
pub struct Store(Arc<Opened>);

struct Opened {
    database_name: PathBuf,
    /// They change when this process replaces a damaged store.
    files: RwLock<Arc<Files>>,
    events: EventsFile,
}

impl Store {
    /// The `database_name` that the store was opened by.
    pub fn database_name(&self) -> &Path {
        &self.0.database_name
    }

    /// The store's role and position, as last committed.
    pub fn state(&self) -> Result<State> {
        Ok(self.snapshot()?.state().clone())
    }

    fn files(&self) -> Arc<Files> {
        self.0.files.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

/// The path of one of a store's files: `DATABASE_NAME.kreplica` and then `suffix`.
pub fn file_path(database_name: &Path, suffix: &str) -> PathBuf {
    with_suffix(&with_suffix(database_name, ".kreplica"), suffix)
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut path = path.as_os_str().to_owned();
    path.push(suffix);
    path.into()
}
