//! Events that go to more than one of the log, the ledger and health.

use std::time::Duration;

use kreplica_dump::{Format, Timestamp};
use kreplica_store::LoadReport;

use crate::daemon::Shared;
use crate::ledger::Resync;

impl Shared {
    /// Enters in the ledger that the upstream has answered.
    pub fn note_contact(&self) {
        self.ledger.own(|own| own.last_contact = Timestamp::now().0);
    }

    /// Logs a full resync that this store has taken, and enters it in the ledger.
    pub fn note_resync(&self, reason: &str, format: Format, report: LoadReport) {
        self.ledger.own(|own| {
            Resync::add_to(&mut own.resyncs, reason, format);
            own.last_contact = Timestamp::now().0;
            own.needs_fresh_dump = None;
            own.verification.take_if(|last| last.differing > 0);
        });
        tracing::info!("full resync done: {report}");
        if format == Format::Iprop {
            tracing::warn!(
                "the upstream has no extended full resync, so it sent the iprop format, which has \
                 no lockout policy fields: no account locks here until its policy is sent again"
            );
        }
    }

    /// Logs that the upstream cannot be followed for now.
    pub fn note_failure(&self, upstream: &str, error: &anyhow::Error, wait: Duration) {
        self.note_damage(error);
        self.health.upstream_failed(format!("{error:#}"));
        tracing::warn!("cannot follow {upstream}: {error:#}; trying again in {wait:?}");
    }

    /// Makes this host unhealthy if `error` says that its store is damaged.
    pub fn note_damage(&self, error: &anyhow::Error) {
        if let Some(kreplica_store::Error::Damaged(cause)) = error.downcast_ref() {
            self.health.store_damaged(cause.to_string());
            kreplica_store::request_check(self.store.database_name());
        }
    }
}
