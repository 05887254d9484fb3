//! The faults, and how they are chosen. Members and etcd's nodes are numbered from 0.

use fastrand::Rng;
use kreplica_testbed::Direction;

use super::member::MOST_SKEW_SECONDS;
use super::process::Blow;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Daemon(usize, Blow),
    Kadmind(usize, Blow),
    /// SIGKILL of a member's daemon and kadmind together.
    Crash(usize),
    Partition(usize, Peers, Direction),
    KillEtcdNode(usize),
    KillEtcd,
    RevokeLease,
    SwitchTo(usize),
    SkewClock(usize, i32),
    Wipe(usize),
}

/// Whom a member is cut off from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Peers {
    Member(usize),
    Members,
    Etcd,
    All,
}

impl Fault {
    /// One fault of each kind, given who the primary is when its turn comes.
    pub const EACH_KIND: [fn(usize) -> Self; 17] = [
        |primary| Self::SkewClock(primary, MOST_SKEW_SECONDS),
        |primary| Self::Daemon(primary, Blow::Kill),
        |primary| Self::Kadmind(primary, Blow::Kill),
        |primary| Self::Daemon(primary, Blow::Stop),
        |primary| Self::Kadmind(primary, Blow::Stop),
        |primary| Self::Daemon(primary, Blow::Freeze),
        |primary| Self::Kadmind(primary, Blow::Freeze),
        |primary| Self::Partition(primary, Peers::All, Direction::Both),
        |primary| Self::Partition(primary, Peers::Members, Direction::In),
        |primary| Self::Partition(primary, Peers::Etcd, Direction::Out),
        |primary| Self::Partition(primary, Peers::Member((primary + 1) % 3), Direction::Both),
        |_| Self::KillEtcdNode(0),
        |_| Self::KillEtcd,
        |_| Self::RevokeLease,
        |primary| Self::SwitchTo((primary + 1) % 3),
        Self::Crash,
        Self::Wipe,
    ];

    /// A fault that is likely to move the primary.
    pub fn against(primary: usize, rng: &mut Rng) -> Self {
        match rng.u8(..20) {
            0..=3 => Self::Daemon(primary, Blow::Kill),
            4..=6 => Self::Daemon(primary, Blow::Stop),
            7..=9 => Self::Daemon(primary, Blow::Freeze),
            10 | 11 => Self::Crash(primary),
            12 | 13 => Self::Partition(primary, Peers::All, Direction::Both),
            14 => Self::Partition(primary, Peers::All, direction(rng)),
            15 => Self::Partition(primary, Peers::Etcd, direction(rng)),
            16..=18 => Self::SwitchTo(other_than(primary, rng)),
            _ => Self::Wipe(primary),
        }
    }

    /// Any fault, anywhere.
    pub fn any(rng: &mut Rng) -> Self {
        let target = rng.usize(..3);
        let blow = rng.choice([Blow::Kill, Blow::Stop, Blow::Freeze]).unwrap();
        let other = Peers::Member(other_than(target, rng));
        let peers = rng.choice([other, Peers::Members, Peers::Etcd, Peers::All]).unwrap();
        match rng.u8(..24) {
            0..=3 => Self::Daemon(target, blow),
            4..=7 => Self::Kadmind(target, blow),
            8..=13 => Self::Partition(target, peers, direction(rng)),
            14 | 15 => Self::KillEtcdNode(target),
            16 => Self::KillEtcd,
            17..=19 => Self::RevokeLease,
            20..=22 => Self::SkewClock(target, rng.i32(-MOST_SKEW_SECONDS..=MOST_SKEW_SECONDS)),
            _ => Self::Wipe(target),
        }
    }

    /// Whether, as the only fault in a whole cluster, it must make another member the primary.
    pub fn deposes(self, primary: usize) -> bool {
        match self {
            Self::Daemon(member, _)
            | Self::Crash(member)
            | Self::Partition(member, Peers::All, Direction::Both)
            | Self::Wipe(member) => member == primary,
            Self::SwitchTo(member) => member != primary,
            _ => false,
        }
    }

    /// Its line in the summary.
    pub fn kind(self) -> String {
        let done = |blow| match blow {
            Blow::Kill => "killed",
            Blow::Stop => "stopped",
            Blow::Freeze => "frozen",
        };
        match self {
            Self::Daemon(_, blow) => format!("daemon {}", done(blow)),
            Self::Kadmind(_, blow) => format!("kadmind {}", done(blow)),
            Self::Crash(_) => "daemon and kadmind killed".into(),
            Self::Partition(_, peers, direction) => {
                let peers = match peers {
                    Peers::Member(_) => "one member",
                    Peers::Members => "both members",
                    Peers::Etcd => "etcd",
                    Peers::All => "everything",
                };
                let way = if direction == Direction::Both { "" } else { ", one way" };
                format!("partition from {peers}{way}")
            }
            Self::KillEtcdNode(_) => "etcd node killed".into(),
            Self::KillEtcd => "etcd killed altogether".into(),
            Self::RevokeLease => "lease revoked".into(),
            Self::SwitchTo(_) => "switch asked for".into(),
            Self::SkewClock(..) => "clock stepped".into(),
            Self::Wipe(_) => "store wiped".into(),
        }
    }
}

fn other_than(member: usize, rng: &mut Rng) -> usize {
    (member + rng.usize(1..3)) % 3
}

fn direction(rng: &mut Rng) -> Direction {
    rng.choice([Direction::In, Direction::Out, Direction::Both]).unwrap()
}
