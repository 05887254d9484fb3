//! Objects in a folder. Each is private, and is synced before it gets its name.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::listed::{DEPTH, Listed};

/// The start of the name of a file that is being written. It lies in the host's folder.
const UNFINISHED: &str = ".unfinished-";

pub(super) struct Folder(pub PathBuf);

impl Folder {
    /// Makes the place if need be, and removes what a killed daemon of this host left unfinished.
    /// The folders above the place are never made, because their file system may only be away.
    pub fn prepare(&self, host: &str) -> Result<()> {
        if let Some(parent) = self.0.parent() {
            ensure!(
                !matches!(parent.try_exists(), Ok(false)),
                "there is no folder {}; mount it or make it",
                parent.display()
            );
        }
        if !self.0.exists() {
            make(&self.0)?;
        }
        for entry in self.0.join(host).read_dir().into_iter().flatten().flatten() {
            if entry.file_name().to_string_lossy().starts_with(UNFINISHED) {
                // One that stays only takes up room.
                let _ = fs::remove_file(entry.path());
            }
        }
        Ok(())
    }

    /// The place itself is not made again, because its file system may only be away.
    pub fn make_folder(&self, folder: &str) -> Result<()> {
        let mut path = self.0.clone();
        folder.split('/').try_for_each(|part| {
            path.push(part);
            make(&path)
        })
    }

    pub fn list(&self, folder: &str, from: &str) -> Result<Vec<Listed>> {
        self.0.read_dir().with_context(|| format!("cannot read {}", self.0.display()))?;
        let mut found = Vec::new();
        self.walk(folder, from, &mut found)?;
        Ok(found)
    }

    pub fn put(&self, path: &str, content: &mut impl Read) -> Result<()> {
        let target = self.0.join(path);
        let folder = target.parent().unwrap_or(&self.0);
        let host = folder.parent().unwrap_or(&self.0);
        let mut write = || {
            let mut file = tempfile::Builder::new().prefix(UNFINISHED).tempfile_in(host)?;
            io::copy(content, file.as_file_mut())?;
            file.as_file().sync_all()?;
            match file.persist_noclobber(&target) {
                // No two objects have one name, so an earlier attempt has got this far.
                Err(failure) if failure.error.kind() != ErrorKind::AlreadyExists => {
                    Err(failure.error)
                }
                _ => File::open(folder)?.sync_all(),
            }
        };
        write().map_err(without_path).with_context(|| format!("cannot write in {}", host.display()))
    }

    pub fn open(&self, path: &str) -> Result<Option<File>> {
        let path = self.0.join(path);
        if_present(File::open(&path)).with_context(|| format!("cannot read {}", path.display()))
    }

    pub fn delete(&self, paths: &[String]) -> Result<()> {
        for path in paths.iter().map(|path| self.0.join(path)) {
            if_present(fs::remove_file(&path))
                .with_context(|| format!("cannot remove {}", path.display()))?;
            // It fails unless that was the history's last object.
            let _ = path.parent().map(fs::remove_dir);
        }
        Ok(())
    }

    fn walk(&self, folder: &str, from: &str, found: &mut Vec<Listed>) -> Result<()> {
        let full = self.0.join(folder);
        let failed = || format!("cannot read {}", full.display());
        for entry in if_present(full.read_dir()).with_context(failed)?.into_iter().flatten() {
            let entry = entry.with_context(failed)?;
            let Ok(name) = entry.file_name().into_string() else { continue };
            if name.starts_with('.') || name == "lost+found" || name.as_str() < from {
                continue;
            }
            let facts = if_present(entry.path().metadata()).with_context(failed)?;
            let path = if folder.is_empty() { name } else { format!("{folder}/{name}") };
            match facts {
                Some(facts) if facts.is_file() => found.push(Listed { path, bytes: facts.len() }),
                Some(facts) if facts.is_dir() && path.matches('/').count() < DEPTH => {
                    self.walk(&path, "", found)?;
                }
                _ => {}
            }
        }
        Ok(())
    }
}

fn make(path: &Path) -> Result<()> {
    let made = match DirBuilder::new().mode(0o700).create(path) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => path.parent().map_or(Ok(()), |parent| File::open(parent)?.sync_all()),
    };
    made.with_context(|| format!("cannot make {}", path.display()))
}

fn if_present<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// Drops the temporary name from an error, so that a lasting fault has one message.
fn without_path(error: io::Error) -> io::Error {
    let text = error.to_string();
    io::Error::other(text.split(" at path ").next().unwrap_or_default())
}
