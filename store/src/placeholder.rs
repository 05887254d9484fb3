//! Empty files that stand where db2's would.
//!
//! Many sites' scripts run `kdb5_util create` unless there is a file at `database_name`. That file
//! alone would stop a move back, because db2 takes it for a database and then needs the lock file
//! of its policies to load over it.

use std::io;
use std::path::Path;

use crate::paths::with_suffix;
use crate::side_file::{self, Owner};
use crate::{Error, Result};

/// The name itself is made last and removed last, so that work which was cut off is taken up again.
const SUFFIXES: [&str; 2] = [".kadm5.lock", ""];

/// Makes the files, unless something is at `database_name`. The store works without them.
pub(crate) fn make(database_name: &Path, owner: Owner) {
    if database_name.symlink_metadata().is_ok() {
        return;
    }
    for suffix in SUFFIXES {
        let path = with_suffix(database_name, suffix);
        match side_file::create_empty(&path, owner) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => {
                return tracing::warn!("cannot make the empty file {}: {error}", path.display());
            }
            _ => {}
        }
    }
}

/// Removes the files. A real db2 database is left whole, although its lock file is empty.
pub(crate) fn remove(database_name: &Path) -> Result<()> {
    if !is_empty_file(database_name) {
        return Ok(());
    }
    let paths = SUFFIXES.map(|suffix| with_suffix(database_name, suffix));
    for path in paths.iter().filter(|path| is_empty_file(path)) {
        std::fs::remove_file(path).map_err(Error::file(path))?;
    }
    Ok(())
}

fn is_empty_file(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|found| found.is_file() && found.len() == 0)
}
