//! The local state of principals that a replica lacks for the moment.
//!
//! A resync from an older dump removes the newer principals, and updates then bring them back. A
//! damaged store is replaced with an empty one. A deletion is undone. None of these may unlock an account, so its local state
//! waits here, in the `meta` table, until the principal returns.
//!
//! A new principal of the same name must start clean. The keys tell the two apart: they are
//! encrypted with a random confounder, so a new principal never has those of an old one.

use kreplica_dump::{Principal, Record, Timestamp, TlData};
use kreplica_iprop::{LocalState, Replicated};
use prost::Message;

use crate::lmdb::{Image, Order, Place, Writer};
use crate::row::{counter_words, counters, seal, without_seal};
use crate::tables::{META, PRINCIPALS};
use crate::{Error, Result};

const PREFIX: &[u8] = b"kept/";
const KEPT_SECONDS: u32 = 30 * 86400;
/// How many of a principal's sets of keys are remembered.
const KEYS_REMEMBERED: usize = 8;

/// The principal that some kept state belongs to.
#[derive(Clone, Copy)]
pub(crate) enum Holder<'a> {
    Name(&'a [u8]),
    /// The record was lost, and the counters file knows only the CRC-32 of its name.
    NameChecksum(u32),
}

/// One transaction's view of the kept state.
pub(crate) struct Kept {
    /// Whether any state is kept. There nearly never is, and then a put need not look for it.
    has_any: bool,
    pub source: Source,
}

/// Where a transaction's changes come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    Updates,
    /// Updates that bring deleted principals back, perhaps with earlier keys.
    Undo,
    /// A dump that may be older than the store.
    Dump,
    /// A dump that is known to be newer, so that what it lacks has been deleted.
    NewerDump,
}

#[derive(Message)]
struct Stored {
    #[prost(uint32, tag = "1")]
    since: u32,
    /// Empty while the principal is still there, and only its keys have changed.
    #[prost(uint32, repeated, tag = "2")]
    counters: Vec<u32>,
    #[prost(bytes, tag = "3")]
    tagged: Vec<u8>,
    /// The keys that the principal had while it had these failures, the last ones last. Empty for
    /// salvaged state, which goes to whichever principal has the name.
    #[prost(message, repeated, tag = "4")]
    keys: Vec<Keys>,
    /// Whether the principal is known to have been deleted, so that only an undo brings it back,
    /// as an update or within a resync.
    #[prost(bool, tag = "5")]
    is_deleted: bool,
    /// Whether a later principal of the name has been deleted too, which an undo may mean instead.
    #[prost(bool, tag = "6")]
    has_namesake: bool,
}

/// What tells a principal from a later one of the same name.
#[derive(Clone, Copy, PartialEq, Message)]
struct Keys {
    #[prost(uint32, tag = "1")]
    version: u32,
    #[prost(fixed32, tag = "2")]
    checksum: u32,
}

impl Kept {
    pub fn new(image: &Image) -> Result<Self> {
        let first = image.next(&META, Order::Ascending, Some(PREFIX))?;
        let has_any = first.is_some_and(|(key, _)| key.starts_with(PREFIX));
        Ok(Self { has_any, source: Source::Updates })
    }

    /// Keeps the state of a principal that the upstream has removed, if it has failures or local
    /// values.
    pub fn add_removed(&mut self, writer: &mut Writer, principal: Principal) -> Result<()> {
        let key = Holder::Name(principal.name.as_bytes()).key();
        let keys = Keys::of(&principal);
        let mut local = LocalState::default();
        local.assign(&Record::Principal(principal));
        let has_nothing = local.counters.fail_auth_count == 0 && local.tagged.is_empty();
        if has_nothing {
            return self.note_namesake(writer, &key);
        }
        let keys = earlier_keys_and(keys, writer, &key)?;
        let is_deleted = self.source == Source::NewerDump;
        self.put(writer, &key, Stored { keys, is_deleted, ..Stored::of(&local) })
    }

    fn note_namesake(&mut self, writer: &mut Writer, key: &[u8]) -> Result<()> {
        let stored = if self.has_any { writer.get(&META, key)?.map(decode) } else { None };
        match stored.transpose()? {
            Some(stored) => self.put(writer, key, Stored { has_namesake: true, ..stored }),
            None => Ok(()),
        }
    }

    /// Notes the keys of a principal with failures, if `new` replaces them. An older dump may be
    /// turning it into an earlier principal of its name, which the updates will then delete.
    pub fn note_change(
        &mut self,
        writer: &mut Writer,
        old: &Replicated,
        new: &Replicated,
    ) -> Result<()> {
        let Some(old_keys) =
            Keys::in_record(old).filter(|&keys| Some(keys) != Keys::in_record(new))
        else {
            return Ok(());
        };
        let key = Holder::Name(old.name().as_bytes()).key();
        let keys = earlier_keys_and(old_keys, writer, &key)?;
        self.put(writer, &key, Stored { since: Timestamp::now().0, keys, ..Stored::default() })
    }

