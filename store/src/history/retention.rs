//! When entries leave the history and the log.

use kreplica_iprop::Time;

use super::entry::{Stored, missing_entry};
use super::index::BlockNumber;
use super::span::{Span, UndoRoom};
use crate::Result;
use crate::lmdb::Writer;
use crate::log::Bounds;
use crate::row::message;
use crate::tables::{HISTORY, HISTORY_INDEX};

/// The most entries that a small commit drops, so that it ends soon when a large load expires.
pub(crate) const SLICE: u64 = 16_384;
/// Beyond its limit, the history has room for so many of its largest commit: a wrong load, a second
/// one that tries to put it right, and the undo.
const LARGE_COMMITS: u64 = 3;
/// A history that is full drops this fraction of itself at once, so that most commits drop nothing.
const SPARE_FRACTION: u64 = 4096;
const HOUR: u64 = 3600 * Time::SECOND;
/// How long the log keeps a change where no history is kept. Replicas still need it for a while.
const LOG_LIFE_WITHOUT_HISTORY: u64 = HOUR;
const UNDO_ROOM_LIFE: u64 = HOUR;

impl Span {
    /// The most bytes that the history may hold.
    pub fn room(&self) -> u64 {
        self.retention.limit.saturating_add(LARGE_COMMITS.saturating_mul(self.largest_commit))
    }

    /// Whether any entry should be dropped.
    pub fn is_overdue(&self, now: Time) -> bool {
        self.must_drop(now, self.room())
    }

    fn must_drop(&self, now: Time, room: u64) -> bool {
        let has_expired = self.first_arrival.0.saturating_add(self.life()) <= now.0;
        !self.is_empty() && (has_expired || self.start.is_none() || self.bytes > room)
    }

    fn life(&self) -> u64 {
        u64::from(self.retention.keep.0) * Time::SECOND
    }

    /// What the log may hold at the time `now`.
    pub fn log_bounds(&self, now: Time) -> Bounds {
        let life = if self.life() == 0 { LOG_LIFE_WITHOUT_HISTORY } else { self.life() };
        let oldest = Time(now.0.saturating_sub(life));
        Bounds {
            extra_bytes: if now.0 < self.undo_room.until { self.undo_room.bytes } else { 0 },
            oldest: if oldest < self.began { Time::default() } else { oldest },
            most_expired: SLICE,
        }
    }

    /// Lets the log grow by the size of an undo, for as long as replicas may need to fetch it.
    pub fn make_undo_room(&mut self, bytes: u64, now: Time) {
        let bytes = self.log_bounds(now).extra_bytes + bytes;
        self.undo_room = UndoRoom { bytes, until: now.0 + UNDO_ROOM_LIFE };
    }
}

/// Drops the oldest entries while they are too old or too many, in a transaction that has `added`
/// so many.
pub(super) fn trim(span: &mut Span, writer: &mut Writer, now: Time, added: u64) -> Result<()> {
    if !span.is_overdue(now) {
        return Ok(());
    }
    let room = span.room() - span.room() / SPARE_FRACTION;
    let mut dropped = 0;
    while dropped < SLICE + 2 * added && span.must_drop(now, room) {
        drop_first(span, writer)?;
        dropped += 1;
    }
    if span.is_empty() {
        span.largest_commit = 0;
    }
    Ok(())
}

fn drop_first(span: &mut Span, writer: &mut Writer) -> Result<()> {
    let number = span.first;
    let (entry, size) = first(span, writer)?;
    span.bytes = span.bytes.saturating_sub(size);
    if number < span.tail_start() {
        writer.delete(&HISTORY, &number.key())?;
    } else {
        span.tail.pop_front();
    }
    span.first = number.next();
    span.start = entry.ends_commit.then(|| entry.date.into());
    let block = BlockNumber::of(number);
    if block != BlockNumber::of(span.first) {
        writer.delete(&HISTORY_INDEX, &block.key())?;
    }
    if entry.ends_commit && !span.is_empty() {
        span.first_arrival = Time(first(span, writer)?.0.arrival);
    }
    Ok(())
}

/// The oldest entry and its size.
fn first(span: &Span, writer: &mut Writer) -> Result<(Stored, u64)> {
    let value = match span.in_tail(span.first) {
        Some(value) => value,
        None => writer.get(&HISTORY, &span.first.key())?.ok_or_else(missing_entry)?,
    };
    Ok((message(value)?, value.len() as u64))
}

/// Drops every entry, so that the history starts at its head.
pub(crate) fn clear(span: &mut Span, writer: &mut Writer) -> Result<()> {
    writer.clear(&HISTORY)?;
    writer.clear(&HISTORY_INDEX)?;
    span.start = Some(span.head);
    span.first = span.end;
    span.tail.clear();
    span.bytes = 0;
    span.largest_commit = 0;
    Ok(())
}
