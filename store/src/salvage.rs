//! Saving what is sound in a damaged store.
//!
//! The file is searched page by page, so records are found even where the pages that lead to them
//! are lost. A record counts only if it passes its checksum. All are held in memory, to be sorted.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Write;
use std::path::Path;

use kreplica_dump::{Counters, Format, Patterns, Record, Timestamp, Writer};
use kreplica_iprop::{Kind, Name, merge_into};

use crate::counters::SalvagedCells;
use crate::lmdb::{Certainty, Remains};
use crate::row::{Row, is_sealed, seal_of};
use crate::sums::Sums;
use crate::tables::{self, SCHEMA};
use crate::{Error, Membership, Result, Retention, State, Store, file_path, kept};

/// What is left of a store.
pub struct Salvage {
    records: BTreeMap<Name, Found>,
    /// How many principals and policies the store counts, if that is known.
    expected: Option<u64>,
    sums: Option<Sums>,
    damage: Vec<String>,
    cells: SalvagedCells,
    /// The newest role, position and settings that were found.
    pub(crate) state: Option<(State, Certainty)>,
    /// How much history it kept, if that was found.
    pub(crate) retention: Option<Retention>,
    /// The entries of kept local state, as they are stored.
    pub(crate) kept: BTreeMap<Vec<u8>, Vec<u8>>,
}

struct Found {
    value: Vec<u8>,
    /// If two copies of a record are found, the one with the higher rank is saved.
    rank: (Certainty, Timestamp),
}

impl Salvage {
    /// Searches the store at `database_name`, which this process must not have open.
    pub fn of(database_name: &Path) -> Result<Self> {
        // A snapshot keeps writers from reusing pages during the search. If the store is too
        // damaged for a snapshot, it is too damaged for a writer as well.
        let mut pin = None;
        let snapshot = Store::open(database_name).and_then(|store| store.snapshot());
        let first_damage = match snapshot.and_then(|snapshot| pin.insert(snapshot).check()) {
            Ok(()) => None,
            Err(Error::Damaged(cause)) => Some(cause),
            Err(other) => return Err(other),
        };
        let mut salvage = Self::search(database_name)?;
        if let Some(cause) = first_damage.filter(|cause| !salvage.damage.contains(cause)) {
            salvage.damage.push(cause);
        }
        Ok(salvage)
    }

    /// Searches the file for sound entries. The caller must keep writers from reusing pages
    /// meanwhile.
    pub(crate) fn search(database_name: &Path) -> Result<Self> {
        let path = file_path(database_name, "");
        let remains = Remains::survey(File::open(&path).map_err(Error::file(&path))?, SCHEMA)?;
        let counted = |image: &crate::lmdb::Image| {
            Kind::ALL.into_iter().map(|kind| image.count(tables::of(kind))).sum()
        };
        let mut salvage = Self {
            records: BTreeMap::new(),
            expected: remains.image.as_ref().map(counted),
            sums: remains.image.as_ref().and_then(|image| Sums::read(image).ok().flatten()),
            damage: remains.damage.clone(),
            cells: SalvagedCells::read(&file_path(database_name, "-counters")),
            state: remains
                .image
                .as_ref()
                .and_then(|image| State::read(image).ok())
                .map(|state| (state, Certainty::Current)),
            retention: None,
            kept: BTreeMap::new(),
        };
        let mut states = Vec::new();
        let mut membership = None;
        remains.scan(|key, value, certainty| {
            let is_wanted = certainty != Certainty::Outdated || key == State::KEY;
            if !is_wanted || !is_sealed(key, value) {
                // Most of what a search of a broken page offers is no entry at all.
            } else if key == State::KEY
                && let Ok(state) = State::decode(value)
            {
                states.push((state, certainty));
            } else if let Some(found) = Membership::salvage(key, value) {
                membership = Some(found);
            } else if let Some(retention) = Retention::salvage(key, value) {
                salvage.retention = Some(retention);
            } else if let Some(record) = decode(key, value) {
                salvage.add(&record, value, certainty);
            } else if kept::is_key(key) && certainty == Certainty::Current {
                salvage.kept.insert(key.to_vec(), value.to_vec());
            }
            Ok(())
        })?;
        let newest = states.into_iter().max_by_key(|(state, certainty)| {
            let head = state.history.head;
            (*certainty == Certainty::Current, head.seconds, head.microseconds, head.serial)
        });
        let newest = newest.map(|(state, certainty)| (State { membership, ..state }, certainty));
        salvage.state = salvage.state.or(newest);
        // If every record is accounted for, the doubtful ones are leftovers.
        let is_current = |found: &Found| found.rank.0 == Certainty::Current;
        let current = salvage.records.values().filter(|found| is_current(found)).count();
        if salvage.expected == Some(current as u64) {
            salvage.records.retain(|_, found| is_current(found));
        }
        Ok(salvage)
    }

