//! The names of a store's files.

use std::io;
use std::path::{Path, PathBuf};

use crate::{Error, Result};

/// The path of one of a store's files: `DATABASE_NAME.kreplica` and then `suffix`.
pub fn file_path(database_name: &Path, suffix: &str) -> PathBuf {
    with_suffix(&with_suffix(database_name, ".kreplica"), suffix)
}

/// The paths of all that a store may have, its main file first.
pub fn file_paths(database_name: &Path) -> Vec<PathBuf> {
    let suffixes = ["", "-lock", "-counters", "-lockout", "-lockout-lock", "-daemon"];
    suffixes.map(|suffix| file_path(database_name, suffix)).into()
}

/// Makes a `database_name` absolute and resolves the links in its folder, so that two names of one
/// store are equal. The name itself is not resolved, because the store is beside it.
pub fn canonical_name(database_name: &Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(database_name)?;
    match (path.parent(), path.file_name()) {
        (Some(folder), Some(file)) => Ok(folder.canonicalize()?.join(file)),
        _ => Err(io::ErrorKind::IsADirectory.into()),
    }
}

/// Whether two `database_name`s lead to one store.
pub fn is_same_store(first: &Path, second: &Path) -> bool {
    let resolved = |name: &Path| canonical_name(name).unwrap_or_else(|_| name.into());
    resolved(first) == resolved(second)
}

pub(crate) fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut path = path.as_os_str().to_owned();
    path.push(suffix);
    path.into()
}

pub(crate) fn absolute(database_name: &Path) -> Result<PathBuf> {
    std::path::absolute(database_name).map_err(Error::file(database_name))
}
