//! Opens a cache safely. It may well be in a folder where anyone can make files.

use std::fs::{File, Metadata};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    Write,
    Create,
}

/// The file that is at the path, locked until this is dropped.
pub(crate) struct Locked {
    pub file: File,
    pub metadata: Metadata,
}

impl Locked {
    pub fn open(path: &Path, access: Access) -> io::Result<Self> {
        loop {
            let mut options = File::options();
            options
                .read(true)
                .write(access != Access::Read)
                .create(access == Access::Create)
                .mode(0o600);
            // Without O_NONBLOCK, a FIFO at the path would hang the open.
            let file = options
                .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK)
                .open(path)
                .map_err(|error| match error.raw_os_error() {
                    Some(libc::ELOOP) => {
                        io::Error::other("it is a symbolic link, which a replay cache must not be")
                    }
                    _ => error,
                })?;
            let (owner, user) = (file.metadata()?.uid(), nix::unistd::geteuid().as_raw());
            if owner != user {
                return Err(io::Error::other(format!(
                    "it belongs to another user (uid {owner}, not {user})"
                )));
            } else if !file.metadata()?.is_file() {
                return Err(io::Error::other("it is not a regular file"));
            }
            lock(&file, if access == Access::Read { libc::F_RDLCK } else { libc::F_WRLCK })?;
            let metadata = file.metadata()?;
            // An expunge may have replaced the file while this waited for its lock.
            if path.symlink_metadata().is_ok_and(|current| current.ino() == metadata.ino()) {
                return Ok(Self { file, metadata });
            }
        }
    }
}

impl Drop for Locked {
    fn drop(&mut self) {
        // Closing is not enough while a duplicate of the descriptor is open.
        let _ = lock(&self.file, libc::F_UNLCK);
    }
}

/// Puts a new private file at `path`, atomically. A link that is there is replaced, never followed.
pub(crate) fn replace(
    path: &Path,
    write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let folder = path.parent().unwrap_or(&path);
    let mut output = BufWriter::new(tempfile::NamedTempFile::new_in(folder)?);
    write(&mut output)?;
    let file = output.into_inner()?;
    file.as_file().sync_all()?;
    file.persist(&path)?;
    File::open(folder)?.sync_all()
}

/// MIT's lock: an open file description lock on the whole file, which also excludes threads.
fn lock(file: &File, kind: i32) -> io::Result<()> {
    let whole = libc::flock { l_type: kind as _, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
    loop {
        match fcntl(file, FcntlArg::F_OFD_SETLKW(&whole)) {
            Err(Errno::EINTR) => {}
            outcome => return Ok(outcome.map(drop)?),
        }
    }
}
