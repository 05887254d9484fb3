//! The daemon's own folder beside the store: its lock, its ledger and its control socket.

use std::fs::{DirBuilder, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use crate::ledger::{Entries, Ledger};

/// How long a daemon waits for a command that is reading the ledger.
const LOCK_PATIENCE: Duration = Duration::from_secs(3);

pub(crate) struct Folder(PathBuf);

impl Folder {
    pub fn of(database_name: &Path) -> Self {
        Self(kreplica_store::file_path(database_name, "-daemon"))
    }

    /// Makes the folder and locks it until the result is dropped.
    pub fn claim(&self) -> Result<File> {
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&self.0);
        let lock = made
            .and_then(|()| File::open(&self.0))
            .with_context(|| self.0.display().to_string())?;
        let deadline = Instant::now() + LOCK_PATIENCE;
        while lock.try_lock().is_err() {
            if Instant::now() > deadline {
                bail!(
                    "another daemon is running on this store; one daemon does all its replication"
                );
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(lock)
    }

    pub fn ledger_path(&self) -> PathBuf {
        self.0.join("ledger")
    }

    /// The ledger's entries, if no daemon has it open.
    pub fn read_ledger(&self) -> Option<Entries> {
        let lock = File::open(&self.0).ok()?;
        lock.try_lock().ok()?;
        let ledger = Ledger::open(&self.ledger_path()).ok()?;
        Some(ledger.entries())
    }

    /// A socket's path is limited to 107 bytes, so it goes through a descriptor of the folder.
    pub fn with_socket_path<T>(&self, act: impl FnOnce(PathBuf) -> io::Result<T>) -> io::Result<T> {
        let folder = File::open(&self.0)?;
        act(format!("/proc/self/fd/{}/control", folder.as_raw_fd()).into())
    }
}
