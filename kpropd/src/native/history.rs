//! Where two hosts' histories part, and the search for an old primary that has come back.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use kreplica_dump::{Position, Serial, Timestamp};
use kreplica_iprop::ResyncReason;
use kreplica_store::{Backlog, Role, Snapshot};

use super::dial::{Client, Dialer};
use super::proto::{LocateRequest, Location, Relation};
use super::{HEARTBEAT, PATIENCE, describe};
use crate::daemon::Shared;
use crate::failover::{self, Saved};
use crate::ledger::Rival;

/// How long after a failover the old primary is looked for.
const SEARCH_SECONDS: u32 = 90 * 86400;

pub(super) fn answer(shared: &Shared, name: String, request: LocateRequest) -> Result<Location> {
    let (snapshot, position) =
        (shared.store.snapshot()?, request.position.unwrap_or_default().into());
    // Serial 0 is that of a replica that was told to forget its position.
    let is_reset =
        [position, snapshot.state().history.head].iter().any(|at: &Position| at.serial.0 == 0);
    let relation = match snapshot.updates_after(position, 0)? {
        Backlog::Updates(_) => Relation::Shared,
        _ if is_reset => Relation::Forgotten,
        Backlog::Resync(ResyncReason::Empty | ResyncReason::TooOld) => Relation::Forgotten,
        Backlog::Resync(ResyncReason::TooNew | ResyncReason::OtherHistory) => Relation::Apart,
    };
    let is_primary = snapshot.state().role == Role::Primary;
    if request.is_promoted && is_primary {
        let rival = Rival::new(name, Some(position).filter(|_| relation == Relation::Shared));
        shared.ledger.own(|own| {
            if own.rival.as_ref() != Some(&rival) {
                tracing::error!("{} has been promoted, and this host is a primary too", rival.name);
            }
            own.rival = Some(rival);
        });
    }
    Ok(Location { relation: relation.into(), is_primary })
}

fn locate(
    shared: &Shared,
    client: &mut Client,
    position: Position,
    is_promoted: bool,
) -> Result<Location> {
    let call = client.locate(LocateRequest { position: Some(position.into()), is_promoted });
    Ok(shared.wait(PATIENCE, call)?.map_err(describe)?.into_inner())
}

/// The newest position that both logs hold, by bisection.
fn last_shared(
    shared: &Shared,
    client: &mut Client,
    snapshot: &Snapshot,
) -> Result<Option<Position>> {
    let history = snapshot.state().history;
    let (mut low, mut high) = (i64::from(history.floor.serial.0), i64::from(history.head.serial.0));
    let mut last = None;
    while low <= high {
        let middle = low.midpoint(high);
        let position =
            snapshot.update(Serial(middle as u32))?.map_or(history.floor, |update| update.position);
        match locate(shared, client, position, false)?.relation() {
            Relation::Shared => (last, low) = (Some(position), middle + 1),
            Relation::Forgotten => low = middle + 1,
            Relation::Apart | Relation::Unspecified => high = middle - 1,
        }
    }
    Ok(last)
}

/// Saves the changes that a full resync may undo because the upstream never had them.
pub(super) fn save_if_ahead(
    shared: &Shared,
    dialer: &Dialer,
    client: &mut Client,
) -> Result<Option<Saved>> {
    let (snapshot, followed) = (shared.store.snapshot()?, shared.ledger.entries().own.followed);
    let head = snapshot.state().history.head;
    let fork = match locate(shared, client, head, false)?.relation() {
        Relation::Apart => match last_shared(shared, client, &snapshot)? {
            // The primary has moved to kreplica and begun a log of its own, which undoes nothing.
            None if shared.ledger.read_own(|own| own.has_stock_history) => return Ok(None),
            fork => fork,
        },
        // A new upstream whose log does not reach back may or may not have had them.
        Relation::Forgotten
            if head.serial.0 != 0
                && followed.as_ref().is_some_and(|old| old.name != dialer.upstream().name) =>
        {
            None
        }
        _ => return Ok(None),
    };
    // A store that shares no history and has never followed was only seeded, or saved by `demote`.
    if fork.is_none() && followed.is_none() {
        return Ok(None);
    }
    let saved = failover::save_diverged(&shared.store, &snapshot, fork);
    let saved = saved.context("cannot save the changes that the upstream lacks")?;
    tracing::error!("this host may have changes that its upstream lacks; {saved}");
    Ok(Some(saved))
}

/// On a promoted host: tells the former upstream of the promotion for as long as it acts as a
/// primary. That only raises the alarm on both; stopping one of them is for the operator.
pub(crate) fn watch_former_upstream(shared: &Arc<Shared>) {
    let mut wait = Duration::ZERO;
    loop {
        shared.pause(wait);
        wait = (wait * 2).clamp(HEARTBEAT / 20, HEARTBEAT);
        let own = shared.ledger.entries().own;
        let Some(former) = own.followed.filter(|_| !shared.stopping.is_cancelled()) else { return };
        let has_rejoined = shared.health.has_seen(&former.name);
        let is_primary = match has_rejoined
            || Timestamp::now().0.saturating_sub(own.last_contact) > SEARCH_SECONDS
        {
            true => Some(false),
            false => Dialer::new(shared, &former.address, Some(&former.name))
                .and_then(|dialer| announce(shared, &dialer))
                .ok(),
        };
        let rival = Some(former.name).filter(|_| is_primary == Some(true));
        if shared.health.old_primary_answers(rival.clone()).is_none()
            && let Some(name) = rival
        {
            tracing::error!("the old primary {name} is running, and takes changes of its own");
        }
        if is_primary == Some(false) {
            return shared.ledger.own(|own| own.followed = None);
        }
    }
}

/// Whether the other host is a primary.
fn announce(shared: &Shared, dialer: &Dialer) -> Result<bool> {
    let mut client = dialer.connect_blocking(shared)?;
    let fork = last_shared(shared, &mut client, &shared.store.snapshot()?)?;
    Ok(locate(shared, &mut client, fork.unwrap_or_default(), true)?.is_primary)
}
