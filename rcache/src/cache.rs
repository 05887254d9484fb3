use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use kreplica_dump::Timestamp;

use crate::file2::{self, Tables, Tag};
use crate::locked::{Access, Locked};
use crate::records::{End, Header, MAGIC, MAX_NAME_BYTES, Order};
use crate::version1::{self, Index};
use crate::{Authenticator, Contents, Hash};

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
        /// The last second in which everything is refused. An authenticator of that time or
        /// earlier is refused for as long as it is valid.
        until: Timestamp,
    },
}

/// A cache at a path. The file is made when it is first stored to.
pub struct Cache {
    path: PathBuf,
    format: Format,
    /// The least time for which entries must be kept, if the caller has a clock skew of its own.
    skew: Option<u32>,
    durability: Durability,
    index: Option<Index>,
    witness: Option<Witness>,
}

/// The entry that expires last among those that this handle has stored. If it vanishes from the
/// file early, other entries may have been lost too, and the cache counts as damaged.
struct Witness {
    time: Timestamp,
    mark: Mark,
}

enum Mark {
    Named { client: Vec<u8>, server: Vec<u8>, microseconds: u32, hash: Option<Hash> },
    Tag { tag: Tag, seed: [u8; 16], file_bytes: u64 },
}

impl Format {
    /// Tells a file's format from its name, if that is MIT's name for a `file2` file, or else from
    /// its contents. An absent or empty file counts as version 1. Gives `None` for a file that may
    /// not be a replay cache at all.
    pub fn of(path: &Path) -> Result<Option<Self>> {
        let detect = || {
            if path.extension().is_some_and(|ending| ending == "rcache2") {
                return Ok(Some(Self::File2));
            }
            let locked = match Locked::open(path, Access::Read) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {
                    return Ok(Some(Self::Version1));
                }
                locked => locked?,
            };
            let mut start = [0; 2];
            let length = locked.file.read_at(&mut start, 0)?;
            if MAGIC.starts_with(&start[..length]) {
                return Ok(Some(Self::Version1));
            }
            Ok(file2::resembles(&locked)?.then_some(Self::File2))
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
        Self { path: path.into(), format, skew, durability, index: None, witness: None }
    }

    /// Follows a change of the clock skew.
    pub fn set_skew(&mut self, skew: u32) {
        self.skew = Some(skew);
    }

    /// Checks an authenticator and, if it is fresh, remembers it. The caller checks its time.
    pub fn store(&mut self, authenticator: &Authenticator<'_>, now: Timestamp) -> Result<Verdict> {
        self.attempt(|cache| {
            cache.check(authenticator, now)?;
            let locked = Locked::open(&cache.path, Access::Create)?;
            let verdict = match (cache.format, authenticator.ciphertext) {
                (Format::File2, Some(ciphertext)) => {
                    cache.store_tag(&locked, ciphertext.tag(), authenticator.time, now)?
                }
                _ => cache.store_named(&locked, authenticator, now)?,
            };
            let verdict = verdict.map_or_else(|| cache.lose_track(&locked, now), Ok)?;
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
            let (dropped, lost_until) = if cache.format == Format::File2 {
                let contents = file2::contents(&locked, now, cache.lifespan())?;
                if contents.is_damaged {
                    return Ok((0, Some(cache.lose_track(&locked, now)?)));
                }
                (0, contents.lost_until)
            } else {
                let Some(&Index { header, lost_until, .. }) = cache.current_index(&locked, now)?
                else {
                    return Ok((0, Some(cache.lose_track(&locked, now)?)));
                };
                (
                    version1::rewrite(&cache.path, &locked, header, cache.oldest(now), None)?,
                    lost_until,
                )
            };
            Ok((dropped, cache.refusal(lost_until, now, now)))
        })
    }

    /// Reads the file, and changes nothing. A time far beyond `now` counts as damage.
    pub fn contents(&mut self, now: Timestamp) -> Result<Contents> {
        self.attempt(|cache| {
            let locked = Locked::open(&cache.path, Access::Read)?;
            let format = cache.format;
            if format == Format::File2 {
                return file2::contents(&locked, now, cache.lifespan());
            }
            let unreadable = |end| Contents {
                format,
                lifespan: None,
                entries: Vec::new(),
                is_damaged: end == End::Damaged,
                lost_until: None,
            };
            Index::new(&locked, None)?.map_or_else(
                |end| Ok(unreadable(end)),
                |index| index.contents(&locked, cache.skew, now),
            )
        })
    }

    fn attempt<T>(&mut self, work: impl FnOnce(&mut Self) -> io::Result<T>) -> Result<T> {
        work(self).map_err(|cause| Error { path: self.path.clone(), cause })
    }

