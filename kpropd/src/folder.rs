//! The daemon's own folder beside the store: its lock, its ledger and its sockets.

use std::fs::{DirBuilder, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use kreplica_store::Store;
use rustix::fs::OFlags;
use tokio::net::UnixListener;

use crate::fault::MayPass;
use crate::ledger::{Entries, Ledger};

/// How long a daemon waits for a command that is reading the ledger.
const LOCK_PATIENCE: Duration = Duration::from_secs(3);

/// Opens a name itself, never what it links to.
const O_PATH_NOFOLLOW: i32 = OFlags::PATH.union(OFlags::NOFOLLOW).bits() as i32;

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
                bail!(MayPass(
                    "another daemon is running on this store; one daemon does all its replication"
                ));
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(lock)
    }

    /// Lets the store's owner run commands and the daemon, after root has made the folder.
    pub fn give_to_owner_of(&self, store: &Store) {
        // The folder comes last, so that the owner cannot change what is in it meanwhile.
        let is_roots =
            self.0.symlink_metadata().is_ok_and(|facts| facts.is_dir() && facts.uid() == 0);
        let ledger = self.ledger_path();
        let entries = ledger.read_dir().ok().filter(|_| is_roots).into_iter().flatten().flatten();
        entries.for_each(|entry| store.give_to_owner(&entry.path()));
        store.give_to_owner(&ledger);
        store.give_to_owner(&self.0);
    }

    /// Makes a socket in the folder. The caller holds the folder's lock, so one that is there is a
    /// dead daemon's.
    pub fn bind(&self, name: &str) -> Result<UnixListener> {
        let bound = self.with_socket_path(name, |path| {
            let _ = std::fs::remove_file(&path);
            let listener = UnixListener::bind(&path)?;
            open_to_all(&path).map(|()| listener)
        });
        bound.with_context(|| format!("cannot make the socket {}", self.0.join(name).display()))
    }

    pub fn ledger_path(&self) -> PathBuf {
        self.0.join("ledger")
    }

    /// Where the parts of a resync wait until it has ended.
    pub fn spool_path(&self) -> PathBuf {
        self.0.join("resync")
    }

    /// The ledger's entries, if no daemon has it open.
    pub fn read_ledger(&self) -> Option<Entries> {
        let lock = File::open(&self.0).ok()?;
        lock.try_lock().ok()?;
        let ledger = Ledger::open(&self.ledger_path()).ok()?;
        Some(ledger.entries())
    }

    /// A socket's path is limited to 107 bytes, so it goes through a descriptor of the folder.
    pub fn with_socket_path<T>(
        &self,
        name: &str,
        use_path: impl FnOnce(PathBuf) -> io::Result<T>,
    ) -> io::Result<T> {
        let folder = File::open(&self.0)?;
        use_path(format!("/proc/self/fd/{}/{name}", folder.as_raw_fd()).into())
    }
}

/// The folder decides who can reach a socket.
fn open_to_all(socket: &Path) -> io::Result<()> {
    let path = File::options().read(true).custom_flags(O_PATH_NOFOLLOW).open(socket)?;
    if !path.metadata()?.file_type().is_socket() {
        return Ok(());
    }
    let link = format!("/proc/self/fd/{}", path.as_raw_fd());
    std::fs::set_permissions(link, Permissions::from_mode(0o666))
}
