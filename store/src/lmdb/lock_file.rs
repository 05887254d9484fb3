//! LMDB's lock file, and the locks that kreplica adds to LMDB's own.
//!
//! LMDB's locks are POSIX locks, which a process loses when it closes any descriptor of the file.
//! So the descriptor here outlives LMDB's, and a process never opens one lock file twice. The added
//! locks belong to a descriptor, so they also work between threads and between PID namespaces.

use std::collections::BTreeSet;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use rustix::fs::{FallocateFlags, fallocate};

use crate::paths::with_suffix;
use crate::side_file::{self, Owner};
use crate::{Error, Result};

/// Where the lock file holds the number of the last commit.
const COMMIT_OFFSET: u64 = 8;
/// More than LMDB needs for its table of readers.
const RESERVED_BYTES: u64 = 128 << 10;
/// Each process locks one byte in this range, chosen by the inode of the file that it has open.
/// LMDB's own locks are at process ids, which lie below it.
const MARKS: Range<i64> = 1 << 32..1 << 62;
/// A writer locks the first byte of the LMDB file itself. A process that is replacing the file
/// locks the second byte too.
const TURN: Range<i64> = 0..1;
const REPLACEMENT: Range<i64> = 1..2;

/// A file's device and inode.
pub(super) type FileId = (u64, u64);

pub(super) fn id_of(metadata: &Metadata) -> FileId {
    (metadata.dev(), metadata.ino())
}

pub(super) struct LockFile {
    pub path: PathBuf,
    file: File,
    /// After `file`, so that the file is closed before another thread can open it.
    claim: Claim,
}

/// An entry among the lock files that this process has open.
struct Claim(FileId);

/// Lets one process at a time open an LMDB file in a folder, or replace one.
///
/// Without it, a second opener waits inside LMDB for the first to fill the lock file in, and goes
/// on with a half-filled one if the first dies.
pub(super) struct Gate(Option<File>);

/// The right to write. It is taken before LMDB's own mutex, so that one thread at most ever waits
/// for that. The mutex knows its holder by thread id, which PID namespaces can give to two threads.
pub(crate) struct WriteTurn(File);

impl LockFile {
    /// Opens or makes the lock file of the LMDB file at `data_path`. The caller holds the gate.
    pub fn open(data_path: &Path, data: &Metadata) -> Result<Self> {
        let path = with_suffix(data_path, "-lock");
        if path.metadata().is_ok_and(|existing| open_files().contains(&id_of(&existing))) {
            return Err(Error::AlreadyOpen(data_path.into()));
        }
        let mark = MARKS.start + (data.ino() % (MARKS.end - MARKS.start) as u64) as i64;
        let open = || {
            let mut file = side_file::open_or_create(&path, Owner::of(data), |_| Ok(()))?;
            if is_locked(&file, MARKS.start..mark)? || is_locked(&file, mark + 1..MARKS.end)? {
                // The lock file belongs to an LMDB file that has since been replaced. Processes
                // that still have the old file open keep the old lock file, and this one makes a
                // new one.
                fs::remove_file(&path)?;
                file = side_file::open_or_create(&path, Owner::of(data), |_| Ok(()))?;
            }
            fcntl(&file, FcntlArg::F_OFD_SETLK(&range_lock(libc::F_RDLCK, mark..mark + 1)))?;
            reserve_space(&file)?;
            Ok((id_of(&file.metadata()?), file))
        };
        let (id, file) = open().map_err(Error::opening(&path))?;
        open_files().insert(id);
        Ok(Self { path, file, claim: Claim(id) })
    }

    pub fn is_in_place(&self) -> bool {
        self.path.metadata().is_ok_and(|metadata| id_of(&metadata) == self.claim.0)
    }

    /// The commit that LMDB takes for the last.
    pub fn last_commit(&self) -> Result<u64> {
        let mut bytes = [0; 8];
        self.file.read_exact_at(&mut bytes, COMMIT_OFFSET).map_err(Error::file(&self.path))?;
        Ok(u64::from_ne_bytes(bytes))
    }

    /// Corrects that number, as LMDB does after a writer has died. The caller holds LMDB's mutex.
    pub fn set_last_commit(&self, commit: u64) -> Result<()> {
        self.file
            .write_all_at(&commit.to_ne_bytes(), COMMIT_OFFSET)
            .map_err(Error::file(&self.path))
    }
}

/// LMDB writes the lock file through a map, where a full disk is a signal and not an error.
fn reserve_space(file: &File) -> io::Result<()> {
    match fallocate(file, FallocateFlags::KEEP_SIZE, 0, RESERVED_BYTES) {
        Err(rustix::io::Errno::NOSPC) if file.metadata()?.len() == 0 => {
            Err(io::Error::from_raw_os_error(libc::ENOSPC))
        }
        // A file that has served before has its first pages, and not every file system can reserve.
        _ => Ok(()),
    }
}

