//! Reading the history: finding a moment, and the records that have changed since.

use std::borrow::Cow;
use std::collections::BTreeSet;

use kreplica_dump::{Position, Record};
use kreplica_iprop::{Act, Name, Origin, Time, When};

use crate::date::Date;
use crate::history::entry::{Before, Entry, EntryNumber, Stored, missing_entry};
use crate::history::index::{Block, BlockNumber, checksum};
use crate::history::span::{Retention, Span};
use crate::row::message;
use crate::tables::HISTORY_INDEX;
use crate::{Error, Result, Snapshot};

/// The most memory that [`Timeline::since`] takes for names, which also limits how far it reads.
const MAX_SINCE_BYTES: usize = 16 << 20;

/// A snapshot, with the history that leads up to it.
pub struct Timeline {
    snapshot: Snapshot,
    span: Span,
}

/// The state of the store after one of its commits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Moment {
    /// That commit.
    pub date: Date,
    /// The first entry after it.
    pub next: EntryNumber,
}

/// The changes after some position.
pub struct Since {
    /// The records that were changed, added or removed.
    pub names: BTreeSet<Name>,
    /// Whether any came with a resync, and so never were in the log.
    pub has_resync: bool,
}

/// Entries of the history, by the name of their record and then in order.
pub struct Changes {
    entries: Vec<(Name, EntryNumber)>,
    /// Those that do not have the record that they replaced.
    pub(crate) unknown: BTreeSet<EntryNumber>,
}

impl Timeline {
    /// `None` if the history does not reach the snapshot's position.
    pub fn of(snapshot: Snapshot) -> Result<Option<Self>> {
        let head = snapshot.state().history.head;
        let span = Span::read(snapshot.image(), head)?;
        Ok((span.head.position == head).then_some(Self { snapshot, span }))
    }

    /// The store as it is at the end of this history.
    pub fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    /// How much history is kept.
    pub fn retention(&self) -> Retention {
        self.span.retention
    }

    /// The size of the entries.
    pub fn bytes(&self) -> u64 {
        self.span.bytes
    }

    /// The present.
    pub fn head(&self) -> Moment {
        Moment { date: self.span.head, next: self.span.end }
    }

    /// The oldest moment that is retained.
    pub fn oldest(&self) -> Result<Moment> {
        if let Some(date) = self.span.start {
            return Ok(Moment { date, next: self.span.first });
        }
        for number in (self.span.first.0..self.span.end.0).map(EntryNumber) {
            if let Some(moment) = self.moment_ending_at(number)? {
                return Ok(moment);
            }
        }
        Err(missing_entry())
    }

    /// The state after the last whole commit at or before `when`.
    ///
    /// The search goes back from the present, because serials and clocks can both be set back.
    pub fn moment(&self, when: When) -> Result<Moment> {
        let head = self.head().date;
        if matches!(when, When::Serial(serial) if serial > head.position.serial) {
            return Err(Error::NotReached { when, head });
        }
        for block in self.blocks_from(self.span.first).rev() {
            if !self.block(block)?.reaches(when) {
                continue;
            }
            for number in block.entries().rev().map(EntryNumber).filter(|&it| self.has(it)) {
                let moment = self.moment_ending_at(number)?;
                if let Some(moment) = moment.filter(|moment| moment.date.is_within(when)) {
                    return Ok(moment);
                }
            }
        }
        let oldest = self.oldest()?;
        if oldest.date.is_within(when) {
            return Ok(oldest);
        }
        Err(Error::NotRetained { when, oldest: oldest.date })
    }

    /// The numbers of the entries after a moment, in order.
    pub fn entries_after(&self, moment: Moment) -> impl Iterator<Item = EntryNumber> + use<> {
        (moment.next.0..self.span.end.0).map(EntryNumber)
    }

    /// One entry.
    pub fn entry(&self, number: EntryNumber) -> Result<Entry> {
        self.stored(number)?.into_entry()
    }

    /// The first entry of the commit that an entry is part of. A commit's entries share one time.
    pub fn start_of_commit(&self, number: EntryNumber) -> Result<EntryNumber> {
        let time = |number| Ok::<_, Error>(Date::from(self.stored(number)?.date).time);
        let own_time = time(number)?;
        let mut range = self.span.first.0..number.0;
        while !range.is_empty() {
            let middle = range.start.midpoint(range.end);
            if time(EntryNumber(middle))? == own_time {
                range.end = middle;
            } else {
                range.start = middle + 1;
            }
        }
        Ok(EntryNumber(range.end))
    }

    /// The record that an entry replaced. It is an error if that is not known.
    pub fn before(&self, number: EntryNumber) -> Result<Option<Record>> {
        let entry = self.entry(number)?;
        let change = entry.change.ok_or_else(missing_entry)?;
        match change.before {
            Before::Absent => Ok(None),
            Before::Record(record) => Ok(Some(*record)),
            Before::Unknown => Err(Error::NotRecorded { name: change.name, date: entry.date }),
        }
    }

    /// The changes to all records after a moment. Their names are held in memory.
    pub fn changes_after(&self, moment: Moment) -> Result<Changes> {
        self.collect(self.entries_after(moment), |_| true)
    }

