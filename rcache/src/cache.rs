use std::io::{self, Seek};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use kreplica_dump::Timestamp;

use crate::locked::{Access, Locked, replace};
use crate::records::{End, Header, MAGIC, MAX_NAME_BYTES, Order};
use crate::version1::{self, Index};
use crate::{Authenticator, Hash, file2};

/// MIT's default clock skew.
const DEFAULT_LIFESPAN: u32 = 300;

/// The result of an operation on a cache.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A cache could not be used. The authenticator must then be refused.
#[derive(Debug, thiserror::Error)]
#[error("the replay cache {path}: {cause}")]
pub struct Error {
    path: PathBuf,
    cause: io::Error,
}

/// The two kinds of file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// MIT 1.17 and before.
    Version1,
    /// MIT 1.18 and later.
    File2,
}

/// Whether a store waits for the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Durability {
    /// It survives a power cut.
    Synced,
    /// It survives the process. MIT's `file2` does no more.
    Written,
}

/// What a cache says to an authenticator. All but the first mean that it must be refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Verdict {
    /// It is new, and is now stored.
    Fresh,
    /// It was seen before.
    Replay,
    /// The cache was damaged, so it cannot tell (RFC 4120, section 10).
    LostTrack {
        /// The last second in which everything is refused.
        until: Timestamp,
    },
}

/// All that a file holds.
#[derive(Debug)]
pub struct Contents {
    /// Its format.
    pub format: Format,
    /// How long entries are kept, where the file says.
    pub lifespan: Option<u32>,
    /// The entries, in the file's order.
    pub entries: Vec<Entry>,
    /// Whether something unreadable follows them.
    pub is_damaged: bool,
    /// When it last lost track, if it still has a note of that.
    pub lost_track: Option<Timestamp>,
}

/// One thing in a file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the fields are an authenticator's")]
pub enum Entry {
    /// An authenticator in a version 1 file.
    Named {
        client: Vec<u8>,
        server: Vec<u8>,
        time: Timestamp,
        microseconds: u32,
        hash: Option<Hash>,
    },
    /// An extension record that is not an authenticator.
    Extension { text: Vec<u8>, time: Timestamp },
    /// An authenticator in a `file2` file, and when it was stored.
    Tag { tag: [u8; 12], time: Timestamp },
}

/// A cache at a path. The file is made when it is first stored to.
pub struct Cache {
    path: PathBuf,
    format: Format,
    /// The least time for which entries must be kept, if the caller has a clock skew of its own.
    skew: Option<u32>,
    durability: Durability,
    index: Option<Index>,
    /// When this handle last stored something, and how long the file then was.
    last_store: Option<(Timestamp, u64)>,
}

impl Verdict {
    pub(crate) fn after_loss(time: Timestamp, lifespan: u32, now: Timestamp) -> Option<Self> {
        let until = Timestamp(time.0.saturating_add(lifespan));
        (now <= until).then_some(Self::LostTrack { until })
    }
}

impl Format {
    /// By MIT's name for a `file2` file, or else by its contents. Anything else is version 1.
    pub fn of(path: &Path) -> Result<Self> {
        let detect = || {
            if path.extension().is_some_and(|ending| ending == "rcache2") {
                return Ok(Self::File2);
            }
            let locked = match Locked::open(path, Access::Read) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Self::Version1),
                locked => locked?,
            };
            let mut start = [0; 2];
            locked.file.read_at(&mut start, 0)?;
            Ok(if start != MAGIC && file2::resembles(&locked)? {
                Self::File2
            } else {
                Self::Version1
            })
        };
        detect().map_err(|cause| Error { path: path.into(), cause })
    }
}

impl Cache {
    /// `skew` is the lifespan of a new file, and the least that an existing one is given.
    pub fn new(
        path: impl Into<PathBuf>,
        format: Format,
        skew: Option<u32>,
        durability: Durability,
    ) -> Self {
        Self { path: path.into(), format, skew, durability, index: None, last_store: None }
    }

    /// Checks an authenticator and, if it is fresh, remembers it. The caller checks its time.
    pub fn store(&mut self, authenticator: &Authenticator<'_>, now: Timestamp) -> Result<Verdict> {
        self.attempt(|cache| {
            cache.check(authenticator)?;
            let locked = Locked::open(&cache.path, Access::Create)?;
            let verdict = match (cache.format, authenticator.ciphertext) {
                _ if cache.was_emptied(&locked, now) => None,
                (Format::File2, Some(ciphertext)) => {
                    file2::store(&locked, ciphertext.tag(), now, cache.lifespan())?
                }
                _ => cache.store_named(&locked, authenticator, now)?,
            };
            let verdict = verdict.map_or_else(|| cache.lose_track(&locked, now), Ok)?;
            if verdict == Verdict::Fresh {
                cache.last_store = Some((now, locked.file.metadata()?.len()));
            }
            if verdict != Verdict::Replay && cache.durability == Durability::Synced {
                locked.file.sync_data()?;
            }
            Ok(verdict)
        })
    }

