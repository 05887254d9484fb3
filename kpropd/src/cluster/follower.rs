//! A member's end of the link to the primary. It runs on one thread, because a transaction must.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use kreplica_cluster::Epoch;
use kreplica_dump::{Position, Serial};
use kreplica_iprop::{Backoff, Update};
use kreplica_store::{Error, Store, Transaction};
use tokio::sync::watch;
use tokio_stream::wrappers::WatchStream;

use super::board::{Board, Link};
use super::directory::MemberId;
use super::peers::Peers;
use super::reconcile::Reconciler;
use super::wire::proto::{Delivery, Report};
use super::wire::{self, Client, SILENCE};
use crate::health::Health;
use crate::ledger::{Ledger, ResyncCause};
use crate::native::{self, call_failed, printable};
use crate::soundness::Soundness;
use crate::tasks::Tasks;

const FIRST_RETRY: Duration = Duration::from_millis(10);
const LONGEST_RETRY: Duration = Duration::from_millis(500);
/// A store goes back to the fork, and may then still need a full resync.
const MAX_RECONCILIATIONS: usize = 2;

pub(super) struct Follower {
    pub primary: MemberId,
    pub epoch: Epoch,
    pub board: Board,
    pub peers: Peers,
    pub store: Store,
    pub soundness: Soundness,
    pub ledger: Ledger,
    pub health: Health,
    pub tasks: Tasks,
}

/// How far one call has come.
struct Progress<'s> {
    reached: Position,
    /// Readers must see the primary's commits whole, so a part of one waits here for the rest.
    open: Option<Transaction<'s>>,
    has_caught_up: bool,
}

impl Follower {
    /// Follows the primary until its tasks are stopped.
    pub fn run(&self) {
        let mut backoff = Backoff::new(FIRST_RETRY, LONGEST_RETRY);
        while let Err(error) = self.connect_and_follow(&mut backoff) {
            if self.tasks.is_stopping() {
                return;
            }
            // After a failure of its own store, this member stays away until it has been found silent.
            let is_own_fault =
                matches!(error.downcast_ref(), Some(Error::Io(_) | Error::ShortWrite(_)));
            let wait = if is_own_fault { 2 * SILENCE } else { backoff.failed() };
            self.board.link_is(self.epoch, Link::Down(format!("{error:#}")));
            self.soundness.note(&error);
            self.health.upstream_failed(&self.primary.name, &error, wait);
            self.tasks.pause(wait);
        }
    }

    fn connect_and_follow(&self, backoff: &mut Backoff) -> Result<()> {
        self.take_epoch()?;
        let channel = self.tasks.wait(Duration::MAX, self.peers.connect(&self.primary.name))??;
        let mut client = wire::client(channel.clone());
        // Every later call is on this connection, and so goes to the same run of the same daemon.
        let answer = self.tasks.wait(Duration::MAX, self.peers.ask(&mut client))??;
        let is_primary =
            answer.leads && (answer.store, Epoch(answer.epoch)) == (self.primary.store, self.epoch);
        ensure!(is_primary, "it does not lead epoch {}", self.epoch);
        let mut reconciler = Reconciler {
            store: &self.store,
            board: &self.board,
            soundness: &self.soundness,
            ledger: &self.ledger,
            health: &self.health,
            tasks: &self.tasks,
            client: native::client(channel),
            epoch: self.epoch,
        };
        let mut reconciliations = 0;
        loop {
            let cause = self.take_deliveries(&mut client, || {
                backoff.succeeded();
                reconciliations = 0;
            })?;
            ensure!(
                reconciliations < MAX_RECONCILIATIONS,
                "the primary's log moved past the snapshot ({cause}); raise its log limit"
            );
            reconciliations += 1;
            self.board.link_is(self.epoch, Link::CatchingUp);
            reconciler.run(&cause)?;
        }
    }

    /// A damaged store may take no write. It confirms nothing until it has been replaced.
    fn take_epoch(&self) -> Result<()> {
        if !self.soundness.is_damaged() {
            self.store.follow_in_cluster(&self.primary.name, self.epoch)?;
        }
        Ok(())
    }

