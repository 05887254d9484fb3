//! The primary's end of the link to a member: commits go out, and confirmations come back.

use std::convert::Infallible;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use kreplica_cluster::Epoch;
use kreplica_dump::Position;
use kreplica_store::{Backlog, Store};
use tokio::sync::mpsc;
use tokio::time::sleep;
use tonic::{Status, Streaming};

use super::board::{Assignment, Board, Route};
use super::directory::MemberId;
use super::wire::HEARTBEAT;
use super::wire::proto::{Delivery, Mismatch, Report};
use crate::ledger::ResyncCause;
use crate::native::call_failed;

const BATCH_BYTES: usize = 512 << 10;
/// A confirmation waits so long for a commit to travel with, before it is sent alone.
const LINGER: Duration = Duration::from_millis(10);

pub(super) struct Feed {
    pub board: Board,
    pub store: Store,
    pub outbox: mpsc::Sender<Result<Delivery, Status>>,
}

impl Feed {
    /// Ends without an error when this host leaves office.
    pub async fn serve(&self, name: String, mut reports: Streaming<Report>) -> Result<()> {
        let mut assignment = self.board.assignment.subscribe();
        let first = next(&mut reports).await?;
        let epoch = Epoch(first.epoch);
        ensure!(
            self.board.read(|state| state.leads()) == Some(epoch),
            "it is not the primary of epoch {epoch}"
        );
        let start = first.position.unwrap_or_default().into();
        let delivery = self.next_delivery(start).await?;
        // Nothing that the member reports counts until its position has been found in the log.
        if delivery.mismatch.is_some() {
            return self.send(delivery).await;
        }
        let member = MemberId { name, store: first.store };
        // A member that can connect but cannot commit must not count as answering.
        if delivery.updates.is_empty() {
            self.board.reached(&member, epoch, start.serial);
        }
        tokio::select! {
            ended = self.listen(&member, epoch, reports) => ended.map(drop),
            ended = self.push(start, delivery) => ended,
            _ = assignment.wait_for(|now| *now != Assignment::Lead(epoch)) => Ok(()),
        }
    }

    async fn listen(
        &self,
        member: &MemberId,
        epoch: Epoch,
        mut reports: Streaming<Report>,
    ) -> Result<Infallible> {
        loop {
            let position = Position::from(next(&mut reports).await?.position.unwrap_or_default());
            self.board.reached(member, epoch, position.serial);
        }
    }

    async fn push(&self, mut sent: Position, mut delivery: Delivery) -> Result<()> {
        let mut head = self.board.head.subscribe();
        let mut confirmed = self.board.confirmed.subscribe();
        loop {
            sent = delivery
                .updates
                .last()
                .and_then(|update| update.position)
                .map_or(sent, Position::from);
            let is_current = delivery.head == sent.serial.0;
            let has_mismatch = delivery.mismatch.is_some();
            confirmed.mark_unchanged();
            self.send(delivery).await?;
            if has_mismatch {
                return Ok(());
            }
            let has_commit = !is_current
                || tokio::select! {
                    _ = head.wait_for(|head| head.serial > sent.serial) => true,
                    () = async { drop(confirmed.changed().await); sleep(LINGER).await } => false,
                    () = sleep(HEARTBEAT) => false,
                };
            delivery = match has_commit {
                true => self.next_delivery(sent).await?,
                false => Delivery { head: sent.serial.0, ..Delivery::default() },
            };
        }
    }

    async fn next_delivery(&self, after: Position) -> Result<Delivery> {
        let store = self.store.clone();
        let read = move || {
            let snapshot = store.snapshot()?;
            let mut delivery =
                Delivery { head: snapshot.state().history.head.serial.0, ..Delivery::default() };
            match snapshot.updates_after(after, BATCH_BYTES)? {
                Backlog::Updates(updates) => {
                    delivery.updates = updates.iter().map(Into::into).collect()
                }
                Backlog::Resync(reason) => {
                    let code = ResyncCause::Log(reason).code().into();
                    delivery.mismatch = Some(Mismatch { code, reason: reason.to_string() });
                }
            }
            Ok(delivery)
        };
        tokio::task::spawn_blocking(read).await?
    }

    async fn send(&self, mut delivery: Delivery) -> Result<()> {
        delivery.confirmed = self.board.read(|state| state.confirmed.0);
        delivery.is_writable = matches!(*self.board.route.borrow(), Route::Here(_));
        self.outbox.send(Ok(delivery)).await.ok().context("it has gone")
    }
}

async fn next(reports: &mut Streaming<Report>) -> Result<Report> {
    reports.message().await.map_err(call_failed)?.context("it closed the stream")
}
