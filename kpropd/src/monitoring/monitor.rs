//! What a running daemon can say about itself.

use std::time::Duration;

use anyhow::Result;
use kreplica_dump::PrincipalName;
use kreplica_store::{Error, Role, Snapshot, Store};
use tokio::sync::watch;

use super::status::Status;
use super::survey;
use crate::access::{AllowList, Credentials};
use crate::cluster::Cluster;
use crate::cluster_status::{ClusterStatus, Obstacle};
use crate::config::{IpropListen, Upstream};
use crate::health::{self, Certificate, DaemonState, Evidence, Facts, Finding, Health, Now};
use crate::health::{Place, ReplicaKind};
use crate::ledger::{self, Entries, Ledger};
use crate::mit;
use crate::overview::Reports;
use crate::soundness::Soundness;

const WARN_OF_EXPIRY_EVERY: Duration = Duration::from_secs(86400);

#[derive(Clone)]
pub(crate) struct Monitor {
    pub store: Store,
    pub soundness: Soundness,
    pub ledger: Ledger,
    pub health: Health,
    pub reports: Reports,
    pub credentials: Credentials,
    pub allowed: watch::Receiver<AllowList>,
    /// The upstream that is being followed now.
    pub upstream: watch::Receiver<Option<Upstream>>,
    pub iprop_listen: Option<IpropListen>,
    pub cluster: Option<Cluster>,
}

impl Monitor {
    pub fn status(&self) -> Result<Status> {
        self.examine().map(|(status, _)| status)
    }

    /// The status, and the findings that it has put into words.
    pub(super) fn examine(&self) -> Result<(Status, Vec<Finding>)> {
        // The ledger is read first, so that no replica is ahead of the snapshot.
        let known = self.known_entries();
        let mut entries = self.admitted(known.clone());
        let cluster = self.cluster_status()?;
        // The cluster's own status speaks for its members.
        for member in cluster.iter().flat_map(|cluster| &cluster.members) {
            entries.replicas.remove(&member.name);
        }
        let snapshot = self.store.snapshot()?;
        let now = Now::read();
        let mut evidence = self.evidence(&snapshot, &entries, now)?;
        evidence.setup = survey::setup(&self.store, &snapshot, self.realm().as_deref());
        if self.iprop_listen.is_some() {
            evidence.denied_replicas = survey::denied_replicas(&snapshot, &known);
        }
        evidence.cluster = cluster;
        Ok((Status::compile(&snapshot, &entries, &evidence, now)?, health::judge(&evidence, now)))
    }

    /// Why a write would fail here. It reads no record, so a load balancer may ask often.
    pub fn obstacle_to_writes(&self) -> Result<Option<String>> {
        if self.soundness.is_damaged() {
            return Ok(Some("the store is damaged".into()));
        }
        if let Some(cluster) = self.cluster_status()? {
            return Ok(cluster.obstacle.map(|obstacle| obstacle.to_string()));
        }
        let state = self.store.state()?;
        Ok(match state.role {
            _ if state.membership.is_some() => Some(Obstacle::Stopping.to_string()),
            Role::Primary => None,
            Role::Standalone | Role::Replica { .. } | Role::Demoted => {
                Some("this host is a replica, and no member of a cluster".into())
            }
        })
    }

    fn cluster_status(&self) -> Result<Option<ClusterStatus>> {
        Ok(self.cluster.as_ref().map(Cluster::status).transpose()?.flatten())
    }

    /// What keeps a KDC on this store from answering. It can serve stale data, so a link that is
    /// down is no obstacle.
    pub fn obstacle_to_logins(&self) -> Result<Option<Finding>> {
        let now = Now::read();
        let evidence = self.evidence(&self.store.snapshot()?, &Entries::default(), now)?;
        Ok(health::judge(&evidence, now).into_iter().find(Finding::stops_logins))
    }

    /// What a native replica reports upstream: its lasting problems, and those of its replicas.
    pub fn alerts(&self) -> Vec<String> {
        let is_native_replica = matches!(*self.upstream.borrow(), Some(Upstream::Native(_)));
        let certificate = self.certificate().filter(|_| is_native_replica);
        let Some(certificate) = certificate else { return Vec::new() };
        let Ok(state) = self.store.state() else { return Vec::new() };
        let entries = self.ledger.entries();
        let mut lasting = survey::lasting(&self.store, &state, &entries.this_host);
        lasting.certificate = Some(certificate.clone());
        let allowed = self.allowed.borrow().clone();
        let replicas = entries.replicas.iter().filter(|(name, _)| allowed.contains(name));
        let replicas = replicas.map(|(name, replica)| (name.as_str(), &replica.alerts[..]));
        let findings = health::relayed(&lasting, &self.health.facts(), replicas, Now::read());
        findings.iter().map(|finding| finding.describe(Place::On(&certificate.name))).collect()
    }

