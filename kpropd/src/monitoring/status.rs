//! One account of a host's replication, for people, scripts and monitoring alike.
//!
//! Times are seconds since 1970. The JSON form is a public interface: fields are only added.

use std::path::Path;

use anyhow::Result;
use kreplica_iprop::Kind;
use kreplica_store::{Role, Snapshot, Store};
use serde::{Deserialize, Serialize};

use super::survey;
use crate::cluster_status::ClusterStatus;
use crate::control::{self, Request};
use crate::folder::Folder;
use crate::health::{self, DaemonState, Evidence, Feeding, LinkState, Now, ReplicaKind, Severity};
use crate::ledger::{Entries, ThisHost};
pub use crate::ledger::{LockoutAction, LockoutEvent, Resync, Verification};

/// Stands in for the codes that a daemon from before codes does not give.
const UNKNOWN_CODE: &str = "unknown";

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
    /// The backup, if a daemon is running that makes one.
    #[serde(default)]
    pub backup: Option<BackupStatus>,
    /// The cluster, if this host is a member of one.
    #[serde(default)]
    pub cluster: Option<ClusterStatus>,
    /// Whether there are no problems.
    pub healthy: bool,
    /// What needs attention.
    pub problems: Vec<String>,
    /// What is worth knowing, and is no fault of replication.
    pub warnings: Vec<String>,
    /// The stable code of each problem, in the same order.
    #[serde(default)]
    pub problem_codes: Vec<String>,
    /// The stable code of each warning, in the same order.
    #[serde(default)]
    pub warning_codes: Vec<String>,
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
    /// Whether this host only waits for kprop, so that there is no link between pushes.
    #[serde(default)]
    pub waits_for_pushes: bool,
    /// When a pushed dump was last loaded.
    #[serde(default)]
    pub last_push: Option<u32>,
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

/// How far a daemon's backup has come.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BackupStatus {
    /// Where it goes.
    pub url: String,
    /// Whether the last attempt to write or list it failed.
    pub failing: bool,
    /// The newest serial that can be restored.
    pub serial: Option<u32>,
    /// Updates that the store has and the backup lacks.
    pub lag_updates: Option<u32>,
    /// How long ago it was last known to hold every commit.
    pub lag_seconds: Option<u64>,
    /// When the newest snapshot was taken.
    pub last_snapshot: Option<u32>,
}

/// The recent locks and unlocks in the ledger, oldest first.
pub fn lockout_events(store: &Store) -> Vec<LockoutEvent> {
    control::read_ledger(store.database_name()).lockout_events
}

impl Status {
    /// Asks the store's daemon, or reads the store and the ledger if none answers.
    pub fn of(store: &Store) -> Result<Self> {
        Self::ask(store.database_name()).or_else(|_| Self::without_daemon(store))
    }

    /// As [`Self::of`], but opens the store only if no daemon answers. A daemon that waits for its
    /// first push has no store to open yet.
    pub fn of_database(database_name: &Path) -> Result<Self> {
        Self::ask(database_name).or_else(|_| Self::without_daemon(&Store::open(database_name)?))
    }

    fn ask(database_name: &Path) -> Result<Self> {
        let mut status: Self = control::ask(database_name, &Request::Status)?;
        status.problem_codes.resize(status.problems.len(), UNKNOWN_CODE.into());
        status.warning_codes.resize(status.warnings.len(), UNKNOWN_CODE.into());
        Ok(status)
    }

    pub(super) fn without_daemon(store: &Store) -> Result<Self> {
        let mut entries = Folder::of(store.database_name()).read_ledger().unwrap_or_default();
        let snapshot = store.snapshot()?;
        let membership = snapshot.state().membership.clone();
        // The hosts that followed a member go on with another, so its notes of them say nothing.
        if membership.is_some() {
            entries.replicas.retain(|_, replica| replica.kind != ReplicaKind::Native);
        }
        let cluster = membership.map(|own| ClusterStatus::without_daemon(own.cluster, own.epoch.0));
        let now = Now::read();
        let mut evidence = survey::of_store(store, &snapshot, &entries, now)?;
        evidence.setup = survey::setup(store, &snapshot, None);
        evidence.denied_replicas = survey::denied_replicas(&snapshot, &entries);
        Ok(Self { cluster, ..Self::compile(&snapshot, &entries, &evidence, now)? })
    }

