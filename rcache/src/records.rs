//! The bytes of a version 1 file: `05 01`, a lifespan, then records.
//!
//! A record is two counted, NUL-terminated strings, the microseconds and the time. Plainly the
//! strings are the client and the server. If the first is empty, the second is an extension.

use std::io::{self, Read};

use kreplica_dump::Timestamp;

use crate::{Hash, HashKind};

pub(crate) const MAGIC: [u8; 2] = [5, 1];
pub(crate) const HEADER_BYTES: u64 = 6;
/// The longest name that can be stored. An extension holds two.
pub(crate) const MAX_NAME_BYTES: usize = 16 << 10;
const MAX_STRING_BYTES: u32 = 0xffff;
/// A longer lifespan shows damage, unless the clock skew is as long.
const MAX_LIFESPAN: u32 = 86_400;

/// Integers are in the byte order of whichever machine made the file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Order {
    Little,
    Big,
}

#[derive(Clone, Copy)]
pub(crate) struct Header {
    pub order: Order,
    pub lifespan: u32,
}

#[derive(Clone)]
pub(crate) struct Record {
    pub first: Vec<u8>,
    pub second: Vec<u8>,
    pub microseconds: u32,
    pub time: Timestamp,
}

/// Why there is no next record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum End {
    Clean,
    /// A writer died in the middle of the last record, so nobody was told that it was stored.
    Torn,
    Damaged,
}

impl Order {
    pub const HOST: Self = if cfg!(target_endian = "big") { Self::Big } else { Self::Little };

    fn read(self, bytes: [u8; 4]) -> u32 {
        if self == Self::Big { u32::from_be_bytes(bytes) } else { u32::from_le_bytes(bytes) }
    }

    fn write(self, word: u32) -> [u8; 4] {
        if self == Self::Big { word.to_be_bytes() } else { word.to_le_bytes() }
    }
}

impl Header {
    /// `start` is the first ten bytes of the file, or all of it.
    pub fn decode(start: &[u8]) -> Result<Self, End> {
        let Some(rest) = start.strip_prefix(&MAGIC) else {
            return Err(if MAGIC.starts_with(start) { End::Torn } else { End::Damaged });
        };
        let (lifespan, rest) = rest.split_first_chunk().ok_or(End::Torn)?;
        // The file's byte order is the one in which the first length, and then the lifespan, is the
        // smaller number.
        let size = |order: &Order| {
            (rest.first_chunk().map(|length| order.read(*length)), order.read(*lifespan))
        };
        let order = [Order::HOST, Order::Little, Order::Big]
            .into_iter()
            .min_by_key(size)
            .unwrap_or(Order::HOST);
        Ok(Self { order, lifespan: order.read(*lifespan) })
    }

    /// The header that `start` now holds, in the byte order that is already known.
    pub fn reread(self, start: &[u8]) -> Option<Self> {
        let lifespan = start.strip_prefix(&MAGIC)?.first_chunk()?;
        Some(Self { lifespan: self.order.read(*lifespan), ..self })
    }

    pub fn is_plausible(&self, skew: Option<u32>) -> bool {
        (1..=MAX_LIFESPAN.max(skew.unwrap_or(0))).contains(&self.lifespan)
    }

    pub fn encode(&self) -> Vec<u8> {
        [&MAGIC[..], &self.order.write(self.lifespan)].concat()
    }
}

impl Record {
    pub fn read(input: &mut impl Read, order: Order) -> io::Result<Result<Self, End>> {
        let mut take = |count: u32| {
            let mut bytes = Vec::with_capacity(count as usize);
            input.take(count.into()).read_to_end(&mut bytes).map(|_| bytes)
        };
        let mut strings = [Vec::new(), Vec::new()];
        for (index, string) in strings.iter_mut().enumerate() {
            let length = match take(4)?.try_into().map(|bytes| order.read(bytes)) {
                Ok(length @ 1..=MAX_STRING_BYTES) => length,
                Ok(_) => return Ok(Err(End::Damaged)),
                Err(nothing) if index == 0 && Vec::is_empty(&nothing) => {
                    return Ok(Err(End::Clean));
                }
                Err(_) => return Ok(Err(End::Torn)),
            };
            *string = take(length)?;
            // A torn record merely ends early. A damaged length runs past the NUL that should end
            // its string.
            match string.iter().position(|&byte| byte == 0) {
                Some(end) if end + 1 == length as usize => string.truncate(end),
                None if string.len() < length as usize => return Ok(Err(End::Torn)),
                _ => return Ok(Err(End::Damaged)),
            }
        }
        let [first, second] = strings;
        let times = take(8)?;
        let &[microseconds, time] = times.as_chunks().0 else { return Ok(Err(End::Torn)) };
        Ok(Ok(Self {
            first,
            second,
            microseconds: order.read(microseconds),
            time: Timestamp(order.read(time)),
        }))
    }

    pub fn encode(&self, order: Order) -> Vec<u8> {
        let length = |string: &[u8]| order.write(string.len() as u32 + 1);
        let [first, second] =
            [&self.first, &self.second].map(|string| [&length(string), &string[..], &[0]].concat());
        [&first[..], &second, &order.write(self.microseconds), &order.write(self.time.0)].concat()
    }

    pub fn size(&self) -> u64 {
        (self.first.len() + self.second.len() + 18) as u64
    }

    /// The extension record that goes before this plain one.
    pub fn with_hash(&self, hash: &Hash) -> Self {
        let counted = |name: &[u8]| [format!(" {}:", name.len()).as_bytes(), name].concat();
        let second =
            [hash.kind.prefix(), &hash.digest, &counted(&self.first), &counted(&self.second)]
                .concat();
        Self { first: Vec::new(), second, ..*self }
    }

    /// The client, the server and the hash. `None` for an extension that is not known.
    pub fn names_and_hash(&self) -> Option<(&[u8], &[u8], Option<Hash>)> {
        if !self.first.is_empty() {
            return Some((&self.first, &self.second, None));
        }
        let (kind, rest) = HashKind::ALL
            .into_iter()
            .find_map(|kind| Some((kind, self.second.strip_prefix(kind.prefix())?)))?;
        let (digest, rest) = rest.split_at(rest.iter().position(|&byte| byte == b' ')?);
        let (client, rest) = counted(rest)?;
        let (server, rest) = counted(rest)?;
        rest.is_empty()
            .then(|| (client, server, Some(Hash { kind, digest: digest.to_ascii_uppercase() })))
    }
}

/// Reads ` LENGTH:TEXT`.
fn counted(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let (digits, rest) =
        text.strip_prefix(b" ")?.split_at(text.iter().position(|&byte| byte == b':')? - 1);
    rest[1..].split_at_checked(str::from_utf8(digits).ok()?.parse().ok()?)
}
