//! What a running daemon knows about its links at this moment.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use kreplica_dump::{Format, Position, Serial, Timestamp};
use kreplica_store::LoadReport;

use crate::alerts;
use crate::daemon::Shared;
use crate::ledger::Resync;

#[derive(Clone, Debug, Default)]
pub(crate) struct Live {
    pub upstream: UpstreamLink,
    /// How many streams each replica has open.
    pub replicas: BTreeMap<String, usize>,
    pub awaited: Option<Awaited>,
    /// Why the last push from an allowed sender failed.
    pub failed_push: Option<String>,
    /// Why the connection for shared lockout is down.
    pub sharing_failure: Option<String>,
    /// Why the last scheduled verification could not be done.
    pub verify_failure: Option<String>,
    /// What a verification found wrong with this store's own file.
    pub damage: Option<String>,
    pub reload_failure: Option<String>,
    /// The former upstream, while it answers as a primary.
    pub old_primary: Option<String>,
    /// What is reported upstream: this host's alerts, and those of its replicas.
    pub alerts: Vec<String>,
}

/// A dump that a stock primary has been asked for.
#[derive(Clone, Debug)]
pub(crate) struct Awaited {
    pub reason: String,
    /// Set if it is wanted to get past the update that follows this position.
    pub beyond: Option<Position>,
}

#[derive(Clone, Debug, Default)]
pub(crate) enum UpstreamLink {
    #[default]
    Connecting,
    /// With kprop alone there is no connection between pushes.
    AwaitingPushes,
    Resyncing,
    /// With the upstream's newest serial, where that is comparable with ours.
    Following(Option<Serial>),
    Failed(String),
}

/// Counts a replica as connected for as long as it is held.
pub(crate) struct Presence {
    shared: Arc<Shared>,
    name: String,
}

impl Shared {
    pub fn set_link(&self, link: UpstreamLink) {
        if matches!(link, UpstreamLink::Following(_) | UpstreamLink::Resyncing) {
            self.ledger.own(|own| own.last_contact = Timestamp::now().0);
        }
        self.live.lock().upstream = link;
    }

    /// Logs a full resync that this store has taken, and enters it in the ledger.
    pub fn note_resync(&self, reason: &str, format: Format, report: LoadReport) {
        tracing::info!("full resync done: {report}");
        if format == Format::Iprop {
            tracing::warn!(
                "the upstream has no extended full resync, so it sent the iprop format, which has \
                 no lockout policy fields: no account locks here until its policy is sent again"
            );
        }
        self.ledger.own(|own| {
            Resync::add_to(&mut own.resyncs, reason, format);
            (own.last_contact, own.needs_fresh_dump) = (Timestamp::now().0, None);
            own.verification.take_if(|last| last.differing > 0);
        });
    }

    /// Logs that the upstream cannot be followed for now.
    pub fn note_failure(&self, upstream: &str, error: &anyhow::Error, wait: Duration) {
        tracing::warn!("cannot follow {upstream}: {error:#}; trying again in {wait:?}");
        self.set_link(UpstreamLink::Failed(format!("{error:#}")));
    }

    /// Makes this host unhealthy if `error` says that its store is damaged.
    pub fn note_damage(&self, error: &anyhow::Error) {
        if let Some(damage @ kreplica_store::Error::Damaged(_)) = error.downcast_ref() {
            self.live.lock().damage = Some(damage.to_string());
        }
    }

    pub fn gather_alerts(&self) {
        let entries = self.ledger.entries();
        let mut all =
            alerts::of(self.store.database_name(), &entries.own, self.certificate_expires());
        all.extend(self.live.lock().damage.clone());
        for (name, replica) in entries.replicas {
            if self.allowed.borrow().contains(&name) {
                all.extend(replica.alerts.iter().map(|alert| format!("{name}: {alert}")));
            }
        }
        all.truncate(alerts::MAX_REPORTED);
        self.live.lock().alerts = all;
    }

    pub fn presence(self: &Arc<Self>, name: &str) -> Presence {
        *self.live.lock().replicas.entry(name.into()).or_default() += 1;
        Presence { shared: self.clone(), name: name.into() }
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        if let Some(streams) = self.shared.live.lock().replicas.get_mut(&self.name) {
            *streams -= 1;
        }
    }
}
