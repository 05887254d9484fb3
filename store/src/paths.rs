//! The names of a store's files.

use std::path::{Path, PathBuf};

use crate::{Error, Result};

/// The path of one of a store's files: `DATABASE_NAME.kreplica` and then `suffix`.
pub fn file_path(database_name: &Path, suffix: &str) -> PathBuf {
    with_suffix(&with_suffix(database_name, ".kreplica"), suffix)
}

pub(crate) fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut path = path.as_os_str().to_owned();
    path.push(suffix);
    path.into()
}

pub(crate) fn absolute(database_name: &Path) -> Result<PathBuf> {
    std::path::absolute(database_name).map_err(Error::file(database_name))
}
