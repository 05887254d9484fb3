//! Shared lockout on the store: the mode, and the events that come and go over the links.

use kreplica_dump::{Counters, PrincipalName};
use kreplica_lockout::{Events, Mode, Origin, Sharing, Stamp, View};

use crate::events::{Cursor, Edit};
use crate::{Author, Error, Result, Role, Snapshot, Store, Watch};

/// The most accounts in one transaction, which a failed login may have to wait for.
const BATCH: usize = 256;
/// How long, in microseconds, events that no longer count are kept to outrank late ones.
const KEPT: i64 = 30 * 86_400 * 1_000_000;
/// How long events wait for a principal that has not arrived.
const KEPT_WITHOUT_PRINCIPAL: i64 = 3600 * 1_000_000;

impl Store {
    /// Sets the mode for this host and all below it. A native replica takes its upstream's instead.
    pub fn share_lockout(&self, mode: Mode) -> Result<()> {
        let state = self.state()?;
        if let (Role::Replica { upstream, .. }, None) = (state.role, state.mit_position) {
            return Err(Error::NotTopmost(upstream));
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

    /// Changes this host's part, and brings the events into line with its mode, place and clock.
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
                snapshot.act(edit, name, events, |view| view.reset())
            })?;
        }
        let mut transaction = self.begin(Author::Local)?;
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
            snapshot.act(edit, name, events, |view| view.settled_counters())
        })
    }

    /// Starts watching for changes to the events by any process.
    pub fn watch_events(&self) -> Result<Watch> {
        self.events().map(|_| Watch::new(self.0.events.path()))
    }

    /// Some of the accounts whose events changed after `cursor`, which moves past them.
    pub fn changed_events(
        &self,
        cursor: &mut Cursor,
        most: usize,
    ) -> Result<Vec<(PrincipalName, Events)>> {
        self.events()?.changes_after(cursor, most)
    }

    /// Takes in events from another host, and clears the counts that they outdate.
    pub fn merge_events(&self, accounts: &[(PrincipalName, Events)]) -> Result<()> {
        let file = self.events()?;
        for batch in accounts.chunks(BATCH) {
            let (mut edit, snapshot) = (file.edit()?, self.snapshot()?);
            for (name, news) in batch {
                let merged = edit.get(name)?.iter().chain(news.iter()).cloned().collect();
                snapshot.act(&mut edit, name, merged, |view| view.settled_counters())?;
            }
            edit.commit()?;
        }
        Ok(())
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

    /// A changed account moves to the end of the changes and is met again, so `visit` must then
    /// leave it as it is.
    fn visit_events(
        &self,
        visit: impl Fn(&Snapshot, &mut Edit<'_>, &PrincipalName) -> Result<()>,
    ) -> Result<()> {
        let (file, mut cursor) = (self.events()?, Cursor::default());
        loop {
            let batch = file.changes_after(&mut cursor, BATCH)?;
            let (mut edit, snapshot) = (file.edit()?, self.snapshot()?);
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

impl Snapshot {
    /// Changes an account's events and this KDC's counters together. `edit` keeps others out.
    pub(crate) fn act(
        &self,
        edit: &mut Edit<'_>,
        name: &PrincipalName,
        events: Events,
        act: impl FnOnce(&mut View<'_>) -> Counters,
    ) -> Result<()> {
        let Some(principal) = self.principal(name)? else { return edit.set(name, &events) };
        let mut view = self.view_with(&principal, events)?;
        let follows_stock = self.state().mit_position.is_some();
        let seen = if follows_stock { edit.seen_unlock(name)? } else { None };
        if follows_stock {
            view.announce_recorded_unlock(seen);
        }
        self.update_counters(name, |counters| {
            view.account.counters = counters;
            act(&mut view)
        })?;
        let recorded = view.account.last_admin_unlock;
        if follows_stock && seen != Some(recorded) && view.events != Events::default() {
            edit.set_seen_unlock(name, recorded)?;
        }
        edit.set(name, &view.events)
    }
}