    /// Applies deliveries until the store needs more than updates, and gives why.
    fn take_deliveries(
        &self,
        client: &mut Client,
        mut on_commit: impl FnMut(),
    ) -> Result<ResyncCause> {
        if self.soundness.is_damaged() {
            return Ok(ResyncCause::Damaged);
        }
        // The store has the epoch before anything is confirmed in it.
        let state = self.store.follow_in_cluster(&self.primary.name, self.epoch)?;
        if state.has_short_policies {
            return Ok(ResyncCause::ShortPolicies);
        }
        let store = state.membership.context("this store has left the cluster")?.id;
        let report = |position: Position| Report {
            store,
            epoch: self.epoch.0,
            position: Some(position.into()),
        };
        let mut progress =
            Progress { reached: state.history.head, open: None, has_caught_up: false };
        let (reports, outgoing) = watch::channel(report(progress.reached));
        let call = client.replicate(WatchStream::new(outgoing));
        let mut deliveries = self.tasks.wait(SILENCE, call)?.map_err(call_failed)?.into_inner();
        loop {
            let arrival = self.tasks.wait(SILENCE, async {
                tokio::select! {
                    biased;
                    () = self.soundness.until_damaged() => None,
                    delivery = deliveries.message() => Some(delivery),
                }
            })?;
            let Some(delivery) = arrival else { return Ok(ResyncCause::Damaged) };
            let mut delivery = delivery.map_err(call_failed)?.context("it has left office")?;
            if let Some(mismatch) = delivery.mismatch {
                return Ok(ResyncCause::from_upstream(&mismatch.code, printable(&mismatch.reason)));
            }
            self.apply(&mut progress, std::mem::take(&mut delivery.updates))?;
            // An empty delivery, and a part of a large commit, are answered too, as a sign of life.
            reports.send_replace(report(progress.reached));
            self.announce(&mut progress, &delivery, client);
            if progress.open.is_none() {
                on_commit();
            }
        }
    }

    /// Commits up to the last update that ends a commit, and leaves the rest in an open transaction.
    fn apply<'s>(
        &'s self,
        progress: &mut Progress<'s>,
        updates: Vec<kreplica_iprop::proto::Update>,
    ) -> Result<()> {
        let updates: Result<Vec<_>, _> = updates.into_iter().map(Update::try_from).collect();
        let updates = updates.context("the primary sent a bad update")?;
        let (whole, rest) = native::split_after_last_commit(&updates);
        if !whole.is_empty() {
            progress.reached = self.applied(progress, whole)?.commit()?.history.head;
        }
        if !rest.is_empty() {
            progress.open = Some(self.applied(progress, rest)?);
        }
        Ok(())
    }

    fn applied<'s>(
        &'s self,
        progress: &mut Progress<'s>,
        part: &[Update],
    ) -> Result<Transaction<'s>> {
        let mut transaction = match progress.open.take() {
            Some(open) => open,
            None => self.begin_at(progress.reached)?,
        };
        transaction.apply_all(part)?;
        Ok(transaction)
    }

    fn begin_at(&self, position: Position) -> Result<Transaction<'_>> {
        let transaction = self.store.begin_following(self.epoch)?;
        ensure!(transaction.state().history.head == position, "this store's log has moved");
        Ok(transaction)
    }

    fn announce(&self, progress: &mut Progress<'_>, delivery: &Delivery, client: &Client) {
        let reached = progress.reached.serial;
        if !progress.has_caught_up && reached.0 >= delivery.confirmed {
            progress.has_caught_up = true;
            tracing::info!(
                "following {} in epoch {}, from {}",
                self.primary.name,
                self.epoch,
                progress.reached
            );
            self.ledger.change(|host| host.last_epoch_in_step = self.epoch.0);
            let ledger = self.ledger.clone();
            self.tasks.spawn_blocking(move || ledger.save());
        }
        let link = match (progress.has_caught_up, delivery.is_writable) {
            (false, _) => Link::CatchingUp,
            (true, false) => Link::HeldUp,
            (true, true) => Link::Up(client.clone()),
        };
        self.board.applied(self.epoch, reached, Serial(delivery.confirmed), link);
        self.health.upstream_announced(Serial(delivery.head), reached, None);
        self.ledger.note_contact();
    }
}
