//! Opening, creating and destroying a store.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, RwLock};

use crate::events::{self, EventsFile};
use crate::files::Files;
use crate::lmdb::IfAbsent;
use crate::{Error, Opened, Result, State, Store, file_path};

impl Store {
    /// Opens the store that sits beside `database_name`.
    pub fn open(database_name: &Path) -> Result<Self> {
        let not_found = || Error::NotFound(database_name.into());
        let absolute = absolute(database_name)?;
        let files = Files::open(&absolute, IfAbsent::Fail(not_found()))?;
        let store = Self::new(absolute, files);
        if store.state()?.is_unused() { Err(not_found()) } else { Ok(store) }
    }

    /// Opens the store, or makes its files. A store that nothing is committed to counts as absent.
    pub fn open_or_create(database_name: &Path) -> Result<Self> {
        let absolute = absolute(database_name)?;
        let files = Files::open_or_create(&absolute, &State::new()?, None)?;
        Ok(Self::new(absolute, files))
    }

    pub(crate) fn new(database_name: PathBuf, files: Files) -> Self {
        let events = EventsFile::new(file_path(&database_name, "-lockout"));
        Self(Arc::new(Opened { database_name, files: RwLock::new(Arc::new(files)), events }))
    }

    /// Removes the store's files. Processes that have it open notice, and stop using it.
    pub fn destroy(database_name: &Path) -> Result<()> {
        for suffix in ["", "-lock", "-counters", "-lockout", "-lockout-lock", "-daemon"] {
            let path = file_path(database_name, suffix);
            match if path.is_dir() { fs::remove_dir_all(&path) } else { fs::remove_file(&path) } {
                Err(error)
                    if error.kind() == std::io::ErrorKind::NotFound && !suffix.is_empty() => {}
                removed => removed.map_err(Error::file(&path))?,
            }
        }
        Ok(())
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

    /// The file of shared lockout events, which is made if it is absent.
    pub(crate) fn events(&self) -> Result<events::Opened> {
        self.0.events.current(|| self.files().database.owner())
    }
}

pub(crate) fn absolute(database_name: &Path) -> Result<PathBuf> {
    std::path::absolute(database_name).map_err(Error::file(database_name))
}
