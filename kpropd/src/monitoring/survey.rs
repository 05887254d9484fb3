//! Gathers the evidence that health is judged on, from the store and the ledger.

use std::time::Duration;

use anyhow::Result;
use kreplica_dump::{PrincipalName, Serial, Timestamp};
use kreplica_lockout::Mode;
use kreplica_store::{Role, Snapshot, State, Store};

use crate::config::UNNAMED_STOCK_PRIMARY;
use crate::health::{self, DaemonState, Evidence, Feeding, Lasting, Now, Promoted, Setup};
use crate::ledger::{self, Entries, ThisHost};
use crate::{failover, mit, realm_keys};

/// The evidence that needs no daemon.
pub(crate) fn of_store(
    store: &Store,
    snapshot: &Snapshot,
    entries: &Entries,
    now: Now,
) -> Result<Evidence> {
    let state = snapshot.state();
    let host = &entries.this_host;
    let awaits_push = state.role == Role::Standalone && host.awaits_first_push(state.history.head);
    let inetd = host.inetd.filter(|_| state.mit_position.is_some() || awaits_push);
    let is_needed = (state.role != Role::Standalone || awaits_push) && inetd.is_none();
    let mut evidence = Evidence {
        daemon: if is_needed { DaemonState::Absent } else { DaemonState::NotNeeded },
        lasting: lasting(store, state, host),
        is_demoted: state.role == Role::Demoted,
        demoted_dumps: failover::demoted_dumps(store.database_name()),
        unconfirmed_dumps: failover::unconfirmed_dumps(store.database_name()),
        has_data: state.has_data(),
        has_short_policies: state.has_short_policies,
        ..Evidence::default()
    };
    // Only a member's daemon knows whom it follows now.
    let followed = state.role.upstream().filter(|_| state.membership.is_none());
    if let Some(name) = followed.or(awaits_push.then_some(UNNAMED_STOCK_PRIMARY)) {
        let feeding = inetd.map(|inetd| Feeding::Pushes { max_age: inetd.max_push_age });
        evidence.upstream = Some(upstream(name, feeding, host));
    }
    if let (Role::Primary, Some(promoted)) = (&state.role, &host.promoted_replica) {
        let head = state.history.head.serial.0;
        let lacking = promoted.fork().map(|fork| head.saturating_sub(fork.serial.0));
        evidence.promoted = Some(Promoted { name: promoted.name.clone(), lacking });
    }
    if state.has_data() {
        evidence.missing_principals = realm_keys::missing(snapshot)?;
    }
    for (name, entry) in &entries.replicas {
        evidence.replicas.push(replica(snapshot, name, entry, now)?);
    }
    Ok(evidence)
}

/// How MIT's programs are set up for `realm`, or else for the realm that the store holds.
pub(super) fn setup(store: &Store, snapshot: &Snapshot, realm: Option<&str>) -> Setup {
    let held = snapshot.realm().ok().flatten().and_then(|realm| String::from_utf8(realm).ok());
    mit::examine_setup(store.database_name(), realm.or(held.as_deref()))
}

/// The replicas whose last poll was denied. Deleting a replica's principal retires it for good.
pub(super) fn denied_replicas(snapshot: &Snapshot, entries: &Entries) -> Vec<String> {
    let is_deleted = |name: &str| {
        name.parse::<PrincipalName>()
            .is_ok_and(|name| matches!(snapshot.principal(&name), Ok(None)))
    };
    let denied = entries.replicas.iter().filter(|(name, it)| it.is_denied && !is_deleted(name));
    denied.map(|(name, _)| name.clone()).collect()
}

pub(super) fn lasting(store: &Store, state: &State, host: &ThisHost) -> Lasting {
    Lasting {
        is_replica: state.role.is_read_only(),
        is_member: state.membership.is_some(),
        shares_lockout: state.sharing.mode != Mode::None,
        certificate: None,
        verification: host.verification.map(|last| (last.differing, last.serial)),
        saved_files: failover::diverged_dumps(store.database_name()),
    }
}

pub(super) fn upstream(name: &str, feeding: Option<Feeding>, host: &ThisHost) -> health::Upstream {
    health::Upstream {
        name: name.into(),
        feeding,
        last_push: host.last_push.map(Timestamp),
        refused_push: host.refused_push.clone(),
        needs_fresh_dump: host.needs_fresh_dump.clone(),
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
        lag: now.since_wall(waits_since),
        reports: entry.alerts.clone(),
    })
}
