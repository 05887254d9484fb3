//! The local state of principals that a replica lacks for the moment.
//!
//! A resync from an older dump removes the newer principals, and updates then bring them back. A
//! damaged store is replaced with an empty one. Neither may unlock an account, so its local state
//! waits here, in the `meta` table, until the principal returns.

use kreplica_dump::{Principal, Record, Timestamp};
use kreplica_iprop::{LocalState, Replicated};
use prost::Message;

use crate::lmdb::{Image, Order, Place, Writer};
use crate::row::{counter_words, counters, seal, without_seal};
use crate::tables::META;
use crate::{Error, Result};

const PREFIX: &[u8] = b"kept/";
const KEPT_SECONDS: u32 = 30 * 86400;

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
}

#[derive(Message)]
struct Stored {
    #[prost(uint32, tag = "1")]
    since: u32,
    #[prost(uint32, repeated, tag = "2")]
    counters: Vec<u32>,
    #[prost(bytes, tag = "3")]
    tagged: Vec<u8>,
    /// Set if the upstream removed the principal, and so may make another of the same name.
    #[prost(message, optional, tag = "4")]
    keys: Option<Keys>,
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
        Ok(Self { has_any: first.is_some_and(|(key, _)| key.starts_with(PREFIX)) })
    }

    /// Keeps the state of a principal that the upstream has removed, if it has failures or local
    /// values.
    pub fn add_removed(&mut self, writer: &mut Writer, principal: Principal) -> Result<()> {
        let name = principal.name.clone();
        let keys = Keys::of(&principal);
        let mut local = LocalState::default();
        local.assign(&Record::Principal(principal));
        if keys.is_none() || (local.counters.fail_auth_count == 0 && local.tagged.is_empty()) {
            return Ok(());
        }
        self.put(writer, Holder::Name(name.as_bytes()), &local, keys)
    }

    /// Keeps state that was salvaged from a damaged store.
    pub fn add_salvaged(
        &mut self,
        writer: &mut Writer,
        holder: Holder,
        local: &LocalState,
    ) -> Result<()> {
        if *local == LocalState::default() { Ok(()) } else { self.put(writer, holder, local, None) }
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
            if stored.keys.is_none_or(|keys| keys.belong_to(arriving)) {
                writer.delete(&META, &key)?;
                let counters = counters(stored.counters.try_into().unwrap_or_default());
                found = Some(LocalState { counters, tagged: stored.tagged.into() });
            }
        }
        Ok(found)
    }

    fn put(
        &mut self,
        writer: &mut Writer,
        holder: Holder,
        local: &LocalState,
        keys: Option<Keys>,
    ) -> Result<()> {
        let stored = Stored {
            since: Timestamp::now().0,
            counters: counter_words(local.counters).into(),
            tagged: local.tagged.to_vec(),
            keys,
        };
        let key = holder.key();
        let mut value = stored.encode_to_vec();
        seal(&key, &mut value);
        self.has_any = true;
        writer.put(&META, &key, &value, Place::Anywhere)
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
    fn of(principal: &Principal) -> Option<Self> {
        let newest = principal.keys.iter().max_by_key(|key| key.kvno)?;
        Some(Self { version: newest.kvno.into(), checksum: crc32fast::hash(&newest.contents) })
    }

    /// Whether `arriving` is the principal that had these keys, and not a new one of the same name.
    /// It is if it has the same keys, or a higher version after a change of password. A new
    /// principal starts again at version 1, and its keys always differ, because they are encrypted
    /// with a random confounder.
    fn belong_to(self, arriving: &Replicated) -> bool {
        let principal = arriving.to_record().ok().and_then(Record::into_principal);
        let keys = principal.as_ref().and_then(Self::of);
        keys.is_some_and(|keys| keys == self || keys.version > self.version)
    }
}
