//! Everything that a judgement rests on, as plain data.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use kreplica_dump::Timestamp;
use serde::{Deserialize, Serialize};

use super::facts::Facts;
use super::feeding::Feeding;
use crate::cluster_status::ClusterStatus;

/// One moment on both clocks. What outlives the daemon is dated by the wall clock. The rest is
/// dated by the steady clock, so that setting the time back cannot make old proof look new.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Now {
    pub wall: Timestamp,
    pub steady: Instant,
}

impl Now {
    pub fn read() -> Self {
        Self { wall: Timestamp::now(), steady: Instant::now() }
    }

    pub(super) fn since(self, moment: Instant) -> Duration {
        self.steady.saturating_duration_since(moment)
    }

    pub fn since_wall(self, time: Timestamp) -> Duration {
        Duration::from_secs(self.wall.0.saturating_sub(time.0).into())
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Evidence {
    pub daemon: DaemonState,
    /// Empty if no daemon is running.
    pub facts: Facts,
    pub lasting: Lasting,
    pub is_demoted: bool,
    pub demoted_dumps: Vec<PathBuf>,
    pub unconfirmed_dumps: Vec<PathBuf>,
    /// `None` unless a daemon is running that is a member.
    pub cluster: Option<ClusterStatus>,
    pub has_data: bool,
    pub has_short_policies: bool,
    /// The principals that no KDC can do without, and that the store lacks or holds with no keys.
    pub missing_principals: Vec<String>,
    /// Why each of the daemon's ACL files that cannot be used is unusable.
    pub acl_faults: Vec<String>,
    pub setup: Setup,
    pub upstream: Option<Upstream>,
    pub promoted: Option<Promoted>,
    pub replicas: Vec<Replica>,
    /// The stock replicas whose last poll was denied, and whose principals still exist.
    pub denied_replicas: Vec<String>,
    pub backup: Option<kreplica_backup::Progress>,
}

/// How MIT's programs on this host are set up around the store.
#[derive(Clone, Debug, Default)]
pub(crate) struct Setup {
    pub other_database: Option<OtherDatabase>,
    /// What is wrong with `iprop_enable`, if MIT cannot read it.
    pub ignored_switch: Option<String>,
    pub kadmind: Option<Kadmind>,
}

/// A database of the store's name that the KDC and kadmin use in the store's place.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct OtherDatabase {
    pub library: String,
}

/// A stock kadmind that serves iprop from this realm's `.ulog` file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Kadmind {
    pub process: u32,
    pub is_proponly: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum DaemonState {
    #[default]
    Running,
    Absent,
    /// The store has only been loaded, or inetd starts a daemon for each push.
    NotNeeded,
}

/// The evidence of trouble that waits for an operator. A replica reports such trouble upstream.
#[derive(Clone, Debug, Default)]
pub(crate) struct Lasting {
    pub is_replica: bool,
    pub is_member: bool,
    pub shares_lockout: bool,
    pub certificate: Option<Certificate>,
    /// How many records differed in the last verification, and at which serial.
    pub verification: Option<(u64, u32)>,
    /// The files that hold changes which replication has undone.
    pub saved_files: Vec<PathBuf>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Certificate {
    pub name: String,
    pub expires: Timestamp,
}

#[derive(Clone, Debug)]
pub(crate) struct Upstream {
    pub name: String,
    /// `None` if no daemon is running, and the ledger does not say.
    pub feeding: Option<Feeding>,
    /// When a pushed dump was last loaded.
    pub last_push: Option<Timestamp>,
    /// Why the last push from an authenticated host was refused, unless one was loaded since.
    pub refused_push: Option<String>,
    /// An update of a stock primary that only a fresh dump can put right.
    pub needs_fresh_dump: Option<String>,
}

/// A replica of this primary that has been promoted.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Promoted {
    pub name: String,
    /// How many of this host's changes it lacks, if that is known.
    pub lacking: Option<u32>,
}

/// What the ledger and the log say of one replica.
#[derive(Clone, Debug)]
pub(crate) struct Replica {
    pub name: String,
    pub kind: ReplicaKind,
    pub last_contact: Timestamp,
    /// How long a stock replica has lately rested between two polls.
    pub poll_interval: Duration,
    pub lag_updates: u32,
    pub lag: Duration,
    /// The trouble that it reports, in its own words.
    pub reports: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum ReplicaKind {
    /// It follows over the native link.
    #[default]
    Native,
    /// It polls with MIT's iprop.
    Stock,
}