    pub(super) fn compile(
        snapshot: &Snapshot,
        entries: &Entries,
        evidence: &Evidence,
        now: Now,
    ) -> Result<Self> {
        let state = snapshot.state();
        let (problems, warnings): (Vec<_>, Vec<_>) = health::judge(evidence, now)
            .into_iter()
            .partition(|finding| finding.severity() == Severity::Problem);
        Ok(Self {
            role: match state.role {
                Role::Standalone => "standalone".into(),
                Role::Primary => "primary".into(),
                Role::Replica { .. } | Role::Demoted => "replica".into(),
            },
            serial: state.history.head.serial.0,
            serial_time: state.history.head.seconds.0,
            principals: snapshot.count(Kind::Principal)?,
            policies: snapshot.count(Kind::Policy)?,
            full_resyncs: state.full_resyncs,
            log_bytes: state.log_bytes,
            lockout_mode: state.sharing.mode.to_string(),
            clock_offset: state.sharing.clock_offset as f64 / 1e6,
            daemon_running: evidence.daemon == DaemonState::Running,
            certificate_expires: evidence.lasting.certificate.as_ref().map(|own| own.expires.0),
            last_verification: entries.this_host.verification,
            upstream: UpstreamStatus::compile(snapshot, &entries.this_host, evidence),
            replicas: ReplicaStatus::compile(entries, evidence, now),
            backup: BackupStatus::compile(snapshot, evidence, now),
            cluster: evidence.cluster.clone(),
            healthy: problems.is_empty(),
            problems: problems.iter().map(ToString::to_string).collect(),
            warnings: warnings.iter().map(ToString::to_string).collect(),
            problem_codes: problems.iter().map(|finding| finding.code().into()).collect(),
            warning_codes: warnings.iter().map(|finding| finding.code().into()).collect(),
        })
    }
}

impl UpstreamStatus {
    fn compile(snapshot: &Snapshot, host: &ThisHost, evidence: &Evidence) -> Option<Self> {
        let upstream = evidence.upstream.as_ref()?;
        let state = snapshot.state();
        let link = evidence.facts.link_state();
        Some(Self {
            name: upstream.name.clone(),
            primary: state.role.primary().unwrap_or(&upstream.name).into(),
            connected: !matches!(link, LinkState::Connecting | LinkState::Failed(_)),
            lag_updates: match link {
                LinkState::Following(Some(head)) => {
                    Some(head.0.saturating_sub(state.history.head.serial.0))
                }
                _ => None,
            },
            last_contact: Some(host.last_contact).filter(|&time| time != 0),
            last_full_resync: host.resyncs.last().cloned(),
            waits_for_pushes: matches!(upstream.feeding, Some(Feeding::Pushes { .. })),
            last_push: host.last_push,
        })
    }
}

impl BackupStatus {
    fn compile(snapshot: &Snapshot, evidence: &Evidence, now: Now) -> Option<Self> {
        let backup = evidence.backup.as_ref()?;
        let head = snapshot.state().history.head.serial.0;
        let serial = backup.shipped.map(|position| position.serial.0);
        let age = |moment| now.steady.saturating_duration_since(moment).as_secs();
        Some(Self {
            url: backup.url.clone(),
            failing: backup.failure().is_some(),
            serial,
            lag_updates: serial.map(|serial| head.saturating_sub(serial)),
            lag_seconds: backup.in_step_at.map(age),
            last_snapshot: backup.snapshot_time.map(|time| time.seconds().0),
        })
    }
}

impl ReplicaStatus {
    fn compile(entries: &Entries, evidence: &Evidence, now: Now) -> Vec<Self> {
        let compile = |replica: &health::Replica| {
            let entry = entries.replicas.get(&replica.name)?;
            Some(Self {
                name: replica.name.clone(),
                connected: health::is_connected(replica, &evidence.facts, now),
                serial: entry.position().serial.0,
                lag_updates: replica.lag_updates,
                lag_seconds: replica.lag.as_secs().try_into().unwrap_or(u32::MAX),
                last_contact: entry.last_contact,
                last_full_resync: entry.resyncs.last().cloned(),
            })
        };
        evidence.replicas.iter().filter_map(compile).collect()
    }
}
