//! Opening, creating and destroying a store.

use std::fs;
use std::path::Path;

use crate::files::Files;
use crate::lmdb::IfAbsent;
use crate::paths::{absolute, file_paths};
use crate::{Error, Result, State, Store, file_path, placeholder};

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

    /// Removes the store's files. Processes that have it open notice, and stop using it.
    pub fn destroy(database_name: &Path) -> Result<()> {
        let main = file_path(database_name, "");
        for path in file_paths(database_name) {
            let removed =
                if path.is_dir() { fs::remove_dir_all(&path) } else { fs::remove_file(&path) };
            match removed {
                Err(error) if error.kind() == std::io::ErrorKind::NotFound && path != main => {}
                removed => removed.map_err(Error::file(&path))?,
            }
        }
        placeholder::remove(database_name)
    }
}
