//! Work on the events of all accounts: after a change of mode, place or clock, and as they age.

use kreplica_dump::PrincipalName;
use kreplica_lockout::{Events, Mode, Origin, Sharing, Stamp};

use super::events_file::{BATCH, Cursor, Edit, EventsFile};
use crate::{Author, Error, Result, Snapshot, Store};

/// How long events that no longer count are kept, in microseconds. Until then they overrule older
/// events that arrive late.
const KEPT: i64 = 30 * 86_400 * 1_000_000;
/// How long events wait for a principal that has not arrived.
const KEPT_WITHOUT_PRINCIPAL: i64 = 3600 * 1_000_000;

impl Store {
    /// Sets the mode for this host and all below it. A native replica takes its upstream's instead.
    pub fn share_lockout(&self, mode: Mode) -> Result<()> {
        let state = self.state()?;
        if let (Some(upstream), None) = (state.role.upstream(), state.mit_position) {
            return Err(Error::NotTopmost(upstream.into()));
        }
        self.change_sharing(|sharing| {
            if sharing.mode == Mode::None && mode != Mode::None {
                sharing.since = sharing.to_realm(Stamp::local_now());
            }
            if sharing.origin == Origin::default() {
                // The daemon replaces this with the name in its certificate.
                sharing.origin = Origin("this-host".into());
            }
            sharing.mode = mode;
        })
    }

    /// Changes this host's mode, place or clock offset, and adjusts the stored events to match.
    pub fn change_sharing(&self, change: impl Fn(&mut Sharing)) -> Result<()> {
        let old = self.state()?.sharing;
        let mut new = old.clone();
        change(&mut new);
        if new == old {
            return Ok(());
        }
        if (old.mode, new.mode) == (Mode::Locks, Mode::Failures) {
            // Counts that were never meant to be added up could lock an account at once.
            self.visit_events(|snapshot, edit, name| {
                let events = edit.get(name)?;
                snapshot.change_account(edit, name, events, |view| view.reset())
            })?;
        }
        let mut transaction = self.begin(Author::Upkeep)?;
        change(&mut transaction.state.sharing);
        transaction.commit()?;
        if old.mode != Mode::None && new.origin != old.origin {
            self.revise_events(|_, _, events| Ok(new.restate(&old.origin, &events)))?;
        }
        if old.mode != Mode::None && new.clock_offset < old.clock_offset {
            self.revise_events(|_, _, events| {
                Ok(new.restamp(old.clock_offset, Stamp::local_now(), &events))
            })?;
        }
        Ok(())
    }

    /// On a replica of a stock primary, turns the unlocks that have come in records into events.
    pub fn announce_recorded_unlocks(&self) -> Result<()> {
        self.visit_events(|snapshot, edit, name| {
            let events = edit.get(name)?;
            snapshot.change_account(edit, name, events, |view| view.settled_counters())
        })
    }

    /// Drops the events of principals that are gone, and old ones that no longer count.
    pub fn forget_old_events(&self) -> Result<()> {
        self.revise_events(|snapshot, name, events| {
            let now = snapshot.state().sharing.to_realm(Stamp::local_now());
            let kept = match snapshot.principal(name)? {
                Some(principal)
                    if snapshot.view_with(&principal, events.clone())?.has_standing_events() =>
                {
                    return Ok(events);
                }
                Some(_) => KEPT,
                None => KEPT_WITHOUT_PRINCIPAL,
            };
            Ok(if events.last_stamp().shifted(kept) < now { Events::default() } else { events })
        })
    }

    fn revise_events(
        &self,
        revise: impl Fn(&Snapshot, &PrincipalName, Events) -> Result<Events>,
    ) -> Result<()> {
        self.visit_events(|snapshot, edit, name| {
            let revised = revise(snapshot, name, edit.get(name)?)?;
            edit.set(name, &revised)
        })
    }

    /// Calls `visit` for every account that has events. An account that `visit` changes moves to
    /// the end of the list and is visited again, and `visit` must not change it a second time.
    fn visit_events(
        &self,
        visit: impl Fn(&Snapshot, &mut Edit<'_>, &PrincipalName) -> Result<()>,
    ) -> Result<()> {
        let file = EventsFile::of(self)?;
        let mut cursor = Cursor::default();
        loop {
            let batch = file.changes_after(&mut cursor, BATCH)?;
            let mut edit = file.edit()?;
            let snapshot = self.snapshot()?;
            for (name, _) in &batch {
                visit(&snapshot, &mut edit, name)?;
            }
            edit.commit()?;
            if batch.len() < BATCH {
                return Ok(());
            }
        }
    }
}
