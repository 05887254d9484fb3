//! The primary's decisions: what is confirmed, and who is in sync.

use std::collections::{BTreeMap, BTreeSet};

use kreplica_dump::Serial;

use crate::Record;
use crate::rules::{Rule, Rules};

/// A member that lacks at most so many changes is waited for, so that it can catch up under load.
const NEAR: u32 = 1000;

/// A member in office.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Primary<Id> {
    rules: Rules,
    /// The newest record of this epoch that is known to have been in etcd.
    record: Record<Id>,
    /// The members that swaps from `record` would add. Such a swap may land at any time.
    proposed: BTreeSet<Id>,
    /// The members outside the set that are being waited for.
    joining: BTreeSet<Id>,
    silent: BTreeSet<Id>,
    /// What each member has on disk.
    reached: BTreeMap<Id, Serial>,
    /// The head at the start of the epoch. An earlier primary may have confirmed all of it.
    inherited: Serial,
    head: Serial,
    confirmed: Option<Serial>,
}

impl<Id: Clone + Ord> Primary<Id> {
    pub(crate) fn new(record: Record<Id>, head: Serial, rules: Rules) -> Self {
        Self {
            rules,
            record,
            proposed: BTreeSet::new(),
            joining: BTreeSet::new(),
            silent: BTreeSet::new(),
            reached: BTreeMap::new(),
            inherited: head,
            head,
            confirmed: None,
        }
    }

    /// The record as this primary knows it.
    pub fn record(&self) -> &Record<Id> {
        &self.record
    }

    /// The other members without which no write is confirmed.
    pub fn waits_for(&self) -> impl Iterator<Item = &Id> {
        let added = self.proposed.union(&self.joining).filter(|&id| !self.is_in_set(id));
        let added = added.filter(|_| self.rules.has(Rule::WaitBeforeAdding));
        let is_kept = |id: &Id| self.rules.has(Rule::WaitUntilRemoved) || !self.silent.contains(id);
        let all = self.record.in_sync.iter().chain(added);
        all.filter(move |&id| *id != self.record.primary && is_kept(id))
    }

    /// The members that are waited for and do not answer.
    pub fn held_up_by(&self) -> impl Iterator<Item = &Id> {
        self.waits_for().filter(|&id| self.silent.contains(id))
    }

    /// The serial that a member has on disk, if it has said so in this epoch.
    pub fn reached(&self, member: &Id) -> Option<Serial> {
        self.reached.get(member).copied()
    }

    /// Takes note of a newer record of this epoch. Every swap from the older one has now failed or
    /// landed, so only the new set must be waited for.
    pub(crate) fn observe(&mut self, record: &Record<Id>) {
        if record.version > self.record.version {
            self.record = record.clone();
            self.proposed.clear();
            self.joining.retain(|id| !record.in_sync.contains(id));
        }
    }

    pub(crate) fn committed(&mut self, head: Serial) {
        self.head = self.head.max(head);
    }

    pub(crate) fn heard(&mut self, member: Id, serial: Serial) {
        self.committed(serial);
        self.silent.remove(&member);
        if !self.is_in_set(&member) && serial.0.saturating_add(NEAR) >= self.needed().0 {
            self.joining.insert(member.clone());
        }
        self.reached.insert(member, serial);
    }

    pub(crate) fn fell_silent(&mut self, member: Id) {
        self.joining.remove(&member);
        if self.is_in_set(&member) || self.proposed.contains(&member) {
            self.silent.insert(member);
        }
    }

    /// The serial that is confirmed, if it has risen.
    pub(crate) fn confirm(&mut self) -> Option<Serial> {
        let reached = self.waits_for().map(|id| self.reached(id));
        let by_members =
            if self.rules.has(Rule::WaitForTheWholeSet) { reached.min() } else { reached.max() };
        let confirmed = by_members.unwrap_or(Some(self.head));
        if confirmed <= self.confirmed {
            return None;
        }
        self.confirmed = confirmed;
        confirmed
    }

    /// The record that should replace the present one, if any should.
    pub(crate) fn review(&mut self, min_copies: usize) -> Option<Record<Id>> {
        let is_ready = |id: &&Id| self.reached(id).is_some_and(|serial| serial >= self.needed());
        let mut in_sync = self.record.in_sync.clone();
        in_sync.extend(self.joining.iter().filter(is_ready).cloned());
        // Removing only some of the silent members would let no write through, and would leave
        // fewer that can take over.
        if in_sync.difference(&self.silent).count() >= min_copies {
            in_sync.retain(|id| !self.silent.contains(id));
        }
        // A swap that changes nothing still ends the wait for one whose outcome is not known.
        if in_sync == self.record.in_sync && self.proposed.is_empty() {
            return None;
        }
        self.proposed.extend(in_sync.difference(&self.record.in_sync).cloned());
        let version = self.record.version.saturating_add(1);
        Some(Record { version, in_sync, ..self.record.clone() })
    }

    /// What a member must have in order to enter the set.
    fn needed(&self) -> Serial {
        let has_inherited = self.rules.has(Rule::AddOnlyWithInheritedWrites);
        self.confirmed.max(has_inherited.then_some(self.inherited)).unwrap_or_default()
    }

    fn is_in_set(&self, member: &Id) -> bool {
        self.record.in_sync.contains(member)
    }
}
