//! Lets one `init` or `join` at a time work on a database.
//!
//! The lock is a file of its own, because opening a store locks the folder. The file is there only
//! while a command runs, or after one was killed.

use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

pub(crate) struct Lock {
    file: File,
    path: PathBuf,
}

impl Lock {
    pub fn take(database: &Path) -> Result<Self> {
        let path = kreplica_store::file_path(database, "-setup-lock");
        loop {
            let locked = lock(&path).with_context(|| {
                format!("cannot make {}; install MIT's KDC, and run this as root", path.display())
            })?;
            if let Some(file) = locked {
                return Ok(Self { file, path });
            }
        }
    }

    /// For a child process, which then holds the lock even if this process is killed.
    pub fn share(&self) -> io::Result<File> {
        self.file.try_clone()
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // One that stays is used by the next command.
        let _ = std::fs::remove_file(&self.path);
    }
}

/// `None` if the last holder removed the file while this process waited.
fn lock(path: &Path) -> io::Result<Option<File>> {
    let mut options = File::options();
    options.read(true).write(true).create(true).mode(0o600).custom_flags(libc::O_NOFOLLOW);
    let file = options.open(path)?;
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => {
            tracing::warn!("waiting for another init or join, or its kdb5_util, to end");
            file.lock()?;
        }
        locked => locked?,
    }
    let inode = file.metadata()?.ino();
    Ok(path.metadata().is_ok_and(|current| current.ino() == inode).then_some(file))
}
