//! One account of a host's replication, for people, scripts and monitoring alike.
//!
//! Times are seconds since 1970. The JSON form is a public interface: fields are only added.

use anyhow::Result;
use kreplica_dump::{Serial, Timestamp};
use kreplica_iprop::Kind;
use kreplica_lockout::Mode;
use kreplica_store::{Role, Snapshot, Store};
use serde::{Deserialize, Serialize};

use crate::alerts;
use crate::control::{self, Request};
use crate::daemon::Shared;
use crate::folder::Folder;
use crate::ledger::{self, Entries, Own};
pub use crate::ledger::{LockoutEvent, Resync, Verification};
use crate::observe::{Live, UpstreamLink};

/// A replica whose oldest missing update is older than this is unhealthy.
const MAX_LAG_SECONDS: u32 = 60;
const MAX_POLLING_LAG_SECONDS: u32 = 600;

/// A host's role, position and links.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    /// `primary`, `replica`, or `standalone` for a store that has only been loaded.
    pub role: String,
    /// The serial of the newest update.
    pub serial: u32,
    /// When that update was made.
    pub serial_time: u32,
    /// How many principals there are.
    pub principals: u64,
    /// How many policies there are.
    pub policies: u64,
    /// How many full resyncs this store has taken.
    pub full_resyncs: u64,
    /// The size of the log.
    pub log_bytes: u64,
    /// `none`, `locks` or `failures`.
    pub lockout_mode: String,
    /// The realm's clock less this host's, in seconds.
    pub clock_offset: f64,
    /// Whether a daemon answered.
    pub daemon_running: bool,
    /// When this host's certificate runs out.
    pub certificate_expires: Option<u32>,
    /// The link to the upstream.
    pub upstream: Option<UpstreamStatus>,
    /// The last comparison with the upstream.
    pub last_verification: Option<Verification>,
    /// The hosts that follow this one.
    pub replicas: Vec<ReplicaStatus>,
    /// Whether there are no problems.
    pub healthy: bool,
    /// What needs attention.
    pub problems: Vec<String>,
    /// What is worth knowing, and is no fault of replication.
    pub warnings: Vec<String>,
}

/// A replica's view of its upstream.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UpstreamStatus {
    /// The host that is followed.
    pub name: String,
    /// The host where changes are made.
    pub primary: String,
    /// Whether the link is up.
    pub connected: bool,
    /// Updates that the upstream has announced and this store lacks.
    pub lag_updates: Option<u32>,
    /// When the upstream was last heard.
    pub last_contact: Option<u32>,
    /// The last full resync.
    pub last_full_resync: Option<Resync>,
}

/// An upstream's view of one replica.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReplicaStatus {
    /// The name that it authenticated as.
    pub name: String,
    /// Whether the link is up.
    pub connected: bool,
    /// The serial that it last confirmed.
    pub serial: u32,
    /// Updates that it has not confirmed.
    pub lag_updates: u32,
    /// The age of the oldest of those.
    pub lag_seconds: u32,
    /// When it was last heard.
    pub last_contact: u32,
    /// The last full resync.
    pub last_full_resync: Option<Resync>,
}

/// The recent locks and unlocks in the ledger, oldest first.
pub fn lockout_events(store: &Store) -> Vec<LockoutEvent> {
    own_ledger(store).lockout_events
}

pub(crate) fn own_ledger(store: &Store) -> Own {
    let from_ledger = || Folder::of(store.database_name()).read_ledger().unwrap_or_default().own;
    control::ask(store.database_name(), &Request::OwnLedger).unwrap_or_else(|_| from_ledger())
}

impl Status {
    /// Asks the store's daemon, or reads the store and the ledger if none answers.
    pub fn of(store: &Store) -> Result<Self> {
        let database_name = store.database_name();
        control::ask(database_name, &Request::Status).or_else(|_| {
            let entries = Folder::of(database_name).read_ledger().unwrap_or_default();
            Self::compile(store, entries, None, None)
        })
    }

    pub(crate) fn of_daemon(shared: &Shared) -> Result<Self> {
        let (mut entries, live) = (shared.ledger.entries(), shared.live.lock().clone());
        // Taking a name off the allow list is how a replica is retired.
        entries.replicas.retain(|name, _| {
            shared.allowed.borrow().contains(name) || crate::mit::is_fed(shared, name)
        });
        entries.own.rival.take_if(|rival| !shared.allowed.borrow().contains(&rival.name));
        Self::compile(&shared.store, entries, Some(&live), shared.certificate_expires())
    }

