//! The realm at one moment: a snapshot's records, merged with the changes after it.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::mem;

use kreplica_dump::{Format, Position, Principal, Reader, Record, TlData};
use kreplica_iprop::{Change, Kind, LocalState, Name, merge_into};
use kreplica_store::{Error, Records, Result};

use super::fold::{Folded, Sorted};

/// The records of a backup at one moment, to be loaded.
///
/// Local state is the snapshot's, because commits carry none.
pub struct Realm {
    position: Position,
    lockout_mode: String,
    snapshot: Reader<'static>,
    /// The snapshot's next record, if `stage` says so.
    old: Record,
    stage: Stage,
    changes: Sorted,
    next_change: Option<Folded>,
    /// The record that was lent last.
    lent: Record,
    master_key_versions: BTreeMap<u16, u64>,
    /// Why the snapshot could not be read to its end.
    pub(super) damage: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    ToRead,
    Held,
    Ended,
}

impl Realm {
    /// The position that these records are at.
    pub fn position(&self) -> Position {
        self.position
    }

    /// How much of lockout the realm shared when this history last saw it.
    pub fn lockout_mode(&self) -> &str {
        &self.lockout_mode
    }

    /// How many of the principals so far have their keys under each version of the master key.
    pub fn master_key_versions(&self) -> &BTreeMap<u16, u64> {
        &self.master_key_versions
    }

    pub(super) fn new(
        position: Position,
        lockout_mode: String,
        snapshot: Reader<'static>,
        changes: Sorted,
    ) -> Self {
        Self {
            position,
            lockout_mode,
            snapshot,
            old: Record::Principal(Principal::default()),
            stage: Stage::ToRead,
            changes,
            next_change: None,
            lent: Record::Principal(Principal::default()),
            master_key_versions: BTreeMap::new(),
            damage: None,
        }
    }

    /// Puts the next record in `lent`. False at the end.
    fn advance(&mut self) -> Result<bool> {
        loop {
            self.refill()?;
            let order = match (self.stage, &self.next_change) {
                (Stage::Held, Some(next)) => {
                    let name = next.change.name();
                    key(&self.old).cmp(&(name.kind(), name.as_bytes()))
                }
                (Stage::Held, None) => Ordering::Less,
                (_, Some(_)) => Ordering::Greater,
                (_, None) => return Ok(false),
            };
            if order.is_le() {
                self.stage = Stage::ToRead;
            }
            match self.next_change.take_if(|_| order.is_ge()) {
                None => mem::swap(&mut self.lent, &mut self.old),
                Some(Folded { change: Change::Delete(_), .. }) => continue,
                Some(Folded { change: Change::Put(new), was_deleted }) => {
                    let mut local = LocalState::default();
                    if order.is_eq() && !was_deleted {
                        local.assign(&self.old);
                    }
                    self.lent = Name::blank_record(new.name().clone());
                    merge_into(&mut self.lent, new.body(), local.counters, &local.tagged)
                        .map_err(Error::Unfit)?;
                }
            }
            return Ok(true);
        }
    }

    fn refill(&mut self) -> Result<()> {
        if self.next_change.is_none() {
            self.next_change = self.changes.take_next().map_err(Error::Io)?;
        }
        if self.stage == Stage::ToRead {
            let next = self.snapshot.next_record();
            self.stage = match next.inspect_err(|error| self.damage = Some(error.cause().into()))? {
                Some(record) => {
                    mem::swap(record, &mut self.old);
                    Stage::Held
                }
                None => Stage::Ended,
            };
        }
        Ok(())
    }
}

impl Records for Realm {
    fn source(&self) -> &str {
        self.snapshot.file()
    }

    fn format(&self) -> Format {
        Format::V7
    }

    fn line(&self) -> u64 {
        self.snapshot.line()
    }

    fn next_record(&mut self) -> Result<Option<&Record>> {
        if !self.advance()? {
            return Ok(None);
        }
        if let Record::Principal(principal) = &self.lent
            && !principal.keys.is_empty()
        {
            *self.master_key_versions.entry(master_key_version(principal)).or_default() += 1;
        }
        Ok(Some(&self.lent))
    }
}

/// What records are sorted by.
fn key(record: &Record) -> (Kind, &[u8]) {
    match record {
        Record::Principal(principal) => (Kind::Principal, principal.name.as_bytes()),
        Record::Policy(policy) => (Kind::Policy, policy.name.as_bytes()),
    }
}

/// A principal that names no version is from before the master key was first changed.
fn master_key_version(principal: &Principal) -> u16 {
    let bytes = principal.tl(TlData::MASTER_KEY_VERSION).and_then(|bytes| bytes.try_into().ok());
    bytes.map_or(1, u16::from_le_bytes).max(1)
}
