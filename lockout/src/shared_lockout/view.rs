//! The verdict on one account, from a KDC's own counters and the events of the realm.

use std::collections::BTreeMap;

use kreplica_dump::{Counters, Timestamp};

use super::event::{Event, EventKind, Events, Mode, Origin, Stamp};
use super::sharing::Sharing;
use crate::account::{Account, Attempt, Lock, Rules, Switches};

/// The `count` of an unlock event that no administrator gave, because the lock had expired.
pub const LAPSED: u32 = 1;

/// In microseconds, how far the clock that wrote a principal's record may be from the realm's.
const MAX_SKEW: i64 = 300 * 1_000_000;

/// An account as one KDC sees it at one moment.
#[derive(Clone, Debug)]
pub struct View<'a> {
    /// The KDC.
    pub sharing: &'a Sharing,
    /// The principal, its policy and the KDC's counters.
    pub account: Account,
    /// What the KDC knows of the realm.
    pub events: Events,
    /// The KDC's own clock.
    pub local_now: Stamp,
}

impl View<'_> {
    /// The lock in force, in this host's time, and the KDC that set it if a single one did.
    pub fn check(&self, switches: Switches) -> Option<(Lock, Option<&Origin>)> {
        let rules = self.account.rules;
        let in_force = |count, stamp: Stamp| {
            let lock = rules.lock(count, stamp.second(), self.now().second())?;
            let local = |time| self.sharing.to_local(Stamp::start_of(time)).second();
            Some(Lock { since: local(lock.since), until: lock.until.map(local) })
        };
        let announced = self
            .standing_lock()
            .and_then(|event| Some((in_force(event.count, event.stamp)?, Some(&event.origin))));
        // Failures at several KDCs at once can reach the limit with none of them seeing that.
        let added_up = || {
            self.last_failure()
                .filter(|_| self.sharing.mode == Mode::Failures)
                .and_then(|last| in_force(self.total(), last))
        };
        let own = || self.own_account().check(switches, self.local_now.second());
        announced
            .or_else(|| Some((added_up()?, None)))
            .filter(|_| !switches.disable_lockout)
            .or_else(|| Some((own()?, Some(&self.sharing.origin))))
    }

    /// Records an attempt: gives the KDC's new counters, and adds to `events` what others must hear.
    pub fn audit(&mut self, attempt: Attempt, switches: Switches) -> Counters {
        if self.check(switches).is_some() {
            return self.account.counters;
        }
        let rules = self.account.rules;
        let is_summed = self.sharing.mode == Mode::Failures;
        let is_shared = !switches.disable_lockout && rules.max_failures != 0;
        let last_failure = self.last_failure().filter(|_| is_shared && is_summed);
        if let Some(last) = last_failure.filter(|last| {
            attempt == Attempt::Failure
                && rules.has_interval_passed(last.second(), self.now().second())
        }) {
            // The failure interval has passed, but only for the failures that this KDC knows of.
            // Another KDC may have newer ones, so the reset is dated at the last known failure.
            self.announce(EventKind::Reset, last, 0);
        }
        let mut own = self.own_account();
        if last_failure.is_some() && self.last_failure().is_some() {
            // The interval runs from the realm's last failure, not from this KDC's.
            own.rules = Rules { failure_interval: 0, ..rules };
        }
        let counters = own.audit(attempt, switches, self.local_now.second());
        match attempt {
            Attempt::Failure if is_shared => self.announce_failure(counters.fail_auth_count),
            Attempt::Success if is_shared && self.account.requires_preauth => {
                self.announce_success()
            }
            Attempt::Failure | Attempt::Success => {}
        }
        counters
    }

    /// Releases the account everywhere, and gives this KDC's new counters.
    pub fn unlock(&mut self) -> Counters {
        self.announce(EventKind::Unlock, self.next_stamp(), 0);
        Counters { fail_auth_count: 0, ..self.account.counters }
    }

    /// Makes the known failures stop counting, and gives this KDC's new counters. A lock stays in
    /// force.
    pub fn reset(&mut self) -> Counters {
        if let Some(last) = self.last_failure() {
            self.announce(EventKind::Reset, last, 0);
        }
        self.settled_counters()
    }

    /// Announces the unlock in a record from a stock primary, which sends no events and whose
    /// clock is unknown. `seen` is what the record held when this was last called, if it was.
    pub fn announce_recorded_unlock(&mut self, seen: Option<Timestamp>) {
        let time = self.account.last_admin_unlock;
        let stamp = match seen {
            // The unlock has just arrived, so it counts from now. If its recorded time is older
            // than clock skew can explain, it counts from the latest moment that skew allows.
            Some(_) => self.next_stamp().min(Stamp::end_of(time).shifted(MAX_SKEW)),
            None => self.now().min(Stamp::end_of(time)),
        };
        if time != Timestamp::NEVER && seen != Some(time) && stamp > self.sharing.since {
            self.announce(EventKind::Unlock, stamp, 0);
        }
    }

    /// This KDC's counters, less a count that an unlock or a reset has outdated. Failures since
    /// then are kept, so an event clears a count once however often, or late, it arrives.
    pub fn settled_counters(&self) -> Counters {
        let counters = self.account.counters;
        let is_outdated = match self.current_tally() {
            // The counters' own time is by a clock that may have been corrected since.
            Some(tally) => tally.stamp <= self.failure_floor(),
            None => {
                let recorded = self.sharing.to_realm(Stamp::start_of(counters.last_failed));
                let last = self.own_tally().map_or(recorded, |tally| tally.stamp.max(recorded));
                self.cleared().is_some_and(|cleared| last <= cleared)
            }
        };
        if is_outdated { Counters { fail_auth_count: 0, ..counters } } else { counters }
    }

    /// For each KDC, by name: how many of its failures still count, the time of the last one by
    /// this host's clock, and the KDC's place. The place shows which hosts vouch for the name.
    pub fn tallies(&self) -> BTreeMap<&str, (u32, Timestamp, &Origin)> {
        let floor = self.failure_floor();
        let mut tallies = BTreeMap::new();
        for tally in self.events.tallies().filter(|tally| tally.stamp > self.sharing.since) {
            let time = if tally.count == 0 {
                Timestamp::NEVER
            } else {
                self.sharing.to_local(tally.stamp).second()
            };
            // A host that has moved in the tree is there under two origins, with one count.
            let new = (if tally.stamp > floor { tally.count } else { 0 }, time, &tally.origin);
            let held = tallies.entry(tally.origin.host()).or_insert(new);
            *held = new.max(*held);
        }
        tallies
    }

    /// The failures that still count, at all KDCs together.
    pub fn total(&self) -> u32 {
        self.tallies().values().fold(0, |total, (count, ..)| total.saturating_add(*count))
    }

    /// Whether forgetting the events could change a verdict.
    pub fn has_standing_events(&self) -> bool {
        self.standing_lock().is_some() || self.last_failure().is_some()
    }

    fn announce_failure(&mut self, own_count: u32) {
        let stamp = self.next_stamp();
        self.announce(EventKind::Tally, stamp, own_count);
        let count = if self.sharing.mode == Mode::Failures { self.total() } else { own_count };
        if count >= self.account.rules.max_failures {
            self.announce(EventKind::Lock, stamp, count);
        }
    }

    fn announce_success(&mut self) {
        let stamp = self.next_stamp();
        // An expired lock is released for good, so that raising the policy's duration cannot bring
        // it back.
        if let Some(lapsed) = self.standing_lock().map(|lock| lock.stamp) {
            self.announce(EventKind::Unlock, lapsed, LAPSED);
        }
        match self.sharing.mode {
            Mode::Failures if self.last_failure().is_some() => {
                self.announce(EventKind::Reset, stamp, 0)
            }
            Mode::Locks
                if self.own_tally().is_some_and(|tally| tally.stamp > self.failure_floor()) =>
            {
                self.announce(EventKind::Tally, stamp, 0)
            }
            _ => {}
        }
    }

    fn announce(&mut self, kind: EventKind, stamp: Stamp, count: u32) {
        self.events.merge(Event { kind, stamp, origin: self.sharing.origin.clone(), count });
    }

    fn now(&self) -> Stamp {
        self.sharing.to_realm(self.local_now)
    }

    /// The stamp for a new event. It is later than every known event, even if this KDC's clock is
    /// behind.
    fn next_stamp(&self) -> Stamp {
        self.now().max(self.events.last_stamp().max(self.sharing.since).shifted(1))
    }

    /// The account as MIT's rules should see it. If the failure count was shared, only events clear
    /// it. Otherwise the time of the unlock in the principal's record clears it too, as with MIT.
    fn own_account(&self) -> Account {
        let last_admin_unlock =
            self.current_tally().map_or(self.account.last_admin_unlock, |_| Timestamp::NEVER);
        Account { counters: self.settled_counters(), last_admin_unlock, ..self.account }
    }

    /// The earliest moment at which the unlock in the principal's record can have happened. Its
    /// time is by the clock of whoever wrote the record, which may be off. The exact time comes as
    /// an event from the topmost host.
    fn admin_unlock(&self) -> Option<Stamp> {
        let time = self.account.last_admin_unlock;
        (time != Timestamp::NEVER).then(|| Stamp::start_of(time).shifted(-MAX_SKEW))
    }

    fn stamp_of(&self, kind: EventKind) -> Option<Stamp> {
        self.events
            .latest(kind)
            .map(|event| event.stamp)
            .filter(|stamp| *stamp > self.sharing.since)
    }

    fn cleared(&self) -> Option<Stamp> {
        self.stamp_of(EventKind::Unlock).max(self.stamp_of(EventKind::Reset))
    }

    fn failure_floor(&self) -> Stamp {
        self.cleared().max(self.admin_unlock()).unwrap_or_default().max(self.sharing.since)
    }

    fn standing_lock(&self) -> Option<&Event> {
        let released =
            self.stamp_of(EventKind::Unlock).max(self.admin_unlock()).unwrap_or_default();
        self.events
            .latest(EventKind::Lock)
            .filter(|lock| lock.stamp > released.max(self.sharing.since))
    }

    fn last_failure(&self) -> Option<Stamp> {
        let last =
            self.events.tallies().filter(|tally| tally.count > 0).map(|tally| tally.stamp).max();
        last.filter(|last| *last > self.failure_floor())
    }

    /// This KDC's tally, if its count is the one that the KDC's counters have now.
    fn current_tally(&self) -> Option<&Event> {
        self.own_tally().filter(|tally| {
            tally.count == self.account.counters.fail_auth_count && tally.stamp > self.sharing.since
        })
    }

    fn own_tally(&self) -> Option<&Event> {
        self.events.tallies().find(|tally| tally.origin == self.sharing.origin && tally.count > 0)
    }
}
