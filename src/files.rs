//! File arguments, where `-` means standard input or output.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use kreplica_dump::{Ordered, PrivateFile, Reader, Record};

use crate::progress::{Progress, Watched};
use crate::report;

pub fn is_standard(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// Whether writing `output` would replace the regular file that `input` reads.
pub fn would_replace(output: &Path, input: &Path) -> bool {
    let identity = |path: &Path| {
        let facts = path.metadata().ok().filter(|facts| facts.is_file())?;
        Some((facts.dev(), facts.ino()))
    };
    let input = identity(if is_standard(input) { "/dev/stdin".as_ref() } else { input });
    !is_standard(output) && input.is_some() && identity(output) == input
}

pub fn read_dump(path: &Path) -> Result<Reader<'static>> {
    let (file, name) = open(path)?;
    reader(file, &name)
}

/// As [`read_dump`], but the reader never waits for another program. What comes from a pipe is
/// first checked and copied to a nameless file in `folder`.
pub fn read_dump_at_rest(path: &Path, folder: &Path) -> Result<Reader<'static>> {
    let (file, name) = open(path)?;
    if file.metadata().is_ok_and(|facts| facts.is_file()) {
        return reader(file, &name);
    }
    read_through_copy(file, &name, folder, |_| {})
}

fn read_through_copy(
    file: File,
    name: &str,
    folder: &Path,
    mut preview: impl FnMut(&Record),
) -> Result<Reader<'static>> {
    let mut copy = tempfile::tempfile_in(folder)
        .with_context(|| format!("cannot keep a copy of {name} in {}", folder.display()))?;
    let progress = Progress::new(format!("receiving {name}"), None);
    let mut arriving = Reader::new(Watched(Copied { input: file, copy: &copy }, progress), name)?;
    // Input that is no dump may never end, so it is refused at its first fault.
    while let Some(record) = arriving.next_record()? {
        preview(record);
    }
    drop(arriving);
    copy.rewind()?;
    reader(copy, name)
}

fn open(path: &Path) -> Result<(File, String)> {
    let (file, name) = if is_standard(path) {
        (io::stdin().as_fd().try_clone_to_owned().map(File::from), "standard input".into())
    } else {
        (File::open(path), path.display().to_string())
    };
    Ok((file.with_context(|| name.clone())?, name))
}

/// Any input, with its name for messages.
pub fn open_watched(path: &Path) -> Result<(Watched<File>, String)> {
    let (file, name) = open(path)?;
    Ok((watched(file, &name), name))
}

fn watched(file: File, name: &str) -> Watched<File> {
    let size = file.metadata().ok().filter(|facts| facts.is_file()).map(|facts| facts.len());
    Watched(file, Progress::new(format!("reading {name}"), size))
}

fn reader(file: File, name: &str) -> Result<Reader<'static>> {
    Ok(Reader::new(watched(file, name), name)?)
}

/// An input that is copied as it is read.
struct Copied<'a> {
    input: File,
    copy: &'a File,
}

impl Read for Copied<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        self.copy.write_all(&buffer[..count]).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot keep a copy of it: {error}"))
        })?;
        Ok(count)
    }
}

pub fn read_in_order(path: &Path) -> Result<Ordered<'static>> {
    let reader = read_dump(path)?;
    Ok(if can_read_twice(path) {
        Ordered::surveyed(read_dump(path)?, reader)
    } else {
        Ordered::new(reader)
    })
}

/// As [`read_in_order`], after a first reading that shows every record to `preview`. What comes from a
/// pipe is copied to a nameless file for that.
pub fn preview_and_read_in_order(
    path: &Path,
    mut preview: impl FnMut(&Record),
) -> Result<Ordered<'static>> {
    if !can_read_twice(path) {
        let (file, name) = open(path)?;
        return Ok(Ordered::new(read_through_copy(file, &name, &std::env::temp_dir(), preview)?));
    }
    let mut first = read_dump(path)?;
    while let Some(record) = first.next_record()? {
        preview(record);
    }
    read_in_order(path)
}

fn can_read_twice(path: &Path) -> bool {
    !is_standard(path) && path.is_file() && !path.starts_with("/dev")
}

pub fn show_warnings(reader: &Reader<'_>) {
    reader.warnings().iter().for_each(report::warn);
}

/// Where a result goes.
pub enum Output {
    /// Standard output, a pipe or a device.
    Stream(File),
    /// A file that appears whole or not at all.
    File(PrivateFile, PathBuf, Progress),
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
            PrivateFile::create(path).map(|file| {
                Self::File(
                    file,
                    path.into(),
                    Progress::new(format!("writing {}", path.display()), None),
                )
            })
        };
        created.with_context(|| format!("cannot write {}", path.display()))
    }

    /// Puts a file in place, and gives its path.
    pub fn commit(self) -> Result<Option<PathBuf>> {
        match self {
            Self::Stream(_) => Ok(None),
            Self::File(file, path, _progress) => {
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
            Self::File(file, path, progress) => {
                file.write(bytes).inspect(|&count| progress.advance(count)).map_err(|error| {
                    io::Error::new(
                        error.kind(),
                        format!("cannot write {}: {error}", path.display()),
                    )
                })
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
