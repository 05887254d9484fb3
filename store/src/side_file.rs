//! The files beside a store. They belong to the store's owner, whoever makes them, so that a
//! command run as root does not lock out a KDC that runs as another user.

use std::fs::{File, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use kreplica_dump::Timestamp;

/// A store's user, group and mode.
#[derive(Clone, Copy)]
pub(crate) struct Owner {
    user: u32,
    group: u32,
    mode: u32,
}

impl Owner {
    pub fn of(store: &Metadata) -> Self {
        Self { user: store.uid(), group: store.gid(), mode: store.mode() & 0o666 | 0o600 }
    }

    /// Gives away a file or folder that root has made. A link is left alone, since the store's
    /// owner could point one at any file.
    pub fn take_from_root(self, path: &Path) {
        if (self.user, self.group) == (0, 0) || !rustix::process::geteuid().is_root() {
            return;
        }
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
        let Ok(file) = File::options().read(true).custom_flags(flags).open(path) else { return };
        let Ok(found) = file.metadata() else { return };
        if (found.uid(), found.gid()) != (0, 0) {
            return;
        }
        if found.is_dir() {
            let searchable = self.mode | (self.mode & 0o444) >> 2;
            Self { mode: searchable & 0o770, ..self }.take(&file);
        } else if found.is_file() && found.nlink() == 1 {
            self.take(&file);
        }
    }

    /// Only root can give a file away. Another user can at most give it the store's group, and if
    /// that fails too, the file stays private.
    fn take(self, file: &File) {
        let given = fchown(file, None, Some(self.group))
            .and_then(|()| file.set_permissions(Permissions::from_mode(self.mode)));
        if given.is_ok() {
            let _ = fchown(file, Some(self.user), None);
        }
    }
}

/// Opens a file for reading and writing. A new one appears only once `fill` has written it.
pub(crate) fn open_or_create(
    path: &Path,
    owner: Owner,
    fill: impl FnOnce(&File) -> io::Result<()>,
) -> io::Result<File> {
    owner.take_from_root(path);
    let open = || File::options().read(true).write(true).open(path);
    match open() {
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        opened => return opened,
    }
    let new = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?;
    fill(new.as_file())?;
    owner.take(new.as_file());
    // If another process was quicker, its file is as good.
    new.persist_noclobber(path).or_else(|_| open())
}

/// Makes an empty file. It fails if anything has that name, even a link that leads nowhere.
pub(crate) fn create_empty(path: &Path, owner: Owner) -> io::Result<()> {
    owner.take(&File::options().write(true).create_new(true).mode(0o600).open(path)?);
    Ok(())
}

/// A name that is not in use, for a damaged file that is kept.
pub(crate) fn aside(path: &Path) -> PathBuf {
    let mut time = Timestamp::now().0;
    loop {
        let aside = path.with_added_extension(format!("damaged-{time}"));
        if aside.symlink_metadata().is_err() {
            return aside;
        }
        time += 1;
    }
}
