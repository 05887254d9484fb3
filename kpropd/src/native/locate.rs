//! The `Locate` call, by which one host learns how its history stands to another's.

use anyhow::{Context, Result};
use kreplica_dump::{Position, Serial};
use kreplica_store::{Backlog, Role, Snapshot, Store};

use super::dial::Client;
use super::wire::proto::{self, LocateRequest, Location};
use super::wire::{PATIENCE, call_failed};
use crate::failover::divergence::{Divergence, Past, Relation, Search, Step};
use crate::failover::{self, Saved};
use crate::ledger::{LastUpstream, Ledger, PromotedReplica, ThisHost};
use crate::tasks::Tasks;

/// The server's end, for the replica `name`.
pub(super) fn answer(
    snapshot: &Snapshot,
    ledger: &Ledger,
    name: String,
    request: LocateRequest,
) -> Result<Location> {
    let position = Position::from(request.position.unwrap_or_default());
    let obstacle = match snapshot.updates_after(position, 0)? {
        Backlog::Updates(_) => None,
        Backlog::Resync(reason) => Some(reason),
    };
    let relation = Relation::of(position.serial, snapshot.state().history.head.serial, obstacle);
    let is_primary = snapshot.state().role == Role::Primary;
    if request.is_promoted && is_primary {
        let fork = Some(position).filter(|_| relation == Relation::Shared);
        let promoted = PromotedReplica::new(name, fork);
        ledger.change(|host| {
            if host.promoted_replica.as_ref() != Some(&promoted) {
                tracing::error!(
                    "{} has been promoted, and this host is a primary too",
                    promoted.name
                );
            }
            host.promoted_replica = Some(promoted);
        });
    }
    let relation = match relation {
        Relation::Shared => proto::Relation::Shared,
        Relation::Forgotten => proto::Relation::Forgotten,
        Relation::Apart => proto::Relation::Apart,
    };
    Ok(Location { relation: relation.into(), is_primary })
}

/// The caller's end. Its methods block.
pub(crate) struct Asker<'a> {
    pub client: &'a mut Client,
    pub tasks: &'a Tasks,
}

impl Asker<'_> {
    /// Saves the changes that a full resync from `upstream` may undo, because it never had them.
    pub fn save_if_ahead(
        &mut self,
        store: &Store,
        this_host: &ThisHost,
        upstream: &LastUpstream,
    ) -> Result<Option<Saved>> {
        let snapshot = store.snapshot()?;
        let past = match &this_host.last_upstream {
            _ if failover::was_demoted_without_fork(store, &snapshot) => Past::DemotedWithoutFork,
            None => Past::NeverFollowed,
            Some(last) if last.is_same_as(upstream) => Past::SameUpstream,
            Some(_) => Past::OtherUpstream,
        };
        let (mut divergence, mut step) =
            Divergence::begin(snapshot.state().history, past, this_host.has_stock_history);
        let fork = loop {
            match step {
                Step::Ask(serial) => step = divergence.answered(self.relation(&snapshot, serial)?),
                Step::SaveNothing => return Ok(None),
                Step::SaveChangesAfter(serial) => break Some(position_of(&snapshot, serial)?),
                Step::SaveEverything => break None,
            }
        };
        let saved = failover::save_diverged(store, &snapshot, fork)
            .context("cannot save the changes that the upstream lacks")?;
        tracing::error!("this host may have changes that its upstream lacks; {saved}");
        Ok(Some(saved))
    }

    /// Tells the other host that this one has been promoted, and where their histories part. It
    /// gives whether the other host is a primary too.
    pub fn announce_promotion(&mut self, snapshot: &Snapshot) -> Result<bool> {
        let fork = self.last_shared(snapshot)?;
        let request =
            LocateRequest { position: Some(fork.unwrap_or_default().into()), is_promoted: true };
        Ok(self.call(request)?.is_primary)
    }

    /// The newest position that both hosts' logs hold.
    pub fn last_shared(&mut self, snapshot: &Snapshot) -> Result<Option<Position>> {
        let mut search = Search::new(snapshot.state().history);
        while let Some(serial) = search.question() {
            search.answered(self.relation(snapshot, serial)?);
        }
        search.last_shared().map(|serial| position_of(snapshot, serial)).transpose()
    }

    pub fn relation(&mut self, snapshot: &Snapshot, serial: Serial) -> Result<Relation> {
        let position = Some(position_of(snapshot, serial)?.into());
        Ok(match self.call(LocateRequest { position, is_promoted: false })?.relation() {
            proto::Relation::Shared => Relation::Shared,
            proto::Relation::Forgotten => Relation::Forgotten,
            proto::Relation::Apart | proto::Relation::Unspecified => Relation::Apart,
        })
    }

    fn call(&mut self, request: LocateRequest) -> Result<Location> {
        let answer = self.tasks.wait(PATIENCE, self.client.locate(request))?;
        Ok(answer.map_err(call_failed)?.into_inner())
    }
}

/// The only serial of the log that has no entry is its floor.
fn position_of(snapshot: &Snapshot, serial: Serial) -> Result<Position> {
    let floor = snapshot.state().history.floor;
    Ok(snapshot.update(serial)?.map_or(floor, |update| update.position))
}
