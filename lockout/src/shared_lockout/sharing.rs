//! A host's mode, place and clock, and what becomes of its events when they change.

use super::event::{Event, EventKind, Events, Mode, Origin, Stamp};

/// How far in the future an event may be stamped, in microseconds. An event from further ahead
/// would keep a timed lock for too long.
pub const MAX_AHEAD: i64 = 600 * 1_000_000;

/// A host's part in sharing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sharing {
    /// The realm's mode.
    pub mode: Mode,
    /// When sharing was last turned on. Events from before do not count.
    pub since: Stamp,
    /// This host's place.
    pub origin: Origin,
    /// What to add to this host's clock to get the realm's, in microseconds.
    pub clock_offset: i64,
}

impl Sharing {
    /// Converts a time of this host's clock to the realm's clock.
    pub fn to_realm(&self, local: Stamp) -> Stamp {
        local.shifted(self.clock_offset)
    }

    /// Converts a time of the realm's clock to this host's clock.
    pub(super) fn to_local(&self, realm: Stamp) -> Stamp {
        realm.shifted(self.clock_offset.saturating_neg())
    }

    /// Rewrites an account's events after this host's place has changed from `old`. A host may send
    /// its upstream only events from its own place or below, and the new upstream may lack those
    /// that came from the old one. So each event that still counts is moved under this host's new
    /// place. The stamps stay, so the order of the events does not change.
    pub fn restate(&self, old: &Origin, events: &Events) -> Events {
        let stamp_of =
            |kind| events.latest(kind).map_or(self.since, |event| event.stamp.max(self.since));
        let released = stamp_of(EventKind::Unlock);
        let stands = |event: &Event| match event.kind {
            EventKind::Tally => {
                event.origin == *old && event.stamp > released.max(stamp_of(EventKind::Reset))
            }
            EventKind::Lock | EventKind::Reset => event.stamp > released,
            EventKind::Unlock => event.stamp > self.since,
        };
        let restate = |event: &Event| {
            let origin = if !stands(event) || self.origin.covers(&event.origin) {
                event.origin.clone()
            } else if event.origin == *old {
                self.origin.clone()
            } else {
                self.origin.child(event.origin.host())
            };
            Event { origin, ..event.clone() }
        };
        events.iter().map(restate).collect()
    }

    /// Rewrites an account's events after this host's clock offset was corrected from `old_offset`.
    /// Those that are too far in the future for an upstream to accept all move back by the same
    /// amount, which keeps their order.
    pub fn restamp(&self, old_offset: i64, local_now: Stamp, events: &Events) -> Events {
        let now = self.to_realm(local_now);
        let is_ahead = |stamp| stamp > now.shifted(MAX_AHEAD);
        // If a stamp from another host is in the future too, then the realm's clock has gone back,
        // and this host's stamps were not wrong.
        let mut from_above = events.iter().filter(|event| !self.origin.covers(&event.origin));
        if is_ahead(self.since) || from_above.any(|event| is_ahead(event.stamp)) {
            return events.clone();
        }
        let to_present = now.0.checked_signed_diff(events.last_stamp().0).unwrap_or(i64::MIN);
        let shift = self.clock_offset.saturating_sub(old_offset).min(to_present);
        let restamp = |event: &Event| Event {
            stamp: if is_ahead(event.stamp) { event.stamp.shifted(shift) } else { event.stamp },
            ..event.clone()
        };
        events.iter().map(restamp).collect()
    }
}