fn open_files() -> MutexGuard<'static, BTreeSet<FileId>> {
    static OPEN: Mutex<BTreeSet<FileId>> = Mutex::new(BTreeSet::new());
    OPEN.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Drop for Claim {
    fn drop(&mut self) {
        open_files().remove(&self.0);
    }
}

impl Gate {
    pub fn enter(file: &Path) -> Result<Self> {
        let folder = file.parent().unwrap_or(file);
        match File::open(folder) {
            // Each transaction checks the lock file anyway, so such an opener is still safe.
            Err(error) if error.kind() == ErrorKind::PermissionDenied => Ok(Self(None)),
            opened => {
                let gate = opened.map_err(Error::file(folder))?;
                let lock = || rustix::fs::flock(&gate, rustix::fs::FlockOperation::LockExclusive);
                rustix::io::retry_on_intr(lock)
                    .map_err(|errno| Error::file(folder)(errno.into()))?;
                Ok(Self(Some(gate)))
            }
        }
    }
}

impl Drop for Gate {
    fn drop(&mut self) {
        // Closing alone would leave it locked for as long as a forked child has the descriptor.
        let _ = self.0.as_ref().map(File::unlock);
    }
}

impl WriteTurn {
    /// Waits for the turn to write the file at `path`.
    pub fn wait(path: &Path) -> Result<Self> {
        let file = Self::open(path)?;
        loop {
            match fcntl(&file, FcntlArg::F_OFD_SETLKW(&range_lock(libc::F_WRLCK, TURN))) {
                Ok(_) => return Ok(Self(file)),
                Err(Errno::EINTR) => {}
                Err(errno) => return Err(Error::file(path)(errno.into())),
            }
        }
    }

    /// As [`Self::wait`], until `deadline`. The kernel has no wait for a lock that times out.
    pub(super) fn wait_until(path: &Path, deadline: Instant) -> Result<Self> {
        const LONGEST_PAUSE: Duration = Duration::from_millis(5);
        let file = Self::open(path)?;
        let start = Instant::now();
        loop {
            match fcntl(&file, FcntlArg::F_OFD_SETLK(&range_lock(libc::F_WRLCK, TURN))) {
                Ok(_) => return Ok(Self(file)),
                Err(Errno::EAGAIN | Errno::EACCES | Errno::EINTR) => {}
                Err(errno) => return Err(Error::file(path)(errno.into())),
            }
            if Instant::now() >= deadline {
                return Err(Error::Refused(
                    "another program has long been writing the store".into(),
                ));
            }
            std::thread::sleep((start.elapsed() / 8).clamp(LONGEST_PAUSE / 100, LONGEST_PAUSE));
        }
    }

    /// `None` while another has the turn. `open` is the file at `path`.
    pub(super) fn take_if_free(path: &Path, open: &File) -> Result<Option<Self>> {
        if is_locked(open, TURN).map_err(Error::file(path))? {
            return Ok(None);
        }
        let file = Self::open(path)?;
        let taken = fcntl(&file, FcntlArg::F_OFD_SETLK(&range_lock(libc::F_WRLCK, TURN)));
        Ok(taken.ok().map(|_| Self(file)))
    }

    /// Tells readers, for the rest of this turn, that the file is being replaced.
    pub fn announce_replacement(&self) -> Result<()> {
        let locked = fcntl(&self.0, FcntlArg::F_OFD_SETLK(&range_lock(libc::F_WRLCK, REPLACEMENT)));
        locked.map(drop).map_err(|errno| Error::Io(errno.into()))
    }

    /// Closing a descriptor that was open for writing is also what wakes a [`crate::Watch`].
    fn open(path: &Path) -> Result<File> {
        File::options().write(true).open(path).map_err(|error| match error.kind() {
            ErrorKind::NotFound => Error::Replaced(path.into()),
            _ => Error::opening(path)(error),
        })
    }
}

impl Drop for WriteTurn {
    fn drop(&mut self) {
        let _ = fcntl(
            &self.0,
            FcntlArg::F_OFD_SETLK(&range_lock(libc::F_UNLCK, TURN.start..REPLACEMENT.end)),
        );
    }
}

pub(super) fn is_being_written(data: &File) -> Result<bool> {
    is_locked(data, TURN).map_err(Error::Io)
}

pub(super) fn is_being_replaced(data: &File) -> Result<bool> {
    is_locked(data, REPLACEMENT).map_err(Error::Io)
}

fn is_locked(file: &File, range: Range<i64>) -> io::Result<bool> {
    if range.is_empty() {
        return Ok(false);
    }
    let mut probe = range_lock(libc::F_WRLCK, range);
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut probe))?;
    Ok(i32::from(probe.l_type) != libc::F_UNLCK)
}

fn range_lock(kind: i32, range: Range<i64>) -> libc::flock {
    libc::flock {
        l_type: kind as i16,
        l_whence: libc::SEEK_SET as i16,
        l_start: range.start,
        l_len: range.end - range.start,
        l_pid: 0,
    }
}
