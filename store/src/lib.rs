//! The principal database and its update log, in LMDB, open in many processes at once.
//!
//! A [`Snapshot`] reads one committed state and never waits. A [`Transaction`] changes records
//! and logs the changes atomically; one runs at a time across all processes. Logins are recorded
//! with [`Store::record_login`] in a file of their own, which no transaction locks.
//!
//! This crate is internal to kreplica; its interface may change with any release.

mod counters;
mod error;
mod events;
mod load;
mod lockout;
mod log;
mod open;
mod role;
mod row;
mod sharing;
mod snapshot;
mod state;
mod transaction;
mod verify;
mod watch;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use heed::types::Bytes;
use heed::{Env, WithoutTls};
use kreplica_iprop::Kind;

pub use error::{Error, Result};
pub use events::Cursor;
pub use load::{Extent, Guard, LoadOptions, LoadReport};
pub use lockout::Reach;
pub use log::Backlog;
pub use role::Role;
pub use snapshot::{Order, Snapshot};
pub use state::State;
pub use transaction::{Author, Outcome, Overwrite, Transaction};
pub use watch::Watch;

use crate::counters::CountersFile;
use crate::events::EventsFile;

/// The longest name of a principal or policy, in bytes. LMDB's keys allow little more.
pub const MAX_NAME_BYTES: usize = 1900;

/// An open store. Clones share it; a process can open one store only once at a time.
///
/// It does not survive `fork`: the child must drop every clone and open it again.
#[derive(Clone)]
pub struct Store(Arc<Files>);

struct Files {
    database_name: PathBuf,
    env: Env<WithoutTls>,
    /// The LMDB file's inode, by which its replacement is noticed.
    inode: u64,
    tables: Tables,
    counters: CountersFile,
    events: EventsFile,
}

type Table = heed::Database<'static, Bytes, Bytes>;

#[derive(Clone, Copy)]
struct Tables {
    meta: Table,
    principals: Table,
    policies: Table,
    log: Table,
}

impl Tables {
    fn of(&self, kind: Kind) -> Table {
        match kind {
            Kind::Principal => self.principals,
            Kind::Policy => self.policies,
        }
    }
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
