//! The parts of a resync that was cut, kept for the next attempt.
//!
//! The file only saves traffic. The next attempt applies what it holds, and then compares every
//! record with the upstream as ever. So it is never synced, and any fault in it is passed over.

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Seek, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use kreplica_store::State;

const FORMAT: u32 = 1;
/// More than any part.
const MAX_PACKED_BYTES: u64 = 32 << 20;

/// Room that is left for the pages which LMDB writes at the commit.
const MIN_FREE_BYTES: u64 = 256 << 20;

pub(crate) struct Spool {
    path: PathBuf,
    /// `None` if the file cannot be used.
    file: Option<File>,
}

impl Spool {
    /// Opens the file, and empties it unless it was begun for a store in this state.
    pub fn open(path: &Path, state: &State) -> Self {
        let header = header(state);
        let open = || {
            let mut options = File::options();
            options.read(true).write(true).create(true).mode(0o600).custom_flags(libc::O_NOFOLLOW);
            let mut file = options.open(path)?;
            let mut found = vec![0; header.len()];
            if file.read_exact(&mut found).is_err() || found != header {
                file.set_len(0)?;
                file.rewind()?;
                file.write_all(&header)?;
            }
            io::Result::Ok(file)
        };
        let mut spool = Self { path: path.into(), file: None };
        spool.keep(open());
        spool
    }

    /// Removes the file, which holds keys.
    pub fn remove(path: &Path) {
        // Usually there is none.
        let _ = fs::remove_file(path);
    }

    /// Removes the file if the store has moved on without it, or no longer follows anybody.
    pub fn remove_if_useless(path: &Path, state: &State) {
        let expected = header(state);
        let mut found = vec![0; expected.len()];
        let is_there = File::open(path).and_then(|mut file| file.read_exact(&mut found)).is_ok();
        if is_there && (found != expected || !state.role.is_read_only()) {
            Self::remove(path);
        }
    }

    pub(super) fn is_empty(&mut self) -> bool {
        let is_at_end = |file: &mut File| Ok(file.stream_position()? == file.metadata()?.len());
        self.file.as_mut().map(is_at_end).is_none_or(|found: io::Result<_>| found.unwrap_or(true))
    }

    /// Gives each part to `apply`, until that says that one is broken. The rest are then dropped.
    pub(super) fn replay<E>(
        &mut self,
        mut apply: impl FnMut(&[u8]) -> Result<bool, E>,
    ) -> Result<(), E> {
        let Some(mut file) = self.file.take() else { return Ok(()) };
        let Ok(mut sound_bytes) = file.stream_position() else { return Ok(()) };
        let mut reader = BufReader::new(&file);
        while let Ok(packed) = read_part(&mut reader) {
            if !apply(&packed)? {
                break;
            }
            sound_bytes += 4 + packed.len() as u64;
        }
        let cut = file.set_len(sound_bytes).and_then(|()| file.seek(io::SeekFrom::End(0)));
        self.keep(cut.map(|_| file));
        Ok(())
    }

    pub(super) fn add(&mut self, packed: &[u8]) {
        let Some(mut file) = self.file.take() else { return };
        let length = (packed.len() as u32).to_le_bytes();
        let written = require_room(&file)
            .and_then(|()| file.write_all(&length))
            .and_then(|()| file.write_all(packed));
        self.keep(written.map(|()| file));
    }

    pub(super) fn discard(&mut self) {
        self.file = None;
        Self::remove(&self.path);
    }

    /// Keeps the file if the write worked. Otherwise removes it, to leave the room to the store.
    fn keep(&mut self, file: io::Result<File>) {
        match file {
            Ok(file) => self.file = Some(file),
            Err(error) => {
                let path = self.path.display();
                tracing::warn!("cannot write {path}, so a cut transfer will start again: {error}");
                self.discard();
            }
        }
    }
}

fn header(state: &State) -> Vec<u8> {
    let head = state.history.head;
    let words = [FORMAT, head.serial.0, head.seconds.0, head.microseconds].map(u32::to_le_bytes);
    [b"KRSP", words.as_flattened()].concat()
}

fn require_room(file: &File) -> io::Result<()> {
    let disk = rustix::fs::fstatvfs(file)?;
    match disk.f_bavail.saturating_mul(disk.f_frsize) {
        MIN_FREE_BYTES.. => Ok(()),
        _ => Err(io::Error::other("its disk has less than 256 MiB free")),
    }
}

fn read_part(reader: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut length = [0; 4];
    reader.read_exact(&mut length)?;
    let length = u64::from(u32::from_le_bytes(length));
    let mut packed = Vec::new();
    reader.take(length.min(MAX_PACKED_BYTES)).read_to_end(&mut packed)?;
    Ok(packed)
}
