//! Opens a cache safely. It may well be in a folder where anyone can make files.

use std::fs::{File, Metadata};
use std::io::{self, BufWriter, Seek, Write};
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
            check_is_private(&file.metadata()?)?;
            lock(&file, if access == Access::Read { libc::F_RDLCK } else { libc::F_WRLCK })?;
            let metadata = file.metadata()?;
            // An expunge may have replaced the file while this waited for its lock.
            if metadata.nlink() > 0
                && path.symlink_metadata().is_ok_and(|current| current.ino() == metadata.ino())
            {
                return Ok(Self { file, metadata });
            }
        }
    }

    /// Copies the file to `PATH.damaged`, or to a longer name if that is taken.
    pub fn set_copy_aside(&self, path: &Path) -> io::Result<()> {
        let aside = std::path::absolute(path)?.with_added_extension("damaged");
        let folder = aside.parent().unwrap_or(&aside);
        let mut prefix = aside.file_name().unwrap_or_default().to_owned();
        prefix.push(".");
        let mut copy = tempfile::Builder::new().prefix(&prefix).tempfile_in(folder)?;
        let mut original = &self.file;
        original.rewind()?;
        io::copy(&mut original, &mut copy)?;
        copy.as_file().sync_all()?;
        if let Err(taken) = copy.persist_noclobber(&aside) {
            taken.file.keep()?;
        }
        File::open(folder)?.sync_all()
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

fn check_is_private(metadata: &Metadata) -> io::Result<()> {
    let owner = metadata.uid();
    let user = nix::unistd::geteuid().as_raw();
    Err(io::Error::other(if owner != user {
        format!("it belongs to another user (uid {owner}, not {user})")
    } else if !metadata.is_file() {
        "it is not a regular file".into()
    } else if metadata.nlink() > 1 {
        "it has another hard link, which a replay cache must not have".into()
    } else if metadata.mode() & 0o022 != 0 {
        "other users can write to it; give it mode 600".into()
    } else {
        return Ok(());
    }))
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
