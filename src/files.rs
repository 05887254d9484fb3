//! File arguments, where `-` means standard input or output.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use kreplica_dump::{PrivateFile, Reader};

use crate::report;

pub fn is_standard(path: &Path) -> bool {
    path.as_os_str() == "-"
}

pub fn read_dump(path: &Path) -> Result<Reader<'static>> {
    Ok(if is_standard(path) {
        Reader::new(io::stdin(), "standard input")
    } else {
        Reader::open(path)
    }?)
}

pub fn show_warnings(reader: &Reader<'_>) {
    reader.warnings().iter().for_each(report::warn);
}

/// Where a result goes.
pub enum Output {
    /// Standard output, a pipe or a device.
    Stream(File),
    /// A file that appears whole or not at all.
    File(PrivateFile, PathBuf),
}

impl Output {
    pub fn create(path: Option<&Path>) -> Result<Self> {
        let Some(path) = path.filter(|path| !is_standard(path) && *path != "/dev/stdout") else {
            return Ok(Self::Stream(io::stdout().as_fd().try_clone_to_owned()?.into()));
        };
        let resolved = path.canonicalize().unwrap_or_else(|_| path.into());
        let is_stores = resolved
            .extension()
            .is_some_and(|ending| ending.as_encoded_bytes().starts_with(b"kreplica"));
        ensure!(
            !(is_stores && resolved.exists()),
            "{} is a file of a store; choose another name",
            path.display()
        );
        let created = if path.metadata().is_ok_and(|existing| !existing.is_file()) {
            File::options().write(true).open(path).map(Self::Stream)
        } else {
            PrivateFile::create(path).map(|file| Self::File(file, path.into()))
        };
        created.with_context(|| format!("cannot write {}", path.display()))
    }

    /// Puts a file in place, and gives its path.
    pub fn commit(self) -> Result<Option<PathBuf>> {
        match self {
            Self::Stream(_) => Ok(None),
            Self::File(file, path) => {
                file.commit().with_context(|| format!("cannot write {}", path.display()))?;
                Ok(Some(path))
            }
        }
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Stream(stream) => stream.write(bytes),
            Self::File(file, path) => file.write(bytes).map_err(|error| {
                io::Error::new(error.kind(), format!("cannot write {}: {error}", path.display()))
            }),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
