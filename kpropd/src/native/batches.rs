//! Taking an upstream's batches of updates from the link.

use std::time::Duration;

use anyhow::{Context, Result};
use kreplica_iprop::Update;
use kreplica_iprop::proto;
use prost::Message;
use tokio::time::timeout;
use tonic::Streaming;

use super::wire::call_failed;
use super::wire::proto::Batch;

/// Batches are joined until their updates come to this size on the wire.
const MAX_JOINED_BYTES: usize = 40 << 20;
const JOIN_PATIENCE: Duration = Duration::from_millis(20);

/// Batches that are applied together.
pub(super) struct Joined {
    /// What the last of them says besides its updates.
    pub news: Batch,
    pub updates: Vec<Update>,
}

/// The next batch, joined with those that have arrived behind it. Scattered updates each cost a
/// page written and synced, and one large commit does that far faster than many small ones.
pub(super) async fn next(batches: &mut Streaming<Batch>) -> Result<Joined> {
    let first = batches.message().await.map_err(call_failed)?;
    let mut batch = first.context("the upstream closed the stream")?;
    let mut updates = Vec::new();
    let mut bytes = 0;
    loop {
        let is_last = batch.updates.last().is_none_or(|update| update.position == batch.head);
        bytes += batch.updates.iter().map(proto::Update::encoded_len).sum::<usize>();
        for update in batch.updates.drain(..) {
            updates.push(Update::try_from(update).context("the upstream sent a bad update")?);
        }
        if is_last || batch.resync_reason.is_some() || bytes >= MAX_JOINED_BYTES {
            break;
        }
        // After a failure here, what has come is applied, and the next call finds the stream ended.
        let Ok(Ok(Some(next))) = timeout(JOIN_PATIENCE, batches.message()).await else { break };
        batch = next;
    }
    Ok(Joined { news: batch, updates })
}

/// The updates of whole commits, and those of a commit whose end has yet to come.
pub(crate) fn split_after_last_commit(updates: &[Update]) -> (&[Update], &[Update]) {
    let last_end = updates.iter().rposition(|update| update.ends_commit);
    updates.split_at(last_end.map_or(0, |index| index + 1))
}
