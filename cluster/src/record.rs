//! What etcd holds, and how members are ranked.

use std::collections::BTreeSet;
use std::fmt;

use kreplica_dump::Serial;

/// Counts the takeovers. Each epoch has one primary, and zero is before the first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Epoch(pub u64);

/// The cluster's state in etcd. An `Id` names a store, so a wiped member is another member.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Record<Id> {
    /// The present epoch.
    pub epoch: Epoch,
    /// Rises with every swap, so that a swap which was delayed can never match again.
    pub version: u64,
    /// The epoch's primary.
    pub primary: Id,
    /// The members that have every confirmed write. The primary is one.
    pub in_sync: BTreeSet<Id>,
}

/// How far a member's store has come. The greater is ahead.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Standing {
    /// The newest epoch that it has served.
    pub epoch: Epoch,
    /// Its newest change.
    pub serial: Serial,
}

impl Epoch {
    /// Whether a store that has served this epoch may follow the primary of `epoch`.
    pub fn may_follow(self, epoch: Self) -> bool {
        epoch >= self
    }

    /// Whether such a store may become the primary of `epoch`. It never resumes one, because its
    /// disk may have been rolled back since it left off.
    pub fn may_lead(self, epoch: Self) -> bool {
        epoch > self
    }

    pub(crate) fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