    /// Keeps state that was salvaged from a damaged store.
    pub fn add_salvaged(
        &mut self,
        writer: &mut Writer,
        holder: Holder,
        local: &LocalState,
    ) -> Result<()> {
        if *local == LocalState::default() {
            return Ok(());
        }
        self.put(writer, &holder.key(), Stored::of(local))
    }

    /// Removes and gives the state that was kept for the principal `arriving`.
    pub fn take(&self, writer: &mut Writer, arriving: &Replicated) -> Result<Option<LocalState>> {
        if !self.has_any {
            return Ok(None);
        }
        let name = arriving.name().as_bytes();
        let mut found = None;
        for holder in [Holder::NameChecksum(crc32fast::hash(name)), Holder::Name(name)] {
            let key = holder.key();
            let Some(stored) = writer.get(&META, &key)?.map(decode).transpose()? else { continue };
            let Ok(words) = stored.counters.as_slice().try_into() else { continue };
            let is_undeleted = self.source == Source::Undo
                && !stored.has_namesake
                && writer.get(&PRINCIPALS, name)?.is_none();
            if is_undeleted || self.is_same_principal(&stored, arriving) {
                writer.delete(&META, &key)?;
                found =
                    Some(LocalState { counters: counters(words), tagged: stored.tagged.into() });
            }
        }
        Ok(found)
    }

    fn is_same_principal(&self, kept: &Stored, arriving: &Replicated) -> bool {
        if kept.is_deleted && self.source == Source::Updates {
            return false;
        }
        let Some(last) = kept.keys.last() else { return true };
        // Updates bring each set of keys in turn. A dump may come after a change of password.
        let may_be_later =
            matches!(self.source, Source::Dump | Source::NewerDump) && !kept.is_deleted;
        Keys::in_record(arriving).is_some_and(|keys| {
            kept.keys.contains(&keys) || (may_be_later && keys.version > last.version)
        })
    }

    fn put(&mut self, writer: &mut Writer, key: &[u8], stored: Stored) -> Result<()> {
        let mut value = stored.encode_to_vec();
        seal(key, &mut value);
        self.has_any = true;
        writer.put(&META, key, &value, Place::Anywhere)
    }
}

/// The keys that were noted while the present principal of a name had failures, and then `last`.
fn earlier_keys_and(last: Keys, writer: &mut Writer, key: &[u8]) -> Result<Vec<Keys>> {
    let stored = writer.get(&META, key)?.map(decode).transpose()?;
    // An entry with counters is that of another principal, which was removed.
    let mut keys = stored.filter(|stored| stored.counters.is_empty()).unwrap_or_default().keys;
    keys.push(last);
    keys.drain(..keys.len().saturating_sub(KEYS_REMEMBERED));
    Ok(keys)
}

impl Stored {
    fn of(local: &LocalState) -> Self {
        Self {
            since: Timestamp::now().0,
            counters: counter_words(local.counters).into(),
            tagged: local.tagged.to_vec(),
            ..Self::default()
        }
    }
}

/// The keys of the entries whose principals have not returned in time.
pub(crate) fn expired(image: &Image) -> Result<Vec<Vec<u8>>> {
    let oldest = Timestamp::now().0.saturating_sub(KEPT_SECONDS);
    let mut keys = Vec::new();
    image.for_each(&[&META], Order::Ascending, |_, key, value| {
        if key.starts_with(PREFIX) && decode(value)?.since < oldest {
            keys.push(key.to_vec());
        }
        Ok::<_, Error>(())
    })?;
    Ok(keys)
}

pub(crate) fn remove(writer: &mut Writer, keys: &[Vec<u8>]) -> Result<()> {
    keys.iter().try_for_each(|key| writer.delete(&META, key).map(drop))
}

/// Whether a key of the `meta` table is that of kept state.
pub(crate) fn is_key(key: &[u8]) -> bool {
    key.starts_with(PREFIX)
}

fn decode(sealed: &[u8]) -> Result<Stored> {
    Stored::decode(without_seal(sealed)).map_err(Error::damaged)
}

impl Holder<'_> {
    fn key(self) -> Vec<u8> {
        match self {
            Self::Name(name) => [PREFIX, name].concat(),
            // No stored name holds a NUL.
            Self::NameChecksum(checksum) => [PREFIX, &[0], &checksum.to_be_bytes()].concat(),
        }
    }
}

impl Keys {
    fn of(principal: &Principal) -> Self {
        match principal.keys.iter().max_by_key(|key| key.kvno) {
            Some(newest) => {
                Self { version: newest.kvno.into(), checksum: crc32fast::hash(&newest.contents) }
            }
            // One that logs in with a certificate or a token may have none. The time and author of
            // its last change are the next best thing.
            None => {
                let modification = principal.tl(TlData::LAST_MODIFIER).unwrap_or_default();
                Self { version: 0, checksum: crc32fast::hash(modification) }
            }
        }
    }

    fn in_record(record: &Replicated) -> Option<Self> {
        record.to_record().ok()?.into_principal().as_ref().map(Self::of)
    }
}