    /// The changes to some records after a moment.
    pub fn changes_to(&self, names: &BTreeSet<Name>, after: Moment) -> Result<Changes> {
        let mut wanted: Vec<_> = names.iter().map(|name| checksum(name.as_bytes())).collect();
        wanted.sort_unstable();
        let mut candidates = Vec::new();
        for block in self.blocks_from(after.next) {
            candidates.extend(self.block(block)?.candidates(block, &wanted));
        }
        let candidates = candidates.into_iter().filter(|&number| number >= after.next);
        self.collect(candidates, |name| names.contains(name))
    }

    /// What has happened since the store first came to `position`. `None` if the history does not
    /// reach back to that, or the changes are too many to hold.
    ///
    /// A repair or a resync can commit again at one position, and a replica may lack those changes.
    pub fn since(&self, position: Position) -> Result<Option<Since>> {
        let mut since = Since { names: BTreeSet::new(), has_resync: false };
        let mut has_reached = false;
        // The entries that were passed since the last commit at `position`, going back.
        let mut passed = Since { names: BTreeSet::new(), has_resync: false };
        let mut bytes = 0;
        for number in (self.span.first.0..self.span.end.0).rev() {
            let entry = self.stored(EntryNumber(number))?;
            let date = Date::from(entry.date);
            if entry.ends_commit && date.position == position {
                since.take_over(&mut passed);
                has_reached = true;
            } else if has_reached && date.position != position {
                return Ok(Some(since));
            } else if date.time < Time::of(position) || bytes > MAX_SINCE_BYTES {
                return Ok(None);
            }
            let origin = entry.origin.map(Origin::try_from).and_then(Result::ok);
            passed.has_resync |= origin.is_some_and(|origin| origin.act == Act::Resync);
            bytes += size_of::<Name>();
            if let Some(change) = entry.change {
                bytes += change.name.len();
                passed.names.insert(change.name()?);
            }
        }
        if self.span.start.is_some_and(|start| start.position == position) {
            since.take_over(&mut passed);
            has_reached = true;
        }
        Ok(has_reached.then_some(since))
    }

    fn collect(
        &self,
        numbers: impl Iterator<Item = EntryNumber>,
        is_wanted: impl Fn(&Name) -> bool,
    ) -> Result<Changes> {
        let mut changes = Changes { entries: Vec::new(), unknown: BTreeSet::new() };
        for number in numbers {
            let Some(change) = self.stored(number)?.change else { continue };
            let name = change.name()?;
            if is_wanted(&name) {
                changes.entries.push((name, number));
                changes.unknown.extend(change.is_unknown.then_some(number));
            }
        }
        changes.entries.sort_unstable();
        Ok(changes)
    }

    fn moment_ending_at(&self, number: EntryNumber) -> Result<Option<Moment>> {
        let entry = self.stored(number)?;
        Ok(entry.ends_commit.then(|| Moment { date: entry.date.into(), next: number.next() }))
    }

    fn has(&self, number: EntryNumber) -> bool {
        (self.span.first..self.span.end).contains(&number)
    }

    fn stored(&self, number: EntryNumber) -> Result<Stored> {
        self.span
            .in_tail(number)
            .map_or_else(|| Stored::read(self.snapshot.image(), number), message)
    }

    fn blocks_from(&self, first: EntryNumber) -> impl DoubleEndedIterator<Item = BlockNumber> {
        (BlockNumber::of(first).0..=BlockNumber::of(self.span.end).0).map(BlockNumber)
    }

    fn block(&self, number: BlockNumber) -> Result<Cow<'_, Block>> {
        if number == BlockNumber::of(self.span.end) {
            return Ok(Cow::Borrowed(&self.span.open_block));
        }
        let block = self.snapshot.image().get(&HISTORY_INDEX, &number.key(), message)?;
        block.map(Cow::Owned).ok_or_else(missing_entry)
    }
}

impl Since {
    fn take_over(&mut self, other: &mut Self) {
        self.names.append(&mut other.names);
        self.has_resync |= other.has_resync;
    }
}

impl Changes {
    /// Each record's first change, in the order of a dump.
    pub fn firsts(&self) -> impl Iterator<Item = (&Name, EntryNumber)> {
        self.entries
            .chunk_by(|left, right| left.0 == right.0)
            .map(|of_one| (&of_one[0].0, of_one[0].1))
    }

    /// One record's changes, in order.
    pub fn of(&self, name: &Name) -> impl DoubleEndedIterator<Item = EntryNumber> + use<'_> {
        let start = self.entries.partition_point(|(other, _)| other < name);
        let length = self.entries[start..].partition_point(|(other, _)| other == name);
        self.entries[start..start + length].iter().map(|&(_, number)| number)
    }

    /// A record's first change that has the number `from` or a later one.
    pub fn first_from(&self, name: &Name, from: EntryNumber) -> Option<EntryNumber> {
        let index = self.entries.partition_point(|(other, number)| (other, *number) < (name, from));
        self.entries.get(index).filter(|(other, _)| other == name).map(|&(_, number)| number)
    }

    /// All the changes, in the order in which they were made.
    pub fn in_order(&self) -> Vec<EntryNumber> {
        let mut numbers: Vec<_> = self.entries.iter().map(|&(_, number)| number).collect();
        numbers.sort_unstable();
        numbers
    }
}
