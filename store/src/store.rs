//! The handle to an open store.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock};

use crate::Result;
use crate::files::Files;
use crate::lmdb::Database;

/// An open store. Clones share it; a process can open one store only once at a time.
///
/// It does not survive `fork`: the child must drop every clone and open it again.
#[derive(Clone)]
pub struct Store(Arc<Opened>);

struct Opened {
    database_name: PathBuf,
    /// They change when this process replaces a damaged store.
    files: RwLock<Arc<Files>>,
    events_database: Mutex<Option<Arc<Database>>>,
}

impl Store {
    /// The `database_name` that the store was opened by.
    pub fn database_name(&self) -> &Path {
        &self.0.database_name
    }

    /// Fails if the store must be opened again, as when its file was removed or replaced. This
    /// handle would go on showing the old data, and writing where nobody reads.
    pub fn check_in_place(&self) -> Result<()> {
        self.files().database.check_usable()
    }

    /// Gives the store's owner a file or folder beside the store, if root has made it.
    pub fn give_to_owner(&self, path: &Path) {
        if let Ok(owner) = self.files().database.owner() {
            owner.take_from_root(path);
        }
    }

    pub(crate) fn new(database_name: PathBuf, files: Files) -> Self {
        let files = RwLock::new(Arc::new(files));
        Self(Arc::new(Opened { database_name, files, events_database: Mutex::new(None) }))
    }

    pub(crate) fn files(&self) -> Arc<Files> {
        self.0.files.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Makes every clone go on with other files.
    pub(crate) fn replace_files(&self, files: Files) {
        *self.0.files.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(files);
    }

    /// The LMDB file of shared lockout, once it has been opened. The clones share it, because a
    /// process may open an LMDB file only once.
    pub(crate) fn events_database(&self) -> MutexGuard<'_, Option<Arc<Database>>> {
        self.0.events_database.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
