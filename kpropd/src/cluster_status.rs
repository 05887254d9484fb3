//! What a member says of its cluster. The JSON form is a public interface: fields are only added.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The cluster, as one member sees it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ClusterStatus {
    /// The cluster's name.
    pub name: String,
    /// The newest epoch that this member knows of. It is zero before `cluster init`.
    pub epoch: u64,
    /// The primary, if there is one.
    pub primary: Option<String>,
    /// The members that have every confirmed write.
    pub in_sync: Vec<String>,
    /// This member's name.
    pub member: String,
    /// The size below which the in-sync set does not shrink.
    pub min_copies: usize,
    /// Whether a write at this member can be expected to succeed.
    pub writable: bool,
    /// Why not.
    pub obstacle: Option<Obstacle>,
    /// The newest serial that this member knows to be confirmed.
    pub confirmed_serial: u32,
    /// How etcd stands.
    pub etcd: EtcdStatus,
    /// Every member, this one included.
    pub members: Vec<MemberStatus>,
}

impl ClusterStatus {
    /// What a member's store knows by itself.
    pub(crate) fn without_daemon(name: String, epoch: u64) -> Self {
        let obstacle = Obstacle::DaemonDown;
        let etcd = EtcdStatus { error: Some(obstacle.to_string()), ..EtcdStatus::default() };
        Self { name, epoch, obstacle: Some(obstacle), etcd, ..Self::default() }
    }
}

/// What this member last learned from etcd.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct EtcdStatus {
    /// Whether it answered, and with what.
    pub state: EtcdState,
    /// The node that answered.
    pub endpoint: Option<String>,
    /// Why none did.
    pub error: Option<String>,
}

/// Whether etcd can elect a primary.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum EtcdState {
    /// It does not answer, or has not been asked yet.
    #[default]
    Unreachable,
    /// It has no record of the cluster, which has never had a primary.
    Uninitialised,
    /// It has lost its record of the cluster, or has one that is older than a member's.
    Outdated,
    /// It can.
    Ok,
}

/// One member, as another sees it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct MemberStatus {
    /// The name in its certificate.
    pub name: String,
    /// The address that it has published.
    pub address: Option<String>,
    /// Whether its daemon answered the last time that it was asked.
    pub reachable: bool,
    /// Why not.
    pub error: Option<String>,
    /// Whether it is in the in-sync set.
    pub in_sync: bool,
    /// The newest epoch that it has served.
    pub epoch: Option<u64>,
    /// Its newest serial.
    pub serial: Option<u32>,
}

/// Why a member cannot take a write.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", tag = "code")]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Obstacle {
    Uninitialised,
    EtcdUnreachable,
    EtcdOutdated,
    /// The primary is gone. These members may take over.
    NoPrimary {
        candidates: Vec<String>,
    },
    TakingOffice,
    HeldUp {
        members: Vec<String>,
    },
    PrimaryHeldUp {
        primary: String,
    },
    PrimaryUnreachable {
        primary: String,
        cause: String,
    },
    CatchingUp {
        primary: String,
    },
    Stopping,
    DaemonDown,
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Uninitialised => {
                f.write_str("the cluster has not been started with `kreplica cluster init`")
            }
            Self::EtcdUnreachable => {
                f.write_str("there is no primary, and etcd cannot be reached to elect one")
            }
            Self::EtcdOutdated => f.write_str(
                "there is no primary, and etcd elects none, because it has lost its record of the \
                 cluster or has an old one",
            ),
            Self::NoPrimary { candidates } => write!(
                f,
                "there is no primary, and only an in-sync member can take over: {}",
                candidates.join(" or ")
            ),
            Self::Stopping => f.write_str("this member's daemon is stopping"),
            Self::DaemonDown => f.write_str("this member's daemon is not running"),
            Self::TakingOffice => {
                f.write_str("this member is becoming the primary, and waits for its store")
            }
            Self::HeldUp { members } => write!(
                f,
                "the primary has no answer from {}, and cannot confirm a write without one",
                members.join(" and ")
            ),
            Self::PrimaryHeldUp { primary } => {
                write!(f, "the primary, {primary}, waits for a member that does not answer")
            }
            Self::PrimaryUnreachable { primary, cause } => {
                write!(f, "this member cannot follow the primary, {primary}: {cause}")
            }
            Self::CatchingUp { primary } => {
                write!(f, "this member is catching up with the primary, {primary}")
            }
        }
    }
}
