//! What the parts of a running daemon have reported, and the methods that they report with.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

use kreplica_backup::{Progress, Reporter};
use kreplica_dump::Serial;
use parking_lot::Mutex;

use super::feeding::Feeding;
use super::lineage::Lineage;

/// Takes the reports. Clones share their facts.
#[derive(Clone)]
pub(crate) struct Health(Arc<Mutex<Facts>>);

/// The reports so far. Only [`Health`] changes them.
#[derive(Clone, Debug, Default)]
pub(crate) struct Facts {
    /// The random number that stands for this daemon in a [`Lineage`].
    id: u64,
    /// When the present role began.
    pub(super) started: Option<Instant>,
    /// Whom the present role follows, and how.
    pub(super) upstream: Option<(String, Feeding)>,
    /// Whether the host was demoted, and follows nobody yet.
    pub(super) awaits_upstream: bool,
    /// What was wrong with `iprop_enable` when the present role began.
    pub(super) ignored_switch: Option<String>,
    pub(super) link: Link,
    pub(super) replicas: BTreeMap<String, ReplicaLink>,
    /// The last peer of each protocol that was turned away without being a known host.
    pub(super) strangers: BTreeMap<Protocol, (Instant, String)>,
    pub(super) lockout_failures: BTreeMap<LockoutTask, String>,
    pub(super) lockout_heard: Option<Instant>,
    pub(super) damage: Option<String>,
    pub(super) verify_failure: Option<String>,
    pub(super) reload_failure: Option<String>,
    pub(super) old_primary: Option<String>,
    backup: Option<Reporter>,
}

/// The link to the upstream.
#[derive(Clone, Debug, Default)]
pub(super) struct Link {
    pub state: LinkState,
    /// The last moment at which the store is known to have held all that the upstream held.
    pub in_step_at: Option<Instant>,
    /// Whether the link has failed since then.
    pub has_failed: bool,
    /// The oldest announced position that the store has not reached, and when it was announced.
    pub target: Option<(Serial, Instant)>,
    /// Since when the store has needed a full resync from a stock primary.
    pub resync_due: Option<Instant>,
    /// What a relay says of its own data, if that is stale.
    pub stale_relay: Option<String>,
    pub lineage: Lineage,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum LinkState {
    #[default]
    Connecting,
    Resyncing,
    /// The upstream answers only that it is busy.
    Busy,
    /// With the upstream's newest serial, where that is comparable with ours.
    Following(Option<Serial>),
    Failed(String),
}

/// The link to one replica.
#[derive(Clone, Debug, Default)]
pub(super) struct ReplicaLink {
    pub streams: usize,
    /// When its last stream ended, and how.
    pub left: Option<(Instant, Parting)>,
    /// Since when it has needed a full resync.
    pub resync_due: Option<Instant>,
    pub resync_failure: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Parting {
    HungUp,
    /// A stock replica comes back with a new ticket at its next poll.
    TicketEnded,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Protocol {
    Kprop,
    Iprop,
}

/// The jobs that shared lockout needs done.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum LockoutTask {
    ReadEvents,
    AnnounceUnlocks,
    ExchangeWithUpstream,
}

/// Counts a replica as connected for as long as it is held.
pub(crate) struct Presence {
    health: Health,
    name: String,
    parting: Parting,
}

impl Facts {
    pub fn upstream(&self) -> Option<(&str, Feeding)> {
        self.upstream.as_ref().map(|(name, feeding)| (name.as_str(), *feeding))
    }

    pub fn link_state(&self) -> &LinkState {
        &self.link.state
    }

    /// `None` if the daemon makes no backup.
    pub fn backup(&self) -> Option<Progress> {
        self.backup.as_ref().map(Reporter::progress)
    }

    pub fn has_stream(&self, replica: &str) -> bool {
        self.replicas.get(replica).is_some_and(|link| link.streams > 0)
    }
}

/// The host as a whole.
impl Health {
    pub fn new() -> Self {
        let id = RandomState::new().hash_one(std::process::id());
        Self(Arc::new(Mutex::new(Facts { id, started: Some(Instant::now()), ..Facts::default() })))
    }

    pub fn facts(&self) -> Facts {
        self.0.lock().clone()
    }

    pub(super) fn with_facts<T>(&self, read: impl FnOnce(&Facts) -> T) -> T {
        read(&self.0.lock())
    }

    /// The daemon has taken a role, so nothing that was proved of the last one holds.
    pub fn begin_role(&self, upstream: Option<(String, Feeding)>) {
        let mut facts = self.0.lock();
        facts.started = Some(Instant::now());
        facts.upstream = upstream;
        facts.awaits_upstream = false;
        facts.ignored_switch = None;
        facts.link = Link::default();
        facts.lockout_failures.remove(&LockoutTask::ExchangeWithUpstream);
        facts.lockout_heard = None;
        facts.verify_failure = None;
        facts.old_primary = None;
    }

    /// The daemon has taken the role of a demoted host that follows nobody.
    pub fn begin_awaiting_upstream(&self) {
        self.begin_role(None);
        self.0.lock().awaits_upstream = true;
    }

    /// `cause` says why MIT cannot read `iprop_enable`, if it cannot.
    pub fn switch_ignored(&self, cause: Option<String>) {
        self.0.lock().ignored_switch = cause;
    }

    /// `cause` says what is wrong with the store. The remedy is added where it is shown.
    pub fn store_damaged(&self, cause: String) {
        self.0.lock().damage = Some(cause);
    }

    pub fn store_sound(&self) {
        self.0.lock().damage = None;
    }

