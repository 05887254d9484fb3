//! Replacing files, and putting them back.

use std::fs::{self, DirBuilder, File, Metadata, Permissions};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, fchown, lchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

/// The ending of the second name that a secret file has while it may be replaced.
const BACKUP: &str = "before-kreplica";

/// A file as it was.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Saved {
    pub path: PathBuf,
    was: Was,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Was {
    Absent,
    Text(Bytes),
    /// It holds a key, so it is kept under a second name and not in the journal.
    Secret,
}

/// The contents of a file that need not be UTF-8.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(crate) struct Bytes(pub Vec<u8>);

impl Saved {
    pub fn text(path: &Path) -> Result<Self> {
        let was = read(path)?.map_or(Was::Absent, |bytes| Was::Text(Bytes(bytes)));
        Ok(Self { path: path.into(), was })
    }

    /// [`Self::secure`] must follow before the file is replaced.
    pub fn secret(path: &Path) -> Self {
        Self { path: path.into(), was: if path.exists() { Was::Secret } else { Was::Absent } }
    }

    /// Gives a secret file its second name.
    pub fn secure(&self) -> Result<()> {
        if let Was::Secret = self.was {
            let backup = self.backup();
            remove(&backup)?;
            fs::hard_link(resolved(&self.path), &backup)
                .with_context(|| format!("cannot make {}", backup.display()))?;
        }
        Ok(())
    }

    /// Removes that second name.
    pub fn release(&self) -> Result<()> {
        if let Was::Secret = self.was { remove(&self.backup()) } else { Ok(()) }
    }

    pub fn backup(&self) -> PathBuf {
        resolved(&self.path).with_added_extension(BACKUP)
    }

    /// Whether the file is text, or absent, and now says something else.
    pub fn has_changed(&self) -> Result<bool> {
        Ok(match (&self.was, read(&self.path)?) {
            (Was::Text(Bytes(old)), Some(new)) => *old != new,
            (Was::Text(_), None) | (Was::Absent, Some(_)) => true,
            (Was::Absent, None) | (Was::Secret, _) => false,
        })
    }

    /// A plan is made from the file as it was, and would undo a later edit.
    pub fn require_unchanged(&self) -> Result<()> {
        ensure!(
            !self.has_changed()?,
            "{} was edited meanwhile; run this again",
            self.path.display()
        );
        Ok(())
    }

    pub fn contents(&self) -> &[u8] {
        if let Was::Text(Bytes(bytes)) = &self.was { bytes } else { &[] }
    }

    /// It may be repeated.
    pub fn restore(&self) -> Result<()> {
        remove_unfinished(&self.path);
        match &self.was {
            Was::Absent => remove(&self.path),
            Was::Text(Bytes(bytes)) if self.has_changed()? => replace(&self.path, bytes),
            Was::Secret if self.backup().exists() => {
                fs::rename(self.backup(), resolved(&self.path))
                    .with_context(|| format!("cannot put {} back", self.path.display()))?;
                // Renaming does nothing if both names are still one file.
                self.release()
            }
            Was::Text(_) | Was::Secret => Ok(()),
        }
    }
}

impl From<Bytes> for String {
    fn from(bytes: Bytes) -> Self {
        const_hex::encode(bytes.0)
    }
}

impl TryFrom<String> for Bytes {
    type Error = const_hex::FromHexError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        const_hex::decode(text).map(Self)
    }
}

/// `None` if there is no such file.
pub(crate) fn read(path: &Path) -> Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Err(error) if is_absence(&error) => Ok(None),
        read => read.map(Some).with_context(|| format!("cannot read {}", path.display())),
    }
}

/// Replaces a file, or what it links to, atomically and durably. It keeps its owner and mode. A new
/// one is private.
pub(crate) fn replace(path: &Path, bytes: &[u8]) -> Result<()> {
    let path = resolved(path);
    let attempt = || {
        let folder = path.parent().unwrap_or(&path);
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let name = path.file_name().unwrap_or_default();
        let mut file = tempfile::Builder::new().prefix(name).suffix(".tmp").tempfile_in(folder)?;
        if let Ok(old) = path.metadata() {
            fchown(&file, Some(old.uid()), Some(old.gid()))?;
            file.as_file().set_permissions(Permissions::from_mode(old.mode()))?;
        }
        file.write_all(bytes)?;
        file.as_file().sync_all()?;
        file.persist(&path)?;
        File::open(folder)?.sync_all()
    };
    attempt().with_context(|| format!("cannot write {}", path.display()))
}

/// A file that is absent is no fault.
pub(crate) fn remove(path: &Path) -> Result<()> {
    match fs::remove_file(path) {
        Err(error) if is_absence(&error) => Ok(()),
        removed => removed.with_context(|| format!("cannot remove {}", path.display())),
    }
}

/// The entries whose names are `path`'s and then an ending that `is_wanted` takes.
pub(crate) fn family(path: &Path, is_wanted: impl Fn(&[u8]) -> bool) -> Vec<PathBuf> {
    let name = path.file_name().unwrap_or_default().as_bytes();
    let entries = path.parent().and_then(|folder| folder.read_dir().ok()).into_iter().flatten();
    let members = entries
        .flatten()
        .filter(|entry| entry.file_name().as_bytes().strip_prefix(name).is_some_and(&is_wanted));
    let mut paths: Vec<_> = members.map(|entry| entry.path()).collect();
    paths.sort();
    paths
}

/// Gives files that root has made to the user that the KDC runs as.
pub(crate) fn give(paths: &[PathBuf], owner: &Metadata) -> Result<()> {
    for path in paths {
        let is_foreign = |facts: Metadata| facts.is_file() && facts.uid() != owner.uid();
        if path.symlink_metadata().is_ok_and(is_foreign) {
            lchown(path, Some(owner.uid()), Some(owner.gid()))
                .with_context(|| format!("cannot set the owner of {}", path.display()))?;
        }
    }
    Ok(())
}

/// Removes what a killed writer of `path` left: its name, six random letters and `.tmp`.
pub(crate) fn remove_unfinished(path: &Path) {
    let is_temporary = |ending: &[u8]| {
        let random = ending.strip_suffix(b".tmp").unwrap_or_default();
        random.len() == 6 && random.iter().all(u8::is_ascii_alphanumeric)
    };
    for leftover in family(&resolved(path), is_temporary) {
        // One that stays is private, and nothing reads it.
        let _ = fs::remove_file(leftover);
    }
}

fn resolved(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.into())
}

fn is_absence(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}