    /// What is wrong with the store. A damaged record is named, and a lost page by its span.
    pub fn damage(&self) -> &[String] {
        &self.damage
    }

    /// Whether the records that were found add up to the sums that the store has for them. `None`
    /// if it has none. If they are as many as expected and do not, some are old copies.
    pub fn match_sums(&self) -> Option<bool> {
        let mut found = Sums::default();
        for (name, record) in &self.records {
            found.replace(name.kind(), None, Some(seal_of(&record.value)));
        }
        self.sums.map(|expected| expected == found)
    }

    /// How many principals and policies were found sound.
    pub fn found(&self) -> u64 {
        self.records.len() as u64
    }

    /// How many the store should have, if that is known.
    pub fn expected(&self) -> Option<u64> {
        self.expected
    }

    /// The records that are sound, but may have been changed or deleted since they were written.
    pub fn doubtful(&self) -> impl Iterator<Item = &Name> {
        let doubtful = self.records.iter().filter(|(_, found)| found.rank.0 == Certainty::Doubtful);
        doubtful.map(|(name, _)| name)
    }

    /// Writes the sound records as a dump, and gives back the output.
    pub fn write_dump<W: Write>(
        mut self,
        output: W,
        format: Format,
        patterns: &Patterns,
    ) -> Result<W> {
        let mut writer = Writer::new(output, format);
        self.for_each(|record| match record {
            Record::Principal(principal) if !patterns.matches(&principal.name) => Ok(()),
            Record::Policy(_) if !patterns.is_empty() => Ok(()),
            _ => writer.write(record).map_err(Error::Output),
        })?;
        writer.finish().map_err(Error::Output)
    }

    /// Lends each record, with its local state, to `visit`. It can be done once.
    pub(crate) fn for_each(&mut self, mut visit: impl FnMut(&Record) -> Result<()>) -> Result<()> {
        for (name, found) in std::mem::take(&mut self.records) {
            let row = Row::decode(name.as_bytes(), &found.value)?;
            let counters = self.cells.claim(name.as_bytes(), &row.header);
            let mut record = name.blank_record();
            merge_into(&mut record, row.body, counters, row.tagged).map_err(Error::damaged)?;
            visit(&record)?;
        }
        Ok(())
    }

    /// After [`Self::for_each`], the counters of the records that were not found.
    pub(crate) fn unclaimed_counters(&self) -> impl Iterator<Item = (u32, Counters)> {
        self.cells.unclaimed()
    }

    fn add(&mut self, record: &Record, value: &[u8], certainty: Certainty) {
        let modified = match record {
            Record::Principal(principal) => principal.last_modification().map(|(time, _)| time),
            Record::Policy(_) => None,
        };
        let rank = (certainty, modified.unwrap_or_default());
        let name = Name::of(record);
        if self.records.get(&name).is_none_or(|earlier| earlier.rank < rank) {
            self.records.insert(name, Found { value: value.to_vec(), rank });
        }
    }
}

/// An entry does not say which table it is from, but only one kind of record fits its bytes.
fn decode(key: &[u8], value: &[u8]) -> Option<Record> {
    let row = Row::decode(key, value).ok()?;
    Kind::ALL.into_iter().find_map(|kind| {
        let mut record = Name::parse(kind, key).ok()?.blank_record();
        merge_into(&mut record, row.body, Counters::default(), row.tagged).ok()?;
        Some(record)
    })
}
