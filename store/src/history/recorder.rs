//! Adds one transaction's entries to the history.

use kreplica_dump::{Counters, Position, Serial};
use kreplica_iprop::{Change, History, Name, Origin, Time, Update};

use super::entry::{EntryNumber, Stored, StoredReplacement};
use super::index::BlockNumber;
use super::retention;
use super::span::Span;
use crate::date::Date;
use crate::lmdb::{Place, Writer};
use crate::row::{Row, counter_words, sealed};
use crate::tables::{HISTORY, HISTORY_INDEX};
use crate::{Error, Result, State, log};

/// LMDB gives a larger value a page of its own.
const TAIL_BYTES: usize = 1900;

pub(crate) struct Recorder {
    pub span: Span,
    original: Span,
    now: Time,
    /// False in the commit that gives a store its first data, which replaces nothing.
    had_data: bool,
    /// What the change under way has replaced, until [`Self::date`] is told its position.
    undated: Option<StoredReplacement>,
    /// The latest entry. It is held back until it is known whether it ends its commit.
    pending: Option<Stored>,
    commit_bytes: u64,
}

/// A record that is being replaced or removed.
pub(crate) enum Old<'a> {
    Absent,
    Row(&'a Row<'a>, Counters),
    Unknown,
}

impl Recorder {
    /// Begins where the history ends, and first adds the changes that it lacks.
    pub fn begin(writer: &mut Writer, state: &State) -> Result<Self> {
        let span = Span::read(&writer.base, state.history.head)?;
        let mut recorder = Self {
            original: span.clone(),
            span,
            now: Time::now(),
            had_data: state.has_data(),
            undated: None,
            pending: None,
            commit_bytes: 0,
        };
        if recorder.span.head.position != state.history.head {
            recorder.catch_up(writer, state.history)?;
        }
        Ok(recorder)
    }

    /// Whether entries are being kept, so that it is worth finding what a change replaces.
    pub fn is_on(&self) -> bool {
        self.had_data && self.span.retention.keep.0 > 0
    }

    /// Notes what a change replaces. [`Self::date`] or [`Self::take_noted`] must follow.
    pub fn note(&mut self, name: &Name, old: Old<'_>, is_deletion: bool) {
        if !self.is_on() {
            return;
        }
        let mut replaced = StoredReplacement::new(name, is_deletion);
        match old {
            Old::Absent => {}
            Old::Unknown => replaced.is_unknown = true,
            Old::Row(row, counters) => {
                replaced.body = Some(row.body.to_vec());
                replaced.counters = counter_words(counters).into();
                replaced.tagged = row.tagged.to_vec();
            }
        }
        self.undated = Some(replaced);
    }

    /// Makes an entry of what was just noted, if anything was.
    pub fn date(
        &mut self,
        writer: &mut Writer,
        position: Position,
        origin: Option<&Origin>,
    ) -> Result<()> {
        let noted = self.take_noted();
        self.add(writer, noted, position, origin)
    }

    /// Takes what was just noted, for a caller that will [`add`](Self::add) it later.
    pub fn take_noted(&mut self) -> Option<StoredReplacement> {
        self.undated.take()
    }

    /// Makes an entry of what a change has replaced, if anything was noted of it.
    pub fn add(
        &mut self,
        writer: &mut Writer,
        noted: Option<StoredReplacement>,
        position: Position,
        origin: Option<&Origin>,
    ) -> Result<()> {
        let Some(change) = noted else { return Ok(()) };
        let entry = self.entry(position, origin, Some(change));
        self.pending.replace(entry).map_or(Ok(()), |earlier| self.append(writer, &earlier))
    }

