//! MIT's update log file: a header, then a ring of equal blocks, all in host byte order.

use kreplica_dump::{Position, Serial, Timestamp};

use super::messages::MitUpdate;
use crate::Malformed;

/// The size of the file's header.
pub const HEADER_BYTES: usize = 40;
const BLOCK_HEADER_BYTES: usize = 24;
const HEADER_MAGIC: u32 = 0x0666_2323;
const BLOCK_MAGIC: u32 = 0x0666_1212;

/// The header of a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The format's version.
    pub version: u16,
    /// 1 is stable, 2 in the middle of a write, 3 corrupt.
    pub state: u16,
    /// The size of each block.
    pub block_bytes: u16,
    /// How many entries there are.
    pub count: u32,
    /// The oldest entry.
    pub first: Position,
    /// The newest entry.
    pub last: Position,
}

/// One block of the ring.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// Its place in the log.
    pub position: Position,
    /// The size of its update.
    pub size: u32,
    /// `None` in the entry that a reset leaves.
    pub update: Option<MitUpdate>,
}

impl Header {
    /// Reads the start of a file.
    pub fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let not_a_log =
            || Malformed::new("it is not an update log written on a machine of this byte order");
        let bytes: &[u8; HEADER_BYTES] = bytes.first_chunk().ok_or_else(not_a_log)?;
        let [magic, _, count, first_seconds, first_micro, last_seconds, last_micro, first, last] =
            words(bytes);
        let half = |offset: usize| u16::from_ne_bytes([bytes[offset], bytes[offset + 1]]);
        if magic != HEADER_MAGIC || usize::from(half(38)) < BLOCK_HEADER_BYTES {
            return Err(not_a_log());
        }
        Ok(Self {
            version: half(4),
            state: half(36),
            block_bytes: half(38),
            count,
            first: position(first, first_seconds, first_micro),
            last: position(last, last_seconds, last_micro),
        })
    }
}

impl Entry {
    /// The position in the first 16 bytes of a block, if it has ever been written.
    pub fn position_in(block: &[u8]) -> Option<Position> {
        let [magic, serial, seconds, microseconds] = words(block);
        (magic == BLOCK_MAGIC).then_some(position(serial, seconds, microseconds))
    }

    /// Reads a block.
    pub fn decode(block: &[u8]) -> Result<Self, Malformed> {
        let [magic, serial, seconds, microseconds, is_committed, size] = words(block);
        let data = block.get(BLOCK_HEADER_BYTES..).and_then(|data| data.get(..size as usize));
        let data = data
            .filter(|_| magic == BLOCK_MAGIC)
            .ok_or_else(|| Malformed::new("an entry is corrupt"))?;
        let update = (size > 0).then(|| MitUpdate::decode(data)).transpose()?;
        // MIT encodes the update before it commits, so the flag in the block is the one to believe.
        let update = update.map(|update| MitUpdate { is_committed: is_committed != 0, ..update });
        Ok(Self { position: position(serial, seconds, microseconds), size, update })
    }
}

fn words<const N: usize>(bytes: &[u8]) -> [u32; N] {
    std::array::from_fn(|index| {
        bytes.as_chunks().0.get(index).copied().map_or(0, u32::from_ne_bytes)
    })
}

fn position(serial: u32, seconds: u32, microseconds: u32) -> Position {
    Position { serial: Serial(serial), seconds: Timestamp(seconds), microseconds }
}
