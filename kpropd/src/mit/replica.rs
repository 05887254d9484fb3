//! What the two halves of a replica of a stock primary share: the one that takes pushes, and the
//! one that polls.

use std::sync::Arc;

use kreplica_dump::Position;
use kreplica_store::Store;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::config::MitUpstream;
use crate::health::Health;
use crate::ledger::{Ledger, ResyncCause};
use crate::soundness::Soundness;
use crate::tasks::{Exit, Tasks};

pub(crate) struct StockReplica {
    pub settings: MitUpstream,
    pub store: Store,
    pub soundness: Soundness,
    pub ledger: Ledger,
    pub health: Health,
    pub tasks: Tasks,
    pub exit: Exit,
    pub poll_now: Arc<Notify>,
    pub handover: Mutex<Handover>,
}

/// What each half leaves for the other.
#[derive(Default)]
pub(crate) struct Handover {
    /// The dump that the poller has asked for.
    pub(super) awaited: Option<Awaited>,
    /// How the last push ended, until the poller has seen that.
    pub(super) last_transfer: Option<Transfer>,
}

#[derive(Clone, Debug)]
pub(super) struct Awaited {
    pub cause: ResyncCause,
    /// If an update could not be applied, the position before it. A dump helps only if it is newer.
    pub beyond: Option<Position>,
}

/// What became of a pushed dump.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Transfer {
    Loaded,
    /// kadmind resent a dump that it had kept, from before what the store holds. Loading it would
    /// bring old passwords back, and would help with nothing.
    Stale,
    Failed,
}