    /// Replaces a version 1 file with one that lacks the expired records, and gives how many there
    /// were. A `file2` file reuses their slots by itself. Also says if it has lost track.
    pub fn expunge(&mut self, now: Timestamp) -> Result<(u64, Option<Verdict>)> {
        self.attempt(|cache| {
            let locked = Locked::open(&cache.path, Access::Write)?;
            if cache.format == Format::File2 {
                return Ok((0, None));
            }
            let Some(index) = cache.current_index(&locked)? else {
                return Ok((0, Some(cache.lose_track(&locked, now)?)));
            };
            let (header, lost_track) = (index.header, index.lost_track);
            let verdict =
                lost_track.and_then(|time| Verdict::after_loss(time, cache.lifespan(), now));
            Ok((version1::rewrite(&cache.path, &locked, header, cache.oldest(now), None)?, verdict))
        })
    }

    /// Reads the file, and changes nothing.
    pub fn contents(&mut self) -> Result<Contents> {
        self.attempt(|cache| {
            let (locked, format) = (Locked::open(&cache.path, Access::Read)?, cache.format);
            if format == Format::File2 {
                return file2::contents(&locked);
            }
            let unreadable = |end| Contents {
                format,
                lifespan: None,
                entries: Vec::new(),
                is_damaged: end == End::Damaged,
                lost_track: None,
            };
            Index::new(&locked, None)?
                .map_or_else(|end| Ok(unreadable(end)), |index| index.contents(&locked))
        })
    }

    fn attempt<T>(&mut self, work: impl FnOnce(&mut Self) -> io::Result<T>) -> Result<T> {
        work(self).map_err(|cause| Error { path: self.path.clone(), cause })
    }

    fn check(&self, authenticator: &Authenticator<'_>) -> io::Result<()> {
        let is_storable =
            |name: &[u8]| (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains(&0);
        let fault = match self.format {
            Format::File2 if authenticator.ciphertext.is_none() => {
                "a file2 cache needs the ciphertext"
            }
            Format::Version1
                if !is_storable(authenticator.client) || !is_storable(authenticator.server) =>
            {
                "a name must have 1 to 16,384 bytes, none of them NUL"
            }
            _ => return Ok(()),
        };
        Err(io::Error::new(io::ErrorKind::InvalidInput, fault))
    }

    /// Whether something that this handle stored, and that still matters, has gone from the file.
    fn was_emptied(&self, locked: &Locked, now: Timestamp) -> bool {
        let Some((time, length)) = self.last_store else { return false };
        // An expunge by another process shortens a version 1 file, but leaves its header.
        let least = if self.format == Format::File2 { length } else { 1 };
        time >= self.oldest(now) && locked.metadata.len() < least
    }

    /// `None` if the file is damaged.
    fn store_named(
        &mut self,
        locked: &Locked,
        authenticator: &Authenticator<'_>,
        now: Timestamp,
    ) -> io::Result<Option<Verdict>> {
        self.current_index(locked)?;
        let (lifespan, oldest, hash) =
            (self.lifespan(), self.oldest(now), authenticator.ciphertext.map(|it| it.digest()));
        let Some(index) = &mut self.index else { return Ok(None) };
        if let Some(verdict) =
            index.lost_track.and_then(|time| Verdict::after_loss(time, lifespan, now))
        {
            return Ok(Some(verdict));
        } else if index.has_seen(authenticator, hash.as_ref()) {
            return Ok(Some(Verdict::Replay));
        }
        index.append(locked, authenticator, hash.as_ref())?;
        if index.is_worth_expunging(oldest) {
            version1::rewrite(&self.path, locked, index.header, oldest, None)?;
        }
        Ok(Some(Verdict::Fresh))
    }

    /// The index of the locked file, up to date. `None` if the file is damaged.
    fn current_index(&mut self, locked: &Locked) -> io::Result<Option<&Index>> {
        let index = match self.index.take().filter(|index| index.is_of(locked)) {
            Some(index) => Ok(index),
            None => Index::new(locked, Some(self.lifespan()))?,
        };
        let Ok(mut index) = index else { return Ok(None) };
        match index.catch_up(locked)? {
            End::Damaged => return Ok(None),
            End::Torn => index.drop_torn_record(locked)?,
            End::Clean => {}
        }
        Ok(Some(self.index.insert(index)))
    }

    /// Sets a copy aside, and leaves a note in the cache that every process will heed.
    fn lose_track(&mut self, locked: &Locked, now: Timestamp) -> io::Result<Verdict> {
        let (aside, mut damaged) = (self.path.with_added_extension("damaged"), &locked.file);
        // The copy is a courtesy, and someone else's file of that name must not stop the repair.
        let _ = damaged
            .rewind()
            .and_then(|()| replace(&aside, |output| io::copy(&mut damaged, output).map(drop)));
        (self.index, self.last_store) = (None, None);
        if self.format == Format::File2 {
            file2::lose_track(locked, now)?;
        } else {
            self.index = Index::new(locked, None)?.ok();
            let header = self
                .index
                .as_ref()
                .map_or(Header { order: Order::HOST, lifespan: self.lifespan() }, |index| {
                    index.header
                });
            version1::rewrite(&self.path, locked, header, self.oldest(now), Some(now))?;
        }
        Ok(Verdict::LostTrack { until: Timestamp(now.0.saturating_add(self.lifespan())) })
    }

    fn lifespan(&self) -> u32 {
        self.skew
            .max(self.index.as_ref().map(|index| index.header.lifespan))
            .unwrap_or(DEFAULT_LIFESPAN)
    }

    /// The time of the oldest entry that has not expired.
    fn oldest(&self, now: Timestamp) -> Timestamp {
        Timestamp(now.0.saturating_sub(self.lifespan()))
    }
}
