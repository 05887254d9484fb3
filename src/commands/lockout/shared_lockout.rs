//! What the realm's KDCs have shared about an account.

use kreplica_dump::Timestamp;
use kreplica_lockout::{Switches, View};

/// It is empty when lockout is not shared.
#[derive(Default)]
pub struct SharedLockout {
    /// The place of the KDC that set the lock, if a single KDC did.
    pub locked_at: Option<String>,
    pub kdcs: Vec<KdcFailures>,
}

/// The failures at one KDC that still count.
pub struct KdcFailures {
    pub place: String,
    pub count: u32,
    pub last_failed: Timestamp,
}

impl SharedLockout {
    pub fn of(view: &View<'_>, switches: Switches) -> Self {
        let own_place = &view.sharing.origin;
        let mut tallies = view.tallies();
        // This KDC is listed even if it has shared no failure.
        tallies.entry(own_place.host()).or_insert((
            view.account.standing_failures(),
            view.account.counters.last_failed,
            own_place,
        ));
        let kdcs = tallies.into_values().map(|(count, last_failed, place)| KdcFailures {
            place: place.0.clone(),
            count,
            last_failed,
        });
        let locked_at = view.check(switches).and_then(|(_, place)| place);
        Self { locked_at: locked_at.map(|place| place.0.clone()), kdcs: kdcs.collect() }
    }

    pub fn realm_failures(&self) -> u32 {
        self.kdcs.iter().fold(0, |total, kdc| total.saturating_add(kdc.count))
    }

    pub fn failures_at(&self, place: &str) -> u32 {
        self.kdcs.iter().find(|kdc| kdc.place == place).map_or(0, |kdc| kdc.count)
    }
}
