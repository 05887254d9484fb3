//! Gathers the evidence that health is judged on, from the store, the ledger and the daemon.

use std::time::Duration;

use anyhow::Result;
use kreplica_dump::{PrincipalName, Serial, Timestamp};
use kreplica_lockout::Mode;
use kreplica_store::{Error, Role, Snapshot, State, Store};

use crate::daemon::Shared;
use crate::health::{self, DaemonState, Evidence, Feeding, Lasting, Now, Place, Promoted};
use crate::health::{Facts, ReplicaKind};
use crate::ledger::{self, Entries, Own};
use crate::{Upstream, failover, mit, realm_keys};

/// The evidence that needs no daemon.
pub(crate) fn of_store(
    store: &Store,
    snapshot: &Snapshot,
    entries: &Entries,
    now: Now,
) -> Result<Evidence> {
    let state = snapshot.state();
    let own = &entries.own;
    let inetd = own.inetd.filter(|_| state.mit_position.is_some());
    let is_needed = state.role != Role::Standalone && inetd.is_none();
    let mut evidence = Evidence {
        daemon: if is_needed { DaemonState::Absent } else { DaemonState::NotNeeded },
        lasting: lasting(store, state, own),
        has_data: state.has_data(),
        has_short_policies: state.has_short_policies,
        ..Evidence::default()
    };
    if let Role::Replica { upstream: name, .. } = &state.role {
        let feeding = inetd.map(|inetd| Feeding::Pushes { max_age: inetd.max_push_age });
        evidence.upstream = Some(upstream(name, feeding, own));
    }
    if let (Role::Primary, Some(rival)) = (&state.role, &own.rival) {
        let head = state.history.head.serial.0;
        let lacking = rival.fork().map(|fork| head.saturating_sub(fork.serial.0));
        evidence.promoted = Some(Promoted { name: rival.name.clone(), lacking });
    }
    if state.has_data() {
        evidence.missing_principals = realm_keys::missing(snapshot)?;
    }
    for (name, entry) in &entries.replicas {
        evidence.replicas.push(replica(snapshot, name, entry, now)?);
    }
    Ok(evidence)
}

impl Shared {
    /// The ledger's entries without those of hosts that are no longer this daemon's concern.
    pub fn current_entries(&self) -> Entries {
        let mut entries = self.ledger.entries();
        let facts = self.health.facts();
        let all = entries.clone();
        // Taking a name off the allow list, or out of the ACL, is how a replica is retired.
        entries.replicas.retain(|name, replica| {
            let is_admitted = match replica.kind {
                ReplicaKind::Native => self.allowed.borrow().contains(name),
                ReplicaKind::Stock => mit::is_fed(self, name),
            };
            is_admitted && !has_changed_link(name, replica, &all, &facts)
        });
        entries.own.rival.take_if(|rival| !self.allowed.borrow().contains(&rival.name));
        entries
    }

    /// All the evidence of a running daemon.
    pub fn survey(&self, snapshot: &Snapshot, entries: &Entries, now: Now) -> Result<Evidence> {
        let mut evidence = of_store(&self.store, snapshot, entries, now).or_else(|error| {
            // Status must go on answering, to say that the store is damaged.
            let Some(Error::Damaged(_)) = error.downcast_ref() else { return Err(error) };
            self.note_damage(&error);
            let lasting = lasting(&self.store, snapshot.state(), &entries.own);
            Ok(Evidence { lasting, has_data: true, ..Evidence::default() })
        })?;
        evidence.daemon = DaemonState::Running;
        evidence.facts = self.health.facts();
        evidence.lasting.certificate = self.certificate();
        evidence.acl_faults = mit::acl_faults(&self.config);
        evidence.upstream = self.upstream(snapshot.state());
        if let Some(upstream) = &self.config.upstream {
            let realm = match upstream {
                Upstream::Mit(settings) => Some(settings.realm.as_str()),
                Upstream::Native { .. } => None,
            };
            evidence.proponly_kadmind = mit::find_proponly(self.store.database_name(), realm);
        }
        Ok(evidence)
    }

    /// Brings up to date what this host reports upstream.
    pub fn gather_alerts(&self) {
        let entries = self.ledger.entries();
        let state = self.state.borrow().clone();
        let mut lasting = lasting(&self.store, &state, &entries.own);
        lasting.certificate = self.certificate();
        // Only a host with a certificate has an upstream that takes reports.
        let Some(certificate) = &lasting.certificate else { return };
        let allowed = self.allowed.borrow().clone();
        let replicas = entries.replicas.iter().filter(|(name, _)| allowed.contains(name));
        let replicas = replicas.map(|(name, replica)| (name.as_str(), &replica.alerts[..]));
        let findings = health::relayed(&lasting, &self.health.facts(), replicas, Now::read());
        let place = Place::On(&certificate.name);
        *self.alerts.lock() = findings.iter().map(|finding| finding.describe(place)).collect();
    }

    /// Why this relay's data may be stale, for its replicas.
    pub fn staleness(&self, state: &State) -> Option<String> {
        health::staleness(&self.upstream(state)?, &self.health.facts(), Now::read())
    }

    fn upstream(&self, state: &State) -> Option<health::Upstream> {
        let (configured, feeding) = match self.config.upstream.as_ref()? {
            Upstream::Native { address, .. } => (address.as_str(), Feeding::Native),
            Upstream::Mit(settings) => (settings.primary_name(), mit::feeding(settings)),
        };
        // A store becomes a stock primary's replica only with the first data that it accepts.
        let name = match &state.role {
            Role::Replica { upstream, .. } => upstream,
            Role::Primary | Role::Standalone => configured,
        };
        Some(self.ledger.read_own(|own| upstream(name, Some(feeding), own)))
    }
}

fn lasting(store: &Store, state: &State, own: &Own) -> Lasting {
    Lasting {
        is_replica: matches!(state.role, Role::Replica { .. }),
        shares_lockout: state.sharing.mode != Mode::None,
        certificate: None,
        verification: own.verification.map(|last| (last.differing, last.serial)),
        saved_files: failover::diverged_dumps(store.database_name()),
    }
}

fn upstream(name: &str, feeding: Option<Feeding>, own: &Own) -> health::Upstream {
    health::Upstream {
        name: name.into(),
        feeding,
        last_push: own.last_push.map(Timestamp),
        refused_push: own.refused_push.clone(),
        needs_fresh_dump: own.needs_fresh_dump.clone(),
    }
}

fn replica(
    snapshot: &Snapshot,
    name: &str,
    entry: &ledger::Replica,
    now: Now,
) -> Result<health::Replica> {
    let position = entry.position();
    let history = snapshot.state().history;
    let waits_since = if position == history.head {
        now.wall
    } else if position.serial.0 == 0 {
        Timestamp(entry.last_contact)
    } else {
        // If the log lacks the update that it needs, it has waited at least since the floor.
        let next = snapshot.update(Serial(position.serial.0.wrapping_add(1)))?;
        next.map_or(history.floor.seconds, |update| update.position.seconds)
    };
    Ok(health::Replica {
        name: name.into(),
        kind: entry.kind,
        last_contact: Timestamp(entry.last_contact),
        poll_interval: Duration::from_secs(entry.poll_seconds.into()),
        lag_updates: history.head.serial.0.saturating_sub(position.serial.0),
        lag: Duration::from_secs(now.wall.0.saturating_sub(waits_since.0).into()),
        reports: entry.alerts.clone(),
    })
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
