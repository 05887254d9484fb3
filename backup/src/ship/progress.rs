//! What the shipper says of itself.

use std::sync::Arc;
use std::time::Instant;

use kreplica_dump::Position;
use kreplica_iprop::Time;
use parking_lot::Mutex;

/// How far a backup has come, and what fails.
#[derive(Clone, Debug, Default)]
pub struct Progress {
    /// The URL that the backup was given.
    pub url: String,
    /// The newest position that can be restored.
    pub shipped: Option<Position>,
    /// When the newest snapshot was taken.
    pub snapshot_time: Option<Time>,
    /// The last moment at which the backup is known to have held all that it should.
    pub in_step_at: Option<Instant>,
    /// Why the last attempt to ship commits failed, if it did.
    pub shipping_failure: Option<String>,
    /// Why the last attempt to take the daily snapshot or to list the place failed, if it did.
    pub upkeep_failure: Option<String>,
    /// Why the last attempt to remove expired objects failed, if it did.
    pub pruning_failure: Option<String>,
    /// The URLs of the histories that another daemon wrote beside this one's, as a clone does.
    pub rivals: Vec<String>,
}

/// Gives a shipper's progress at any time, and never waits for the place.
#[derive(Clone, Debug, Default)]
pub struct Reporter(Arc<Mutex<Progress>>);

impl Progress {
    /// What keeps the backup from being written.
    pub fn failure(&self) -> Option<&String> {
        self.shipping_failure.as_ref().or(self.upkeep_failure.as_ref())
    }
}

impl Reporter {
    /// The progress now.
    pub fn progress(&self) -> Progress {
        self.0.lock().clone()
    }

    pub(super) fn change(&self, change: impl FnOnce(&mut Progress)) {
        change(&mut self.0.lock());
    }

    /// Records how a task went in its `slot`, and logs that if it is news.
    pub(super) fn record(
        &self,
        slot: impl FnOnce(&mut Progress) -> &mut Option<String>,
        outcome: &anyhow::Result<()>,
    ) {
        let failure = outcome.as_ref().err().map(|error| format!("{error:#}"));
        let before = std::mem::replace(slot(&mut self.0.lock()), failure.clone());
        match failure {
            _ if failure == before => {}
            Some(cause) => tracing::warn!("backup: {cause}; trying again"),
            None => tracing::info!("backup: the fault has ended"),
        }
    }
}
