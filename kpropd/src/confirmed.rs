//! Which of a store's commits may leave the cluster.

use kreplica_dump::Serial;

/// A member's store can hold commits that a failover will undo. Hosts outside the cluster, and
/// backups, must never get those.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Confirmed {
    /// The host is in no cluster, so every commit stands.
    All,
    /// The member is in step with a primary that can write. The commits in its log up to this serial
    /// are confirmed.
    UpTo(Serial),
    /// The member may be behind the cluster, or may hold commits that will be undone, so it cannot
    /// judge another host's position. The commits in its log up to this serial are still confirmed.
    OutOfTouch(Serial),
}

impl Confirmed {
    /// No commit past this serial may leave the cluster.
    pub fn bound(self) -> Serial {
        match self {
            Self::All => Serial(u32::MAX),
            Self::UpTo(serial) | Self::OutOfTouch(serial) => serial,
        }
    }
}
