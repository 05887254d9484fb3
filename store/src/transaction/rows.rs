//! Writing one record's row, with its local state, its sum and what the history keeps of it.

use kreplica_dump::{Counters, Record};
use kreplica_iprop::{Kind, LocalState, Name, Replicated};

use super::{Author, Outcome, Transaction};
use crate::counters::Scan;
use crate::files::Files;
use crate::history::recorder::Old;
use crate::lmdb::Place;
use crate::row::{Row, RowHeader, seal_of};
use crate::stored_row::{require_fit, stored};
use crate::{Error, Overwrite, Result, tables};

pub(super) struct Written {
    pub outcome: Outcome,
    pub slot: u32,
    pub removes_value: bool,
}

impl Transaction<'_> {
    /// Adds or replaces a row, and does not log that.
    pub(super) fn write(
        &mut self,
        replicated: &Replicated,
        local: &LocalState,
        overwrite: Overwrite,
        place: Place,
    ) -> Result<Written> {
        let kind = replicated.name().kind();
        let name = replicated.name().as_bytes();
        require_fit(replicated.name())?;
        let returning = self.returning_state(replicated)?;
        let (local, overwrite) = match &returning {
            Some(kept) if overwrite == Overwrite::NOTHING => (kept, Overwrite::ALL),
            _ => (local, overwrite),
        };
        let old_value = match place {
            Place::Anywhere => stored(&mut self.writer, kind, name)?,
            Place::Last => None,
        };
        let old_seal = old_value.map(seal_of);
        let old = old_value.map(|value| Row::decode(name, value)).transpose()?;
        let old_tagged = old.as_ref().map_or(&[][..], |old| old.tagged);
        let tagged = if overwrite.tagged { &local.tagged } else { old_tagged };
        let header = match &old {
            Some(old) if kind == Kind::Principal && overwrite.touches_counters() => {
                let current = self.counters.get(&self.files.counters, name, &old.header)?;
                match overwrite.counters(current.counters, local.counters) {
                    same if same == current.counters => old.header,
                    baseline => {
                        let generation = current.generation.saturating_add(1);
                        RowHeader { generation, baseline, ..old.header }
                    }
                }
            }
            Some(old) => old.header,
            None => {
                let slot = self.state.next_slot;
                self.state.next_slot = slot.checked_add(1).ok_or(Error::OutOfSlots)?;
                let baseline = overwrite.counters(Counters::default(), local.counters);
                RowHeader { slot, generation: 0, baseline }
            }
        };
        let outcome = match &old {
            None => Outcome::Added,
            Some(old) if old.body != replicated.body() => Outcome::Changed,
            Some(old) if old.header != header || old.tagged != tagged => Outcome::ChangedLocally,
            Some(_) => {
                return Ok(Written {
                    outcome: Outcome::Unchanged,
                    slot: header.slot,
                    removes_value: false,
                });
            }
        };
        if self.history.is_on() && outcome != Outcome::ChangedLocally {
            let old = match &old {
                Some(old) => {
                    Old::Row(old, logins(&mut self.counters, &self.files, replicated.name(), old)?)
                }
                None => Old::Absent,
            };
            self.history.note(replicated.name(), old, false);
        }
        let replaced = old.filter(|_| outcome == Outcome::Changed);
        let removes_value = replaced
            .as_ref()
            .map_or(Ok(false), |old| replicated.removes_value_of(old.body))
            .map_err(Error::damaged)?;
        Row { header, tagged, body: replicated.body() }.encode(name, &mut self.value);
        if let Some(old) = replaced
            && (kind, self.author) == (Kind::Principal, Author::Upstream)
            && self.counters.get(&self.files.counters, name, &header)?.counters.fail_auth_count > 0
        {
            let old =
                Replicated::decode(replicated.name().clone(), old.body).map_err(Error::damaged)?;
            self.kept.note_change(&mut self.writer, &old, replicated)?;
        }
        self.writer.put(tables::of(kind), name, &self.value, place)?;
        if let Some(sums) = &mut self.sums {
            sums.replace(kind, old_seal, Some(seal_of(&self.value)));
        }
        Ok(Written { outcome, slot: header.slot, removes_value })
    }

    /// The local state that was kept for a principal that now returns.
    fn returning_state(&mut self, arriving: &Replicated) -> Result<Option<LocalState>> {
        if arriving.name().kind() != Kind::Principal {
            return Ok(None);
        }
        let Some(kept) = self.kept.take(&mut self.writer, arriving)? else { return Ok(None) };
        // Failures that have been counted since are never lowered.
        let present = self.get(arriving.name())?.and_then(Record::into_principal);
        let count = kept.counters.fail_auth_count;
        Ok(present.is_none_or(|it| it.counters.fail_auth_count < count).then_some(kept))
    }

    /// Removes a row, and does not log that.
    pub(super) fn remove(&mut self, name: &Name) -> Result<bool> {
        let kind = name.kind();
        match stored(&mut self.writer, kind, name.as_bytes()) {
            Ok(None) => return Ok(false),
            Ok(Some(value)) => {
                if let Some(sums) = &mut self.sums {
                    sums.replace(kind, Some(seal_of(value)), None);
                }
                let row = Row::decode(name.as_bytes(), value)?;
                let counters = logins(&mut self.counters, &self.files, name, &row)?;
                self.history.note(name, Old::Row(&row, counters), true);
                if (self.author == Author::Upstream || self.state.membership.is_some())
                    && let Record::Principal(principal) = self.files.record(name, value)?
                {
                    self.kept.add_removed(&mut self.writer, principal)?;
                }
            }
            // An administrator may delete a record that fails its checksum. The deletion proves
            // the pages around it, and fails if the damage is to those.
            Err(Error::Damaged(_)) if self.author == Author::Local => {
                self.sums = None;
                self.history.note(name, Old::Unknown, true);
            }
            Err(error) => return Err(error),
        }
        self.writer.delete(tables::of(kind), name.as_bytes())
    }
}

/// A stored record's counters. A policy has none.
fn logins(scan: &mut Scan, files: &Files, name: &Name, row: &Row<'_>) -> Result<Counters> {
    Ok(match name.kind() {
        Kind::Principal => scan.get(&files.counters, name.as_bytes(), &row.header)?.counters,
        Kind::Policy => Counters::default(),
    })
}
