//! Files that hold keys: private, and either whole or absent.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread::{self, JoinHandle};

use tempfile::NamedTempFile;

/// How much is written between two syncs in the background.
const SYNC_EVERY: usize = 8 << 20;

/// A file of mode 0600 that is written under a temporary name, then synced and renamed.
///
/// If it is dropped without [`commit`](Self::commit), whatever was at the path stays.
pub struct PrivateFile {
    file: NamedTempFile,
    path: PathBuf,
    unsynced: usize,
    /// Lets the disk work while the caller does, so that the last sync has little left to do.
    syncer: Option<(SyncSender<()>, JoinHandle<io::Result<()>>)>,
}

impl PrivateFile {
    /// Starts a file that will replace `path`, or what `path` links to.
    pub fn create(path: impl AsRef<Path>) -> io::Result<Self> {
        let path = fs::canonicalize(&path).or_else(|_| std::path::absolute(&path))?;
        let (Some(folder), Some(name)) = (path.parent(), path.file_name()) else {
            return Err(io::ErrorKind::IsADirectory.into());
        };
        if fs::metadata(&path).is_ok_and(|existing| !existing.is_file()) {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "not a regular file"));
        }
        let file = tempfile::Builder::new().prefix(name).suffix(".tmp").tempfile_in(folder)?;
        Ok(Self { file, path, unsynced: 0, syncer: None })
    }

    /// Puts the file in place, durably.
    pub fn commit(self) -> io::Result<()> {
        if let Some((wake, syncer)) = self.syncer {
            drop(wake);
            // The kernel reports a write error once, so the thread's result matters.
            syncer.join().map_err(|_| io::Error::other("the syncing thread failed"))??;
        }
        self.file.as_file().sync_all()?;
        self.file.persist(&self.path)?;
        self.path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
    }

    fn sync_in_background(&mut self) -> io::Result<()> {
        if self.syncer.is_none() {
            let file = self.file.as_file().try_clone()?;
            let (wake, woken) = sync_channel(1);
            let sync = move || {
                woken
                    .iter()
                    .try_for_each(|()| file.sync_data().inspect(|()| drop_from_cache(&file)))
            };
            self.syncer = Some((wake, thread::Builder::new().spawn(sync)?));
        }
        if let Some((wake, _)) = &self.syncer {
            // A full channel means that a sync is due already; a closed one is seen by `commit`.
            let _ = wake.try_send(());
        }
        Ok(())
    }
}

/// Advises the kernel not to cache the file, because a large dump would push the database itself
/// out of memory.
fn drop_from_cache(file: &File) {
    let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
}

impl Write for PrivateFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.unsynced >= SYNC_EVERY {
            self.unsynced = 0;
            self.sync_in_background()?;
        }
        self.file.as_file().write(bytes).inspect(|written| self.unsynced += written)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes `DUMP.dump_ok`, without which `kprop` does not send `DUMP`.
pub fn mark_dump_ok(dump: impl AsRef<Path>) -> io::Result<()> {
    let mut marker = PrivateFile::create(dump.as_ref().with_added_extension("dump_ok"))?;
    marker.write_all(&[0])?;
    marker.commit()
}
