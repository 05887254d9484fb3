//! Settles a write: waits for its confirmation, and first sends it to the primary if need be.
//!
//! A write is called refused only when it can never take effect. Any doubt makes it uncertain.

use std::sync::Arc;
use std::time::Duration;

use kreplica_cluster::Epoch;
use kreplica_dump::Position;
use kreplica_iprop::ResyncReason;
use kreplica_iprop::write::{Outcome, Proposal, Verdict};
use kreplica_store::{Attempt, Backlog, Error, Store};
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedRwLockReadGuard, RwLock};
use tokio::time::{Instant, timeout_at};

use super::board::{Board, Route};
use super::report;
use super::wire::Client;
use super::wire::proto::Forwarded;
use crate::confirmed::Confirmed;
use crate::native::{call_failed, printable};

/// The primary answers a forwarded write this much before its caller gives up.
const ANSWER_MARGIN: Duration = Duration::from_millis(300);
/// A write is not committed with less time than this left, because it could only end in doubt.
const LEAST_TO_CONFIRM: Duration = Duration::from_millis(300);

/// A cluster that has taken no write for this long is not merely between two primaries.
const USUAL_FAILOVER: Duration = Duration::from_secs(7);
/// A load may hold the store's lock for so long. After that, its holder is taken to be frozen.
pub(super) const LONGEST_WRITE: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub(super) struct Writes {
    pub board: Board,
    pub store: Store,
    /// Each write under way holds this shared. A handover holds it alone.
    pub gate: Arc<RwLock<()>>,
    /// Told when this primary's store turns out to take no writes.
    pub stuck: Arc<Notify>,
    /// Since when every write that was forwarded here has found the store locked.
    pub locked_since: Arc<Mutex<Option<Instant>>>,
}

pub(super) type Admission = OwnedRwLockReadGuard<()>;

impl Writes {
    /// Waits until a write can be expected to succeed.
    pub async fn admit(&self, deadline: Instant) -> Result<Admission, Verdict> {
        // kadmind serves one request at a time, so in an outage each must fail at once.
        let closed_since = self.board.read(|state| state.closed_since);
        let end_of_hope = closed_since.map(|since| Instant::from_std(since) + USUAL_FAILOVER);
        let deadline = end_of_hope.map_or(deadline, |end| deadline.min(end));
        let mut route = self.board.route.subscribe();
        let admitted = async {
            loop {
                drop(route.wait_for(|route| route.epoch().is_some()).await);
                let admission = self.gate.clone().read_owned().await;
                if route.borrow().epoch().is_some() {
                    return admission;
                }
            }
        };
        timeout_at(deadline, admitted)
            .await
            .map_err(|_| Verdict::of(Outcome::Refused, self.obstacle()))
    }

    /// Waits until a commit that this host made, as the primary of `epoch`, is confirmed.
    pub async fn confirm(&self, position: Position, epoch: Epoch, deadline: Instant) -> Verdict {
        self.note_lock(false);
        self.board.committed(epoch, position.serial);
        let mut confirmed = self.board.confirmed.subscribe();
        let is_reached = |confirmed: &Confirmed| matches!(*confirmed, Confirmed::UpTo(serial) | Confirmed::OutOfTouch(serial) if serial >= position.serial);
        if timeout_at(deadline, confirmed.wait_for(is_reached)).await.is_err() {
            let cause = format!("it was not confirmed in time, because {}", self.obstacle());
            return Verdict::of(Outcome::Uncertain, cause);
        }
        let done = Verdict { position: Some(position.into()), ..Verdict::done() };
        if self.board.read(|state| state.leads()) == Some(epoch) {
            return done;
        }
        // Another primary has confirmed this serial, which may be that of another change by now.
        match self.store.snapshot().and_then(|snapshot| snapshot.updates_after(position, 0)) {
            Ok(Backlog::Updates(_)) => done,
            Ok(Backlog::Resync(ResyncReason::OtherHistory)) => {
                Verdict::of(Outcome::NotPrimary, "another member took over before it was confirmed")
            }
            _ => Verdict::of(Outcome::Uncertain, "another member took over meanwhile"),
        }
    }

    /// Has the primary make a write that began on this member, and waits until this member has it.
    ///
    /// If a primary leaves it in doubt, it is sent again to the next. That cannot make it twice, because
    /// each change names the version that it replaces.
    pub async fn propose(&self, proposal: Proposal, deadline: Instant) -> Verdict {
        let proposal = Arc::new(proposal);
        let mut routes = self.board.route.subscribe();
        let mut tried = None;
        let mut doubt: Option<Verdict> = None;
        loop {
            let next = routes.wait_for(|route| route.epoch() > tried);
            let next = timeout_at(deadline - ANSWER_MARGIN - LEAST_TO_CONFIRM, next).await;
            let route = next.ok().and_then(Result::ok).map(|route| route.clone());
            let attempt = if doubt.is_some() { Attempt::Repeated } else { Attempt::First };
            let (epoch, verdict) = match route {
                Some(Route::Here(epoch)) => {
                    (epoch, self.accept(proposal.clone(), attempt, epoch, deadline).await)
                }
                Some(Route::Via(epoch, client)) => {
                    (epoch, self.forward(client, &proposal, attempt, epoch, deadline).await)
                }
                Some(Route::Closed) | None => {
                    return doubt.unwrap_or_else(|| Verdict::of(Outcome::Refused, self.obstacle()));
                }
            };
            tried = Some(epoch);
            match verdict.outcome() {
                Outcome::Done => return self.arrival(verdict, epoch, deadline).await,
                Outcome::NotPrimary => {}
                Outcome::Uncertain => doubt = Some(verdict),
                Outcome::Refused | Outcome::Conflict => return doubt.unwrap_or(verdict),
            }
        }
    }

