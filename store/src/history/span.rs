//! Which entries the history has, and how long it keeps them. It commits with them.

use std::collections::VecDeque;

use kreplica_dump::Position;
use kreplica_iprop::Time;
use kreplica_lockout::Seconds;
use prost::Message;

use super::entry::{EntryNumber, StoredDate};
use super::index::Block;
use crate::date::Date;
use crate::lmdb::{Image, Place, Writer};
use crate::row::{message, sealed};
use crate::tables::META;
use crate::{Error, Result};

const KEY: &[u8] = b"history";
const TAIL_KEY: &[u8] = b"history-tail";
const VERSION: u32 = 1;

/// How much history a store keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Retention {
    /// For how long. With zero, none is kept.
    pub keep: Seconds,
    /// In how many bytes, besides the room for very large commits.
    pub limit: u64,
}

impl Default for Retention {
    fn default() -> Self {
        Self { keep: Seconds(30 * 86_400), limit: 1 << 30 }
    }
}

#[derive(Clone, PartialEq)]
pub(crate) struct Span {
    pub retention: Retention,
    /// When this store first had a span. The log entries that it had by then count as that old.
    pub began: Time,
    /// The commit just before the first entry. It is `None` while only a part of the oldest commit
    /// has been dropped.
    pub start: Option<Date>,
    /// The last commit. If the store is at another position, a program of version 0.1.0 has
    /// written it since.
    pub head: Date,
    pub first: EntryNumber,
    pub end: EntryNumber,
    /// When the first entry arrived.
    pub first_arrival: Time,
    pub bytes: u64,
    /// The size of the largest commit since the history was last empty.
    pub largest_commit: u64,
    /// The index of the entries after the last full block.
    pub open_block: Block,
    /// The newest entries, sealed. They wait here until they fill half a page, because adding each
    /// to its table at once would make every commit write three or four more pages.
    pub tail: VecDeque<Vec<u8>>,
    /// Room in the log, beyond its limit, for recent undos.
    pub undo_room: UndoRoom,
}

/// An undo must reach the replicas as updates, even if it is larger than the log.
#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct UndoRoom {
    #[prost(uint64, tag = "1")]
    pub bytes: u64,
    /// When the room lapses, in microseconds.
    #[prost(uint64, tag = "2")]
    pub until: u64,
}

#[derive(Message)]
struct Stored {
    #[prost(uint32, tag = "1")]
    version: u32,
    #[prost(uint32, tag = "2")]
    keep_seconds: u32,
    #[prost(uint64, tag = "3")]
    limit: u64,
    #[prost(uint64, tag = "4")]
    began: u64,
    #[prost(message, optional, tag = "5")]
    start: Option<StoredDate>,
    #[prost(message, required, tag = "6")]
    head: StoredDate,
    #[prost(uint64, tag = "7")]
    first: u64,
    #[prost(uint64, tag = "8")]
    end: u64,
    #[prost(uint64, tag = "9")]
    first_arrival: u64,
    #[prost(uint64, tag = "10")]
    bytes: u64,
    #[prost(uint64, tag = "11")]
    largest_commit: u64,
    #[prost(message, required, tag = "12")]
    open_block: Block,
    #[prost(message, required, tag = "13")]
    undo_room: UndoRoom,
}

#[derive(Message)]
#[prost(skip_debug)]
struct StoredTail {
    #[prost(bytes, repeated, tag = "1")]
    entries: Vec<Vec<u8>>,
}

impl Span {
    /// A store that has no span yet has an empty history, which starts at its `position`.
    pub fn read(image: &Image, position: Position) -> Result<Self> {
        let Some(stored) = image.get(&META, KEY, message::<Stored>)? else {
            return Ok(Self::empty(position));
        };
        if stored.version != VERSION {
            return Err(Error::NewerPart("history", stored.version));
        }
        let tail = image.get(&META, TAIL_KEY, message::<StoredTail>)?.unwrap_or_default();
        Ok(Self {
            tail: tail.entries.into(),
            retention: Retention { keep: Seconds(stored.keep_seconds), limit: stored.limit },
            began: Time(stored.began),
            start: stored.start.map(Into::into),
            head: stored.head.into(),
            first: EntryNumber(stored.first),
            end: EntryNumber(stored.end),
            first_arrival: Time(stored.first_arrival),
            bytes: stored.bytes,
            largest_commit: stored.largest_commit,
            open_block: stored.open_block,
            undo_room: stored.undo_room,
        })
    }

    fn empty(position: Position) -> Self {
        Self {
            retention: Retention::default(),
            began: Time::now(),
            start: Some(Date::of(position)),
            head: Date::of(position),
            first: EntryNumber::default(),
            end: EntryNumber::default(),
            first_arrival: Time::default(),
            bytes: 0,
            largest_commit: 0,
            open_block: Block::default(),
            tail: VecDeque::new(),
            undo_room: UndoRoom::default(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.first == self.end
    }

    /// The number of the first entry that is in the tail, and not in the table.
    pub fn tail_start(&self) -> EntryNumber {
        EntryNumber(self.end.0.saturating_sub(self.tail.len() as u64))
    }

    /// An entry as it is stored, if it is in the tail.
    pub fn in_tail(&self, number: EntryNumber) -> Option<&[u8]> {
        let index = number.0.checked_sub(self.tail_start().0)?;
        self.tail.get(index as usize).map(Vec::as_slice)
    }

    pub fn write(self, writer: &mut Writer) -> Result<()> {
        let tail = StoredTail { entries: self.tail.into() };
        writer.put(&META, TAIL_KEY, &sealed(TAIL_KEY, &tail), Place::Anywhere)?;
        let stored = Stored {
            version: VERSION,
            keep_seconds: self.retention.keep.0,
            limit: self.retention.limit,
            began: self.began.0,
            start: self.start.map(Into::into),
            head: self.head.into(),
            first: self.first.0,
            end: self.end.0,
            first_arrival: self.first_arrival.0,
            bytes: self.bytes,
            largest_commit: self.largest_commit,
            open_block: self.open_block,
            undo_room: self.undo_room,
        };
        writer.put(&META, KEY, &sealed(KEY, &stored), Place::Anywhere)
    }
}

impl Retention {
    /// The setting in an entry that was found in a damaged store, if that entry is the span.
    pub(crate) fn salvage(key: &[u8], value: &[u8]) -> Option<Self> {
        let stored = (key == KEY).then(|| message::<Stored>(value).ok())??;
        Some(Self { keep: Seconds(stored.keep_seconds), limit: stored.limit })
    }
}
