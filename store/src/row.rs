//! A record as LMDB holds it: a local header, local tagged values, the replicated body, and a
//! checksum.

use kreplica_dump::{Counters, Escaped, Timestamp};
use prost::Message;

use crate::{Error, Result};

/// Ties a record to its entry in the counters file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct RowHeader {
    pub slot: u32,
    /// Rises when a transaction sets the counters, which outdates the counters file's entry.
    pub generation: u32,
    /// The counters as a transaction last set them.
    pub baseline: Counters,
}

pub(crate) struct Row<'a> {
    pub header: RowHeader,
    pub tagged: &'a [u8],
    pub body: &'a [u8],
}

impl<'a> Row<'a> {
    /// Splits a stored value into its parts. The checksum is not checked here, because the tables
    /// check every value that they give out.
    pub fn decode(name: &[u8], value: &'a [u8]) -> Result<Self> {
        let too_short = || Error::damaged(format_args!("{} is too short", Escaped(name)));
        let (header, rest) = without_seal(value).split_first_chunk::<24>().ok_or_else(too_short)?;
        let [slot, generation, success, failed, count, tagged_length] = words(header);
        let (tagged, body) = rest.split_at_checked(tagged_length as usize).ok_or_else(too_short)?;
        let baseline = counters([success, failed, count]);
        Ok(Self { header: RowHeader { slot, generation, baseline }, tagged, body })
    }

    pub fn encode(&self, name: &[u8], value: &mut Vec<u8>) {
        let RowHeader { slot, generation, baseline } = self.header;
        let [success, failed, count] = counter_words(baseline);
        let header = [slot, generation, success, failed, count, self.tagged.len() as u32];
        value.clear();
        value.extend_from_slice(header.map(u32::to_le_bytes).as_flattened());
        value.extend_from_slice(self.tagged);
        value.extend_from_slice(self.body);
        seal(name, value);
    }
}

/// The first `N` little-endian words of `bytes`, with zero for any that it lacks.
pub(crate) fn words<const N: usize>(bytes: &[u8]) -> [u32; N] {
    let chunks = bytes.as_chunks().0;
    std::array::from_fn(|index| chunks.get(index).copied().map_or(0, u32::from_le_bytes))
}

pub(crate) fn counters([success, failed, fail_auth_count]: [u32; 3]) -> Counters {
    Counters { last_success: Timestamp(success), last_failed: Timestamp(failed), fail_auth_count }
}

pub(crate) fn counter_words(counters: Counters) -> [u32; 3] {
    [counters.last_success.0, counters.last_failed.0, counters.fail_auth_count]
}

/// Appends a checksum of key and value. LMDB has none, and a flipped bit must not replicate.
pub(crate) fn seal(key: &[u8], value: &mut Vec<u8>) {
    value.extend_from_slice(&checksum(key, value).to_le_bytes());
}

/// A message as it is stored under `key`.
pub(crate) fn sealed(key: &[u8], message: &impl Message) -> Vec<u8> {
    let mut value = Vec::with_capacity(message.encoded_len() + 4);
    // Encoding fails only for want of room, and a vector grows.
    let _ = message.encode(&mut value);
    seal(key, &mut value);
    value
}

/// The message in a stored value.
pub(crate) fn message<M: Message + Default>(sealed: &[u8]) -> Result<M> {
    M::decode(without_seal(sealed)).map_err(Error::damaged)
}

pub(crate) fn is_sealed(key: &[u8], sealed: &[u8]) -> bool {
    sealed.len() >= 4 && seal_of(sealed) == checksum(key, without_seal(sealed))
}

/// The value, if it passes its checksum.
pub(crate) fn unseal<'a>(key: &[u8], sealed: &'a [u8]) -> Option<&'a [u8]> {
    is_sealed(key, sealed).then(|| without_seal(sealed))
}

pub(crate) fn without_seal(sealed: &[u8]) -> &[u8] {
    &sealed[..sealed.len().saturating_sub(4)]
}

pub(crate) fn seal_of(sealed: &[u8]) -> u32 {
    sealed.last_chunk().copied().map_or(0, u32::from_le_bytes)
}

pub(crate) fn checksum(key: &[u8], value: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(key);
    hasher.update(value);
    hasher.finalize()
}
