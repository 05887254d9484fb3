//! How an upstream learns that a replica has moved to another, and so stops missing it.
//!
//! A replica with a list tells the other hosts, once one of them feeds it. So a replica that dies is
//! still missed by the host that it last followed. Stock and released replicas cannot tell anyone,
//! and a member of a cluster takes them to have moved when they have stayed away for long.

use std::time::Duration;

use anyhow::{Result, ensure};
use kreplica_dump::Timestamp;
use kreplica_iprop::Backoff;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tonic::Code;

use super::dial::Dialer;
use super::upstreams::Upstreams;
use super::wire::proto::Departure;
use super::wire::{HEARTBEAT, call_failed};
use crate::health::Health;
use crate::ledger::Ledger;

/// How long a member misses a replica that has left without a word.
const MISSED_SECONDS: u32 = 3600;

/// The upstream's end. It fails while the replica's stream is open, because a stream whose link was
/// cut ends late, and could enter the replica in the ledger again.
pub(super) fn answer(ledger: &Ledger, health: &Health, name: &str) -> Result<()> {
    ensure!(!health.facts().has_stream(name), "the replica's stream has not ended yet");
    if !ledger.forget_replicas_if(|known, _| known == name).is_empty() {
        tracing::info!("{name} has moved to another upstream");
    }
    Ok(())
}

/// On a member, forgets the replicas that have long been away.
pub(crate) fn forget_the_departed(ledger: &Ledger, health: &Health) {
    let facts = health.facts();
    let cutoff = Timestamp::now().0.saturating_sub(MISSED_SECONDS);
    let forgotten = ledger.forget_replicas_if(|name, replica| {
        replica.last_contact < cutoff && !replica.is_denied && !facts.has_stream(name)
    });
    for name in forgotten {
        tracing::warn!("{name} has been away for an hour, and is taken to follow another member");
    }
}

/// The replica's end. The future runs until its task is stopped.
pub(crate) fn announce_moves(upstreams: Upstreams) -> impl Future<Output = ()> {
    // The follower may settle before the future is first polled.
    let mut settlements = upstreams.settlements();
    async move {
        let mut calls = JoinSet::new();
        while settlements.changed().await.is_ok() {
            calls.shutdown().await;
            let followed = upstreams.in_use().upstream().name;
            for other in upstreams.all().iter().filter(|it| it.upstream().name != followed) {
                calls.spawn(tell_until_heard(other.clone()));
            }
        }
    }
}

/// The host that was left is often down, and keeps its ledger for when it is back.
async fn tell_until_heard(dialer: Dialer) {
    let mut backoff = Backoff::new(Duration::from_millis(100), HEARTBEAT);
    while tell(&dialer).await.is_err() {
        sleep(backoff.failed()).await;
    }
}

async fn tell(dialer: &Dialer) -> Result<()> {
    let mut client = dialer.connect().await?;
    match timeout(HEARTBEAT, client.depart(Departure {})).await? {
        // A released daemon lacks the call, and one that does not allow this host does not miss it.
        Err(status) if !matches!(status.code(), Code::Unimplemented | Code::PermissionDenied) => {
            Err(call_failed(status).into())
        }
        _ => Ok(()),
    }
}