    fn compile(
        store: &Store,
        mut entries: Entries,
        live: Option<&Live>,
        certificate_expires: Option<Timestamp>,
    ) -> Result<Self> {
        let snapshot = &store.snapshot()?;
        let state = snapshot.state();
        let mut status = Self {
            role: match state.role {
                Role::Standalone => "standalone".into(),
                Role::Primary => "primary".into(),
                Role::Replica { .. } => "replica".into(),
            },
            serial: state.history.head.serial.0,
            serial_time: state.history.head.seconds.0,
            principals: snapshot.count(Kind::Principal)?,
            policies: snapshot.count(Kind::Policy)?,
            full_resyncs: state.full_resyncs,
            log_bytes: state.log_bytes,
            lockout_mode: state.sharing.mode.to_string(),
            clock_offset: state.sharing.clock_offset as f64 / 1e6,
            daemon_running: live.is_some(),
            certificate_expires: certificate_expires.map(|time| time.0),
            last_verification: entries.own.verification,
            upstream: None,
            replicas: Vec::new(),
            healthy: true,
            problems: Vec::new(),
            warnings: Vec::new(),
        };
        if state.has_short_policies {
            status.warnings.push("the last full resync had no lockout policy fields".into());
        }
        if live.is_none() && state.role != Role::Standalone {
            status.problem("the daemon is not running, or does not answer".into());
        }
        let alerts = alerts::of(store.database_name(), &entries.own, certificate_expires);
        status.warnings.extend(
            alerts::certificate_warning(certificate_expires)
                .filter(|warning| !alerts.contains(warning)),
        );
        status.warnings.extend(live.and_then(|live| live.verify_failure.clone()));
        if state.role == Role::Primary {
            status.check_for_other_primary(&entries.own, live);
        }
        if let Role::Replica { upstream, primary } = &state.role {
            let link = live.map(|live| &live.upstream);
            match link {
                Some(UpstreamLink::Failed(cause)) => {
                    status.problem(format!("cannot follow {upstream}: {cause}"))
                }
                _ if !state.has_data() => {
                    status.problem("the first full resync has not ended".into())
                }
                _ => {}
            }
            let failed_push = live.and_then(|live| live.failed_push.clone());
            failed_push
                .into_iter()
                .chain(entries.own.needs_fresh_dump)
                .for_each(|problem| status.problem(problem));
            if let Some(cause) = live.and_then(|live| live.sharing_failure.as_ref())
                && state.sharing.mode != Mode::None
                && status.healthy
            {
                status.problem(format!("lockout is not being shared with {upstream}: {cause}"));
            }
            status.upstream = Some(UpstreamStatus {
                name: upstream.clone(),
                primary: primary.clone(),
                connected: matches!(
                    link,
                    Some(
                        UpstreamLink::Following(_)
                            | UpstreamLink::Resyncing
                            | UpstreamLink::AwaitingPushes
                    )
                ),
                lag_updates: match link {
                    Some(UpstreamLink::Following(Some(head))) => {
                        Some(head.0.saturating_sub(status.serial))
                    }
                    _ => None,
                },
                last_contact: Some(entries.own.last_contact).filter(|&time| time != 0),
                last_full_resync: entries.own.resyncs.pop(),
            });
        }
        let failures = live
            .into_iter()
            .flat_map(|live| [live.damage.clone(), live.reload_failure.clone()])
            .flatten();
        alerts.into_iter().chain(failures).for_each(|problem| status.problem(problem));
        for (name, replica) in entries.replicas {
            replica.alerts.iter().for_each(|alert| status.problem(format!("{name}: {alert}")));
            let connected =
                live.and_then(|live| live.replicas.get(&name)).is_some_and(|&streams| streams > 0);
            let replica = ReplicaStatus::compile(snapshot, name, replica, connected)?;
            let ReplicaStatus { name, lag_updates, lag_seconds, .. } = &replica;
            // A stock replica is known by its principal, and confirms only with its next poll.
            if *lag_seconds
                > if name.contains('@') { MAX_POLLING_LAG_SECONDS } else { MAX_LAG_SECONDS }
            {
                status
                    .problem(format!("{name} is {lag_updates} updates and {lag_seconds} s behind"));
            } else if live.is_some() && !connected {
                status.problem(format!("{name} is not connected"));
            }
            status.replicas.push(replica);
        }
        Ok(status)
    }

    fn check_for_other_primary(&mut self, own: &Own, live: Option<&Live>) {
        if let Some(rival) = &own.rival {
            let own_changes = rival.fork().map(|fork| self.serial.saturating_sub(fork.serial.0));
            let count =
                own_changes.map_or("an unknown number of".into(), |count| count.to_string());
            self.problem(format!("{} was promoted, and this host has {count} changes that it lacks; run `kreplica demote` here", rival.name));
        }
        if let Some(name) = live.and_then(|live| live.old_primary.as_ref()) {
            self.problem(format!("the old primary {name} is running; run `kreplica demote` there"));
        }
    }

    fn problem(&mut self, problem: String) {
        self.healthy = false;
        self.problems.push(problem);
    }
}

impl ReplicaStatus {
    fn compile(
        snapshot: &Snapshot,
        name: String,
        mut replica: ledger::Replica,
        connected: bool,
    ) -> Result<Self> {
        let (position, history) = (replica.position(), snapshot.state().history);
        let lag_seconds = if position == history.head {
            0
        } else {
            // If the log lacks the update that it needs, it has waited at least since the floor.
            let next = snapshot.update(Serial(position.serial.0.wrapping_add(1)))?;
            let since = next.map_or(history.floor.seconds, |update| update.position.seconds);
            let since = if position.serial.0 == 0 { replica.last_contact } else { since.0 };
            Timestamp::now().0.saturating_sub(since)
        };
        Ok(Self {
            name,
            connected,
            serial: position.serial.0,
            lag_updates: history.head.serial.0.saturating_sub(position.serial.0),
            lag_seconds,
            last_contact: replica.last_contact,
            last_full_resync: replica.resyncs.pop(),
        })
    }
}