    /// The primary's side of a write that another member has forwarded.
    pub async fn take_forwarded(&self, forwarded: Forwarded) -> Verdict {
        let deadline =
            Instant::now() + Duration::from_millis(forwarded.patience_milliseconds.into());
        let epoch = Epoch(forwarded.epoch);
        let attempt = if forwarded.is_repeated { Attempt::Repeated } else { Attempt::First };
        let mut assignment = self.board.assignment.subscribe();
        let leads = || self.board.read(|state| state.leads()) == Some(epoch);
        let admission = tokio::select! {
            admission = self.admit(deadline - LEAST_TO_CONFIRM), if leads() => Some(admission),
            _ = assignment.changed(), if leads() => None,
            else => None,
        };
        match admission {
            Some(Ok(_admission)) if leads() => {
                self.accept(
                    Arc::new(forwarded.proposal.unwrap_or_default()),
                    attempt,
                    epoch,
                    deadline,
                )
                .await
            }
            Some(Err(refusal)) => refusal,
            _ => Verdict::of(Outcome::NotPrimary, "the primary has changed"),
        }
    }

    async fn accept(
        &self,
        proposal: Arc<Proposal>,
        attempt: Attempt,
        epoch: Epoch,
        deadline: Instant,
    ) -> Verdict {
        let store = self.store.clone();
        let last_start = (deadline - LEAST_TO_CONFIRM).into_std();
        let commit = tokio::task::spawn_blocking(move || {
            store.accept(&proposal, attempt, epoch, last_start)
        });
        let outcome = timeout_at(deadline, commit).await;
        self.note_lock(matches!(outcome, Ok(Ok(Err(Error::Refused(_))))));
        match outcome {
            Ok(Ok(Ok(position))) => self.confirm(position, epoch, deadline).await,
            Ok(Ok(Err(Error::Conflict(name)))) => Verdict::of(Outcome::Conflict, name),
            Ok(Ok(Err(error @ Error::EpochEnded))) => Verdict::of(Outcome::NotPrimary, error),
            Ok(Ok(Err(Error::Refused(cause)))) => {
                Verdict::of(Outcome::Refused, format!("on the primary, {cause}"))
            }
            // The commit may have reached the disk all the same. The next primary will know.
            Ok(Ok(Err(error @ (Error::Io(_) | Error::ShortWrite(_) | Error::MustReopen(_))))) => {
                self.stuck.notify_one();
                Verdict::of(Outcome::Uncertain, format!("on the primary, {error}"))
            }
            Ok(Ok(Err(error))) => Verdict::of(Outcome::Refused, format!("on the primary, {error}")),
            Ok(Err(_)) | Err(_) => {
                Verdict::of(Outcome::Uncertain, "the primary's disk did not answer in time")
            }
        }
    }

    fn note_lock(&self, was_locked: bool) {
        let mut since = self.locked_since.lock();
        *since = since.or(Some(Instant::now())).filter(|_| was_locked);
        if since.take_if(|since| since.elapsed() > LONGEST_WRITE).is_some() {
            self.stuck.notify_one();
        }
    }

    async fn forward(
        &self,
        mut client: Client,
        proposal: &Proposal,
        attempt: Attempt,
        epoch: Epoch,
        deadline: Instant,
    ) -> Verdict {
        let patience = (deadline - ANSWER_MARGIN).saturating_duration_since(Instant::now());
        let call = client.forward(Forwarded {
            proposal: Some(proposal.clone()),
            epoch: epoch.0,
            is_repeated: attempt == Attempt::Repeated,
            patience_milliseconds: patience.as_millis().try_into().unwrap_or(u32::MAX),
        });
        let mut routes = self.board.route.subscribe();
        let cause = tokio::select! {
            biased;
            answer = timeout_at(deadline, call) => match answer {
                Ok(Ok(verdict)) => {
                    let verdict = verdict.into_inner();
                    return Verdict { cause: printable(&verdict.cause), ..verdict };
                }
                Ok(Err(status)) => call_failed(status).to_string(),
                Err(_) => "it did not answer in time".into(),
            },
            _ = routes.wait_for(|route| route.epoch() > Some(epoch)) => "another member took over".into(),
        };
        Verdict::of(Outcome::Uncertain, format!("it was sent to the primary, but {cause}"))
    }

    /// The caller must be able to read its own write.
    async fn arrival(&self, done: Verdict, epoch: Epoch, deadline: Instant) -> Verdict {
        let serial = Position::from(done.position.unwrap_or_default()).serial;
        let mut head = self.board.head.subscribe();
        match timeout_at(
            deadline,
            head.wait_for(|head| head.epoch >= epoch && head.serial >= serial),
        )
        .await
        {
            Ok(_) => done,
            Err(_) => Verdict::of(
                Outcome::Uncertain,
                "the primary made it, but this member does not have it yet",
            ),
        }
    }

    fn obstacle(&self) -> String {
        let obstacle = self.board.read(report::obstacle);
        obstacle.map_or_else(|| "the cluster is too slow".into(), |obstacle| obstacle.to_string())
    }
}
