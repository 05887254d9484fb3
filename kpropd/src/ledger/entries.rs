//! What the ledger holds. The field names are stored, so a renamed field keeps its stored name.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use kreplica_dump::{Position, Serial, Timestamp};
use serde::{Deserialize, Serialize};

use super::resync::Resync;
use crate::health::ReplicaKind;

const LOCKOUT_EVENTS_KEPT: usize = 1000;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Entries {
    pub this_host: ThisHost,
    pub replicas: BTreeMap<String, Replica>,
}

/// The history of this host.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ThisHost {
    pub last_contact: u32,
    pub resyncs: Vec<Resync>,
    /// An update of a stock primary that only a fresh dump can put right.
    pub needs_fresh_dump: Option<String>,
    pub lockout_events: Vec<LockoutEvent>,
    pub verification: Option<Verification>,
    /// The native upstream that was last followed. After a promotion it is the old primary.
    #[serde(rename = "followed")]
    pub last_upstream: Option<LastUpstream>,
    /// The addresses in `follow`. After a promotion they are kept for as long as that setting is.
    pub follow_setting: Vec<String>,
    #[serde(rename = "rival")]
    pub promoted_replica: Option<PromotedReplica>,
    /// When a pushed dump was last loaded.
    pub last_push: Option<u32>,
    /// Why the last push from an authenticated host was refused, unless one was loaded since.
    pub refused_push: Option<String>,
    /// Set if inetd started the last daemon, so that none is expected between pushes.
    pub inetd: Option<Inetd>,
    /// Whether the log was begun by a replica of a stock primary: this host, or one above it. Such
    /// a log shares no position with the one that the primary begins when it moves to kreplica.
    pub has_stock_history: bool,
    /// How the last daemon served the store.
    pub served_as: Option<ServedAs>,
    /// The addresses that the members of this host's cluster have published in etcd.
    pub member_addresses: BTreeMap<String, String>,
    /// The last epoch in which the store was in step with its cluster, or zero. It shows whether
    /// changes that the primary lacks can have been acknowledged.
    pub last_epoch_in_step: u64,
}

/// The role that a daemon has had. The store knows it too, unless it is damaged or has yet to
/// accept a push.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum ServedAs {
    Primary,
    NativeReplica,
    /// With the store's position when that daemon started.
    StockReplica([u32; 3]),
}

/// The settings that status needs while inetd has no daemon running.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Inetd {
    pub max_push_age: Option<Duration>,
}

impl ThisHost {
    pub fn become_primary(&mut self) {
        self.served_as = Some(ServedAs::Primary);
        self.verification = None;
        self.forget_stock_primary();
    }

    pub fn become_native_replica(&mut self) {
        self.served_as = Some(ServedAs::NativeReplica);
        self.promoted_replica = None;
        self.forget_stock_primary();
    }

    pub fn become_stock_replica(&mut self, position: Position) {
        self.served_as = Some(ServedAs::StockReplica(to_words(position)));
        self.last_upstream = None;
        self.promoted_replica = None;
        self.verification = None;
        self.has_stock_history = true;
    }

    /// Whether the store has had its data from an upstream, for all that the ledger knows.
    pub fn was_replica(&self) -> bool {
        match self.served_as {
            Some(ServedAs::NativeReplica) => true,
            Some(ServedAs::StockReplica(_)) => self.last_push.is_some(),
            Some(ServedAs::Primary) | None => false,
        }
    }

    /// Whether a standalone store at `position` waits for kpropd's first data. One that has been
    /// changed since kpropd started is evidently no replica.
    pub fn awaits_first_push(&self, position: Position) -> bool {
        self.served_as == Some(ServedAs::StockReplica(to_words(position)))
    }

    /// Forgets what holds only for a replica of a stock primary.
    pub fn forget_stock_primary(&mut self) {
        self.needs_fresh_dump = None;
        self.last_push = None;
        self.refused_push = None;
        self.inetd = None;
    }
}

/// A comparison with the upstream.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Verification {
    /// When it ended, in seconds since 1970.
    pub time: u32,
    /// The serial that it was made at.
    pub serial: u32,
    /// How many records differed.
    pub differing: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct LastUpstream {
    pub address: String,
    pub name: String,
    /// The other hosts of the list that it was in.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub others: Vec<LastUpstream>,
}

impl LastUpstream {
    /// This host, and the others of its list.
    pub fn hosts(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(&self.others)
    }

    /// All the hosts of a list count as one upstream, and so do two lists that share a host.
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.hosts().any(|host| other.hosts().any(|it| it.name == host.name))
    }
}

/// A replica of this primary that has said that it was promoted.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct PromotedReplica {
    pub name: String,
    fork: Option<[u32; 3]>,
}

impl PromotedReplica {
    pub fn new(name: String, fork: Option<Position>) -> Self {
        Self { name, fork: fork.map(to_words) }
    }

    /// The last position that both share, if their logs reach back to it.
    pub fn fork(&self) -> Option<Position> {
        self.fork.map(from_words)
    }
}

fn to_words(position: Position) -> [u32; 3] {
    [position.serial.0, position.seconds.0, position.microseconds]
}

fn from_words([serial, seconds, microseconds]: [u32; 3]) -> Position {
    Position { serial: Serial(serial), seconds: Timestamp(seconds), microseconds }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Replica {
    pub kind: ReplicaKind,
    /// How long a stock replica has lately rested between two polls.
    pub poll_seconds: u32,
    /// Whether the ACL turned away the last poll of a stock replica.
    pub is_denied: bool,
    position: [u32; 3],
    pub alerts: Vec<String>,
    pub last_contact: u32,
    pub resyncs: Vec<Resync>,
}

/// A lock or an unlock that was shared across the realm.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LockoutEvent {
    /// When, in seconds since 1970 by the realm's clock.
    pub time: u32,
    /// The microseconds within that second.
    pub microseconds: u32,
    /// Whose account.
    pub principal: String,
    /// What happened.
    pub action: LockoutAction,
    /// Where.
    pub host: String,
}

/// What a [`LockoutEvent`] did to its account.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LockoutAction {
    /// Failures locked it.
    Locked,
    /// An administrator released it.
    Unlocked,
}

impl fmt::Display for LockoutAction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Locked => "locked",
            Self::Unlocked => "unlocked",
        })
    }
}

impl LockoutEvent {
    /// Keeps the newest, in order, so that seeing an event again changes nothing.
    pub(crate) fn add_to(self, events: &mut Vec<Self>) {
        if let Err(place) = events.binary_search(&self) {
            events.insert(place, self);
            events.drain(..events.len().saturating_sub(LOCKOUT_EVENTS_KEPT));
        }
    }
}

impl Replica {
    pub fn position(&self) -> Position {
        from_words(self.position)
    }

    pub fn heard_at(&mut self, position: Position) {
        self.position = to_words(position);
        self.last_contact = Timestamp::now().0;
    }
}
