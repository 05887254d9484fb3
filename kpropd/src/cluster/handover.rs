//! Gives the primary's office to another member, with no write failed or in doubt.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use kreplica_cluster::{Epoch, Role};
use kreplica_dump::Serial;
use tokio::time::{sleep, timeout};

use super::board::{Route, State};
use super::directory::MemberId;
use super::elector::Elector;
use super::wire::proto::Report;
use super::writes::Writes;
use crate::tasks::Tasks;

/// How long each step may take. New writes wait meanwhile, and their own limit is far longer.
const PATIENCE: Duration = Duration::from_secs(2);
const LAST_MESSAGES: Duration = Duration::from_millis(20);
const LOOK_EVERY: Duration = Duration::from_millis(2);

#[derive(Clone)]
pub(super) struct Handover {
    pub elector: Elector,
    pub writes: Writes,
}

impl Handover {
    /// Hands over to the member `wanted`, or to the one that is furthest on. It returns once writes
    /// work again.
    pub async fn to(&self, wanted: Option<&str>) -> Result<()> {
        let board = &self.elector.board;
        let epoch = board.read(State::leads).context("this member is not the primary")?;
        board.read(|state| successor(state, wanted))?;
        if let Err(cause) = board.read(|state| state.etcd.clone()) {
            bail!("etcd cannot be reached: {cause}");
        }
        let _alone = timeout(PATIENCE, self.writes.gate.write()).await.ok().context(
            "a write is still under way on the primary, perhaps a load; try again when it has ended",
        )?;
        self.at_once(wanted, epoch).await
    }

    /// As [`Self::to`], but a write that is under way is left in doubt.
    async fn at_once(&self, wanted: Option<&str>, epoch: Epoch) -> Result<()> {
        let board = &self.elector.board;
        let head = self.writes.store.state()?.history.head.serial;
        let caught_up = async {
            loop {
                match board.read(|state| successor(state, wanted))? {
                    (successor, reached) if reached >= head => return anyhow::Ok(successor),
                    _ => sleep(LOOK_EVERY).await,
                }
            }
        };
        let successor = timeout(PATIENCE, caught_up)
            .await
            .ok()
            .context("the successor is not keeping up")??;
        let offer = timeout(PATIENCE, self.elector.resign(Some(&successor))).await;
        offer.ok().context("etcd did not answer in time")??;
        tracing::warn!("handing the primary's office over to {}", successor.name);
        let mut route = board.route.subscribe();
        let is_replaced = route.wait_for(|route| route.epoch() > Some(epoch));
        let is_replaced = timeout(2 * PATIENCE, is_replaced).await.is_ok();
        ensure!(
            is_replaced,
            "{} has not taken over; see `kreplica cluster status`",
            successor.name
        );
        Ok(())
    }

    /// Makes a clean stop cost the cluster as little as it can, and stops the member's `tasks`.
    pub async fn before_stop(&self, tasks: &Tasks) {
        self.make_way("the daemon is stopping").await;
        // The writes under way are let finish, and no more are admitted.
        let _alone = timeout(PATIENCE, self.writes.gate.write()).await;
        let route = self.elector.board.route.borrow().clone();
        // The answers to the last forwarded writes may still be on their way out.
        sleep(LAST_MESSAGES).await;
        tasks.cancel();
        if let Route::Via(epoch, mut client) = route {
            // A report that arrived after this call would count as a sign of life.
            sleep(LAST_MESSAGES).await;
            let report =
                Report { store: self.elector.board.me().store, epoch: epoch.0, position: None };
            let _ = timeout(PATIENCE / 4, client.take_leave(report)).await;
        }
    }

    /// A primary whose store is damaged, full or frozen makes way for another member.
    pub async fn when_unfit(self) {
        loop {
            let cause = tokio::select! {
                () = self.elector.soundness.until_damaged() => "the store is damaged",
                () = self.writes.stuck.notified() => "the store takes no writes",
            };
            self.make_way(cause).await;
            sleep(PATIENCE).await;
        }
    }

    /// Hands over if there is a successor, even if a write is stuck.
    async fn make_way(&self, cause: &str) {
        let can_succeed = |state: &State| state.etcd.is_ok() && successor(state, None).is_ok();
        let Some(epoch) =
            self.elector.board.read(|state| state.leads().filter(|_| can_succeed(state)))
        else {
            return;
        };
        tracing::warn!("{cause}, so this member gives up the primary's office");
        let _alone = timeout(PATIENCE, self.writes.gate.write()).await;
        if let Err(error) = self.at_once(None, epoch).await {
            tracing::warn!("cannot hand the primary's office over: {error:#}");
        }
    }
}

/// The member to hand over to, and how far it has come.
fn successor(state: &State, wanted: Option<&str>) -> Result<(MemberId, Serial)> {
    let Role::Leading(primary) = state.member.role() else {
        bail!("this member is not the primary")
    };
    let awaited = state.awaited();
    let is_fit = |id: &&MemberId| {
        let is_unfit = matches!(state.peers.get(&id.name), Some(Ok(answer)) if !answer.can_lead && answer.epoch > 0);
        wanted.is_none_or(|name| name == id.name) && !awaited.contains(id) && !is_unfit
    };
    let fit = primary.record().in_sync.iter().filter(is_fit);
    let reached = fit.filter_map(|id| Some((id.clone(), primary.reached(id)?)));
    // One that has just died is not yet silent, but it has stopped answering.
    let answers = |id: &MemberId| matches!(state.peers.get(&id.name), Some(Ok(_)));
    let best = reached.max_by_key(|(id, reached)| (answers(id), *reached));
    best.with_context(|| match wanted {
        Some(name) => format!("{name} is not in sync, or does not answer"),
        None => "no other member is in sync".into(),
    })
}