    fn check(&self, authenticator: &Authenticator<'_>, now: Timestamp) -> io::Result<()> {
        let is_storable =
            |name: &[u8]| (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains(&0);
        let fault = match self.format {
            Format::File2 if authenticator.ciphertext.is_none() => {
                "a file2 cache needs the ciphertext"
            }
            Format::File2 if authenticator.time > file2::latest_plausible(now, 0) => {
                "a file2 cache cannot hold a time that is more than a year ahead"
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

    /// `None` if the file is damaged.
    fn store_tag(
        &mut self,
        locked: &Locked,
        tag: Tag,
        time: Timestamp,
        now: Timestamp,
    ) -> io::Result<Option<Verdict>> {
        if file2::has_torn_seed(locked) {
            return Ok(None);
        }
        let tables = Tables::open(locked, now, self.lifespan())?;
        let note = tables.find_note()?;
        let place = tables.find(tag)?;
        let has_lost_witness = match self.needed_witness(note.held, now) {
            Some(&Witness { time, mark: Mark::Tag { tag, seed, file_bytes } }) => {
                // MIT's programs may be using the default skew, and reuse the slot after that.
                let is_reserved = now.0 <= time.0.saturating_add(DEFAULT_LIFESPAN);
                seed != tables.seed
                    || locked.metadata.len() < file_bytes
                    || (is_reserved && tables.find(tag)?.held.is_none())
            }
            _ => false,
        };
        if note.met_damage || place.met_damage || has_lost_witness {
            return Ok(None);
        } else if let Some(verdict) = self.refusal(note.held, time, now) {
            return Ok(Some(verdict));
        } else if place.held.is_some() {
            return Ok(Some(Verdict::Replay));
        }
        // An authenticator from a clock that is ahead stays valid for a skew after its own time.
        let time = time.max(now);
        tables.put(&place, tag, time)?;
        let file_bytes = locked.file.metadata()?.len();
        self.remember(time, Mark::Tag { tag, seed: tables.seed, file_bytes });
        Ok(Some(Verdict::Fresh))
    }

    /// `None` if the file is damaged.
    fn store_named(
        &mut self,
        locked: &Locked,
        authenticator: &Authenticator<'_>,
        now: Timestamp,
    ) -> io::Result<Option<Verdict>> {
        self.current_index(locked, now)?;
        let Some(index) = &self.index else { return Ok(None) };
        if let Some(&Witness {
            time,
            mark: Mark::Named { ref client, ref server, microseconds, ref hash },
        }) = self.needed_witness(index.lost_until, now)
        {
            let stored = Authenticator { client, server, time, microseconds, ciphertext: None };
            if !index.has_seen(&stored, hash.as_ref()) {
                return Ok(None);
            }
        }
        let Authenticator { client, server, time, microseconds, ciphertext } = *authenticator;
        let oldest = self.oldest(now);
        let hash = ciphertext.map(|it| it.digest());
        if let Some(verdict) = self.refusal(index.lost_until, time, now) {
            return Ok(Some(verdict));
        } else if index.has_seen(authenticator, hash.as_ref()) {
            return Ok(Some(Verdict::Replay));
        }
        let Some(index) = &mut self.index else { return Ok(None) };
        index.append(locked, authenticator, hash.as_ref())?;
        if index.is_worth_expunging(oldest) {
            // The entry is stored whether or not this works, and the next store tries again.
            let _ = version1::rewrite(&self.path, locked, index.header, oldest, None);
        }
        self.remember(
            time,
            Mark::Named { client: client.into(), server: server.into(), microseconds, hash },
        );
        Ok(Some(Verdict::Fresh))
    }

    /// The index of the locked file, up to date. `None` if the file is damaged.
    fn current_index(&mut self, locked: &Locked, now: Timestamp) -> io::Result<Option<&Index>> {
        let index = match self.index.take().filter(|index| index.is_of(locked)) {
            Some(index) => Ok(index),
            None => Index::new(locked, Some(self.lifespan()))?,
        };
        let Ok(mut index) = index else { return Ok(None) };
        match index.catch_up(locked)? {
            End::Damaged => return Ok(None),
            _ if index.is_implausible(self.skew, now) => return Ok(None),
            End::Torn => index.drop_torn_record(locked)?,
            End::Clean => {}
        }
        index.raise_lifespan(locked, self.skew.unwrap_or(0))?;
        Ok(Some(self.index.insert(index)))
    }

    fn remember(&mut self, time: Timestamp, mark: Mark) {
        if self.witness.as_ref().is_none_or(|witness| witness.time <= time) {
            self.witness = Some(Witness { time, mark });
        }
    }

    /// The witness that must still be in the file. There is none if it has expired, or if the cache
    /// has lost track and so refuses authenticators of that time anyway.
    fn needed_witness(&self, lost_until: Option<Timestamp>, now: Timestamp) -> Option<&Witness> {
        self.witness.as_ref().filter(|it| it.time >= self.oldest(now) && Some(it.time) > lost_until)
    }

    /// The verdict on an authenticator dated `time`, if the cache has lost track until
    /// `lost_until`. A client whose clock is ahead can have dated a lost entry as late as
    /// `lost_until`, and that entry stays valid for one more clock skew.
    fn refusal(
        &self,
        lost_until: Option<Timestamp>,
        time: Timestamp,
        now: Timestamp,
    ) -> Option<Verdict> {
        let until = lost_until.filter(|&until| until >= self.oldest(now))?;
        (time.min(now) <= until).then_some(Verdict::LostTrack { until })
    }

    /// Keeps a copy of the damaged file, and notes in the cache that it has lost track, so that
    /// every kreplica process refuses what may be a replay.
    fn lose_track(&mut self, locked: &Locked, now: Timestamp) -> io::Result<Verdict> {
        if locked.metadata.len() > 0 {
            locked.set_copy_aside(&self.path).map_err(|error| {
                let text = format!(
                    "it is damaged, and is not repaired until a copy can be kept beside it: {error}"
                );
                io::Error::new(error.kind(), text)
            })?;
        }
        self.index = None;
        let mut header = Header { order: Order::HOST, lifespan: self.lifespan() };
        if self.format == Format::Version1
            && let Ok(Index { header: old, .. }) = Index::new(locked, None)?
        {
            header.order = old.order;
            if old.is_plausible(self.skew) {
                header.lifespan = old.lifespan.max(self.skew.unwrap_or(0));
            }
        }
        let until = Timestamp(now.0.saturating_add(header.lifespan));
        if self.format == Format::File2 {
            Tables::open(locked, now, header.lifespan)?.lose_track(until)?;
        } else {
            let oldest = Timestamp(now.0.saturating_sub(header.lifespan));
            version1::rewrite(&self.path, locked, header, oldest, Some(until))?;
        }
        self.witness = None;
        Ok(Verdict::LostTrack { until })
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