    /// The scheduled verification could not be done.
    pub fn verification_failed(&self, cause: String) {
        self.0.lock().verify_failure = Some(cause);
    }

    pub fn verification_done(&self) {
        self.0.lock().verify_failure = None;
    }

    pub fn backup_started(&self, reporter: Reporter) {
        self.0.lock().backup = Some(reporter);
    }

    pub fn reloaded(&self, failure: Option<String>) {
        self.0.lock().reload_failure = failure;
    }

    /// Names the former upstream while it answers as a primary.
    pub fn old_primary_answers(&self, name: Option<String>) {
        self.0.lock().old_primary = name;
    }

    pub fn lockout_failed(&self, task: LockoutTask, cause: String) {
        self.0.lock().lockout_failures.insert(task, cause);
    }

    pub fn lockout_works(&self, task: LockoutTask) {
        let mut facts = self.0.lock();
        facts.lockout_failures.remove(&task);
        if task == LockoutTask::ExchangeWithUpstream {
            facts.lockout_heard = Some(Instant::now());
        }
    }

    /// A peer was turned away that is not known to be one of the realm's hosts.
    pub fn stranger_refused(&self, protocol: Protocol, cause: String) {
        self.0.lock().strangers.insert(protocol, (Instant::now(), cause));
    }

    pub fn forget_stranger(&self, protocol: Protocol) {
        self.0.lock().strangers.remove(&protocol);
    }
}

/// The link to the upstream.
impl Health {
    /// Records and logs a failure of the link. `wait` is the time until the next attempt.
    pub fn upstream_failed(&self, upstream: &str, error: &anyhow::Error, wait: Duration) {
        tracing::warn!("cannot follow {upstream}: {error:#}; trying again in {wait:?}");
        let link = &mut self.0.lock().link;
        link.state = LinkState::Failed(format!("{error:#}"));
        link.has_failed = true;
        link.target = None;
    }

    pub fn upstream_busy(&self) {
        self.0.lock().link.state = LinkState::Busy;
    }

    /// A native upstream is sending a snapshot.
    pub fn resync_started(&self) {
        self.0.lock().link.state = LinkState::Resyncing;
    }

    /// A stock primary has been asked for a dump. Asking again does not restart the wait.
    pub fn resync_awaited(&self) {
        let link = &mut self.0.lock().link;
        link.state = LinkState::Resyncing;
        link.resync_due.get_or_insert_with(Instant::now);
    }

    /// The store holds all that the upstream held at `moment`.
    pub fn in_step_as_of(&self, moment: Instant) {
        let link = &mut self.0.lock().link;
        link.state = LinkState::Following(None);
        link.prove(moment);
    }

    /// A native upstream has named itself and the daemons above it.
    pub fn upstream_named(&self, chain: &[u64]) {
        let mut facts = self.0.lock();
        facts.link.lineage = Lineage::of(facts.id, chain);
    }

    /// This daemon and those above it, for its replicas.
    pub fn chain(&self) -> Vec<u64> {
        let facts = self.0.lock();
        facts.link.lineage.chain(facts.id)
    }

    /// A native upstream has announced `head`, and the store has committed up to `reached`.
    ///
    /// Under steady writes the store may never be at the newest head. Reaching an earlier head
    /// then proves that it is in step as of that announcement.
    pub fn upstream_announced(&self, head: Serial, reached: Serial, stale_relay: Option<String>) {
        let now = Instant::now();
        let link = &mut self.0.lock().link;
        link.state = LinkState::Following(Some(head));
        link.stale_relay = stale_relay;
        if reached == head {
            return link.prove(now);
        }
        if let Some((_, announced)) = link.target.filter(|&(target, _)| reached >= target) {
            link.prove(announced);
        }
        link.target.get_or_insert((head, now));
    }
}

impl Link {
    fn prove(&mut self, moment: Instant) {
        self.in_step_at = Some(moment);
        self.has_failed = false;
        self.target = None;
        self.resync_due = None;
    }
}

/// The links to replicas.
impl Health {
    pub fn presence(&self, name: &str) -> Presence {
        self.with_replica(name, |link| link.streams += 1);
        Presence { health: self.clone(), name: name.into(), parting: Parting::HungUp }
    }

    /// A replica needs a full resync. The wait for it counts from the first such report.
    pub fn replica_needs_resync(&self, name: &str) {
        self.with_replica(name, |link| link.resync_due = link.resync_due.or(Some(Instant::now())));
    }

    /// How the attempt to push a dump to a stock replica ended.
    pub fn replica_resync_ended(&self, name: &str, failure: Option<String>) {
        self.with_replica(name, |link| link.resync_failure = failure);
    }

    /// The replica is at a position that the log can go on from.
    pub fn replica_follows(&self, name: &str) {
        self.with_replica(name, |link| {
            link.resync_due = None;
            link.resync_failure = None;
        });
    }

    fn with_replica(&self, name: &str, change: impl FnOnce(&mut ReplicaLink)) {
        change(self.0.lock().replicas.entry(name.into()).or_default());
    }
}

impl Presence {
    /// The connection ends only because the replica's ticket has.
    pub fn end_with_ticket(mut self) {
        self.parting = Parting::TicketEnded;
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        self.health.with_replica(&self.name, |link| {
            link.streams -= 1;
            link.left = Some((Instant::now(), self.parting));
        });
    }
}

impl LockoutTask {
    pub(super) fn needs_upstream(self) -> bool {
        self == Self::ExchangeWithUpstream
    }
}