    /// Logs each day that the certificate will soon expire, if it will.
    pub async fn warn_of_expiry(self) {
        loop {
            let finding = self.certificate().and_then(|own| health::certificate(&own, Now::read()));
            if let Some(finding) = finding {
                tracing::warn!("{finding}");
            }
            tokio::time::sleep(WARN_OF_EXPIRY_EVERY).await;
        }
    }

    fn certificate(&self) -> Option<Certificate> {
        let identity = self.credentials.identity().ok()?;
        Some(Certificate { name: identity.name, expires: identity.expires })
    }

    /// The realm that the daemon's settings name, if they name one.
    fn realm(&self) -> Option<String> {
        match &*self.upstream.borrow() {
            Some(Upstream::Mit(settings)) => Some(settings.realm.clone()),
            _ => self.iprop_listen.as_ref().map(|settings| settings.realm.clone()),
        }
    }

    /// The ledger's entries, less the old one of each replica that has changed its kind of link.
    fn known_entries(&self) -> Entries {
        let all = self.ledger.entries();
        let facts = self.health.facts();
        let mut entries = all.clone();
        entries.replicas.retain(|name, replica| !has_changed_link(name, replica, &all, &facts));
        entries
    }

    /// Leaves out the hosts that were retired, by being taken off the allow list or out of the ACL.
    fn admitted(&self, mut entries: Entries) -> Entries {
        let allowed = self.allowed.borrow().clone();
        entries.replicas.retain(|name, replica| match replica.kind {
            ReplicaKind::Native => allowed.contains(name),
            ReplicaKind::Stock => {
                self.iprop_listen.as_ref().is_some_and(|settings| mit::is_fed(settings, name))
            }
        });
        entries.this_host.promoted_replica.take_if(|replica| !allowed.contains(&replica.name));
        entries
    }

    fn evidence(&self, snapshot: &Snapshot, entries: &Entries, now: Now) -> Result<Evidence> {
        let state = snapshot.state();
        let mut evidence = match survey::of_store(&self.store, snapshot, entries, now) {
            // Status must go on answering, to say that the store is damaged.
            Err(error) if matches!(error.downcast_ref(), Some(Error::Damaged(_))) => {
                self.soundness.note(&error);
                let lasting = survey::lasting(&self.store, state, &entries.this_host);
                Evidence { lasting, has_data: true, ..Evidence::default() }
            }
            evidence => evidence?,
        };
        let upstream = self.upstream.borrow().clone();
        let stock_primary = match &upstream {
            Some(Upstream::Mit(settings)) => Some(settings),
            Some(Upstream::Native(_)) | None => None,
        };
        evidence.daemon = DaemonState::Running;
        evidence.facts = self.health.facts();
        evidence.backup = evidence.facts.backup();
        evidence.lasting.certificate = self.certificate();
        evidence.acl_faults = mit::acl_faults(stock_primary, self.iprop_listen.as_ref());
        if let Some((name, feeding)) = evidence.facts.upstream() {
            // A store becomes a stock primary's replica only with the first data that it accepts.
            let name = state.role.upstream().filter(|_| state.membership.is_none()).unwrap_or(name);
            let upstream = survey::upstream(name, Some(feeding), &self.ledger.this_host());
            evidence.upstream = Some(upstream);
        }
        Ok(evidence)
    }
}

/// Whether a replica's host has since come back over the other kind of link.
fn has_changed_link(name: &str, replica: &ledger::Replica, all: &Entries, facts: &Facts) -> bool {
    let host = |name: &str, kind| match kind {
        ReplicaKind::Native => Some(name.as_bytes().to_ascii_lowercase()),
        ReplicaKind::Stock => {
            Some(name.parse::<PrincipalName>().ok()?.components().get(1)?.to_ascii_lowercase())
        }
    };
    !facts.has_stream(name)
        && all.replicas.iter().any(|(other_name, other)| {
            other.kind != replica.kind
                && (facts.has_stream(other_name) || other.last_contact > replica.last_contact)
                && host(other_name, other.kind) == host(name, replica.kind)
        })
}