    /// Ends a commit, after which the store is at `position`. A replica's transaction may hold
    /// several of its upstream's commits.
    pub fn end_commit(
        &mut self,
        writer: &mut Writer,
        position: Position,
        origin: Option<&Origin>,
    ) -> Result<()> {
        let last = self.pending.take();
        if last.is_none() && position == self.span.head.position {
            return Ok(());
        }
        let date = self.date_of(position);
        if self.is_on() {
            let last = last.unwrap_or_else(|| self.entry(position, origin, None));
            self.append(writer, &Stored { date: date.into(), ends_commit: true, ..last })?;
            let bytes = std::mem::take(&mut self.commit_bytes);
            self.span.largest_commit = self.span.largest_commit.max(bytes);
            self.span.head = date;
            return Ok(());
        }
        self.span.head = date;
        retention::clear(&mut self.span, writer)
    }

    /// Notes that records have changed at `position` with no entries kept.
    pub fn skip(&mut self, writer: &mut Writer, position: Position) -> Result<()> {
        self.span.head = self.date_of(position);
        retention::clear(&mut self.span, writer)
    }

    /// Drops the entries that have expired, and stores the span.
    pub fn finish(mut self, writer: &mut Writer) -> Result<()> {
        let added = self.span.end.0 - self.original.end.0;
        retention::trim(&mut self.span, writer, self.now, added)?;
        if self.span == self.original { Ok(()) } else { self.span.write(writer) }
    }

    /// A repair leaves the position as it is, and a resync can take it back in time.
    fn date_of(&self, position: Position) -> Date {
        let date = Date::of(position);
        let last = self.span.head;
        let is_next =
            last.position.serial < position.serial && date.time >= Time::of(last.position);
        if is_next || date.time > last.time { date } else { Date { position, time: self.now } }
    }

    fn entry(
        &self,
        position: Position,
        origin: Option<&Origin>,
        change: Option<StoredReplacement>,
    ) -> Stored {
        Stored {
            date: self.date_of(position).into(),
            arrival: self.now.0,
            ends_commit: false,
            origin: origin.map(Into::into),
            change,
        }
    }

    fn append(&mut self, writer: &mut Writer, entry: &Stored) -> Result<()> {
        let span = &mut self.span;
        let number = span.end;
        let value = sealed(&number.key(), entry);
        if span.is_empty() {
            span.first_arrival = self.now;
        }
        span.end = number.next();
        span.bytes += value.len() as u64;
        self.commit_bytes += value.len() as u64;
        span.tail.push_back(value);
        if span.tail.iter().map(Vec::len).sum::<usize>() > TAIL_BYTES {
            for (number, value) in (span.tail_start().0..).zip(span.tail.drain(..)) {
                writer.put(&HISTORY, &EntryNumber(number).key(), &value, Place::Last)?;
            }
        }
        span.open_block.add(entry);
        let block = BlockNumber::of(number);
        if block != BlockNumber::of(span.end) {
            let value = sealed(&block.key(), &std::mem::take(&mut span.open_block));
            writer.put(&HISTORY_INDEX, &block.key(), &value, Place::Last)?;
        }
        Ok(())
    }

    /// A program of version 0.1.0 logs its changes, and keeps no history. The log shows which
    /// records it changed, so the history stays true for all the others.
    fn catch_up(&mut self, writer: &mut Writer, log: History) -> Result<()> {
        let base = writer.base.clone();
        let reached = self.span.head.position;
        let logged = log::read(&base, reached.serial)?.and_then(|(entry, _)| entry.position);
        if !self.is_on() || log.check(reached, logged.map(Position::from)).is_err() {
            return self.skip(writer, log.head);
        }
        for serial in reached.serial.0..log.head.serial.0 {
            let (entry, _) =
                log::read(&base, Serial(serial + 1))?.ok_or_else(log::missing_entry)?;
            let update = Update::try_from(entry).map_err(Error::damaged)?;
            let is_deletion = matches!(update.change, Change::Delete(_));
            self.note(update.change.name(), Old::Unknown, is_deletion);
            self.date(writer, update.position, None)?;
            if update.ends_commit {
                self.end_commit(writer, update.position, None)?;
            }
        }
        self.end_commit(writer, log.head, None)
    }
}
