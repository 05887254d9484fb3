//! Follows a native upstream. It runs on one thread, because a transaction must.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use kreplica_dump::{Escaped, Position};
use kreplica_iprop::{Backoff, Update};
use kreplica_store::{Author, Transaction};
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_stream::wrappers::WatchStream;
use tonic::{Code, Streaming};

use super::dial::{Client, Dialer};
use super::proto::{Batch, Progress, ResyncRequest};
use super::{PATIENCE, describe, history, snapshot};
use crate::daemon::Shared;

const HIGHEST_IPROPX_VERSION: u32 = 1;
const DAMAGED: &str = "this store was damaged";
const MAX_BATCHES_JOINED: usize = 32;
const JOIN_PATIENCE: Duration = Duration::from_millis(20);

/// Makes the store a replica, and keeps it up to date until the daemon stops.
pub(crate) fn follow(shared: &Arc<Shared>, dialer: Dialer) -> Result<()> {
    shared.store.follow(&dialer.label, None)?;
    shared.spawn(super::lockout::follow(shared.clone(), dialer.clone()));
    let backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(5));
    shared.spawn_blocking(|shared| Follower { shared: shared.clone(), dialer, backoff }.run());
    Ok(())
}

/// What to do if the upstream lacks the extended full resync.
enum Fallback {
    Iprop,
    Skip,
}

struct Follower {
    shared: Arc<Shared>,
    dialer: Dialer,
    backoff: Backoff,
}

impl Follower {
    fn run(&mut self) {
        loop {
            let Err(error) = self.connection();
            if self.shared.stopping.is_cancelled() {
                return;
            }
            let wait = self.backoff.failed();
            self.shared.note_failure(&self.dialer.label, &error, wait);
            self.shared.pause(wait);
        }
    }

    fn connection(&mut self) -> Result<std::convert::Infallible> {
        let mut client = self.dialer.connect_blocking(&self.shared)?;
        if self.shared.health.is_store_damaged() {
            self.resync(&mut client, DAMAGED, Fallback::Iprop)?;
        }
        if self.shared.store.state()?.has_short_policies {
            self.resync(&mut client, "the policies lack their lockout fields", Fallback::Skip)?;
        }
        let mut just_resynced = false;
        loop {
            let reason = self.take_updates(&mut client, &mut just_resynced)?;
            if just_resynced {
                bail!("the upstream's log moved past the snapshot ({reason}); raise its log limit");
            }
            self.resync(&mut client, &reason, Fallback::Iprop)?;
            just_resynced = true;
        }
    }

    /// Applies updates until the upstream asks for a full resync, and gives its reason.
    fn take_updates(&mut self, client: &mut Client, just_resynced: &mut bool) -> Result<String> {
        let (shared, label) = (&self.shared, &self.dialer.label);
        let at = |position: Position| Progress {
            position: Some(position.into()),
            alerts: shared.alerts.lock().clone(),
        };
        let start = shared.store.state()?.history.head;
        let (progress, reports) = watch::channel(at(start));
        let call = client.get_updates(WatchStream::new(reports));
        let mut batches = shared.wait(PATIENCE, call)?.map_err(describe)?.into_inner();
        let (mut open, mut primary) = (None::<Transaction<'_>>, None);
        let mut damage_found = shared.damage_found.subscribe();
        let mut is_first_batch = true;
        loop {
            let batch = shared.wait(PATIENCE, async {
                tokio::select! {
                    batch = next_batches(&mut batches) => Some(batch),
                    _ = damage_found.changed() => None,
                }
            })?;
            let Some(batch) = batch.filter(|_| !shared.health.is_store_damaged()).transpose()?
            else {
                *just_resynced = false;
                return Ok(DAMAGED.into());
            };
            let named = batch
                .primary
                .as_deref()
                .map_or(label.clone(), |name| Escaped(name.as_bytes()).to_string());
            if open.is_none() && primary.as_ref() != Some(&named) {
                shared.store.follow(label, Some(primary.insert(named)))?;
            }
            if let Some(reason) = batch.resync_reason {
                return Ok(Escaped(reason.as_bytes()).to_string());
            }
            // Readers see the upstream's transactions whole: the part of a batch that follows
            // the last end of one waits in an open transaction for the rest.
            let last_end = batch.updates.iter().rposition(|update| update.ends_commit);
            for (index, update) in batch.updates.into_iter().enumerate() {
                let mut transaction =
                    open.take().map_or_else(|| shared.store.begin(Author::Upstream), Ok)?;
                transaction
                    .apply(&Update::try_from(update).context("the upstream sent a bad update")?)?;
                if Some(index) == last_end {
                    progress.send_replace(at(transaction.commit()?.history.head));
                } else {
                    open = Some(transaction);
                }
            }
            let reached = Position::from(progress.borrow().position.unwrap_or_default());
            ensure!(
                open.is_some() || shared.store.state()?.history.head == reached,
                "this store's log was reset"
            );
            let head = Position::from(batch.head.context("the upstream sent no position")?);
            let stale = batch.stale_reason.map(|reason| Escaped(reason.as_bytes()).to_string());
            shared.health.upstream_announced(head.serial, reached.serial, stale);
            shared.ledger.own(|own| own.has_stock_history = batch.has_stock_history);
            shared.note_contact();
            // Answers a heartbeat too.
            progress.send_modify(|progress| progress.alerts.clone_from(&shared.alerts.lock()));
            if std::mem::take(&mut is_first_batch) {
                tracing::info!("following {label} from {start}");
                shared.ledger.own(|own| own.followed = Some(self.dialer.upstream()));
                shared.spawn_blocking(|shared| shared.tidy());
            }
            // A fault in the middle of a large commit comes again on each attempt, so the first
            // batches of that commit are no success.
            if open.is_none() {
                self.backoff.succeeded();
            }
            *just_resynced = false;
        }
    }

    fn resync(&self, client: &mut Client, reason: &str, fallback: Fallback) -> Result<()> {
        let shared = &self.shared;
        // A damaged store is set aside whole, with any changes that only it has.
        let saved = match shared.health.is_store_damaged() {
            true => None,
            false => history::save_if_ahead(shared, &self.dialer, client)?,
        };
        let position = Some(shared.store.state()?.history.head.into());
        let request = ResyncRequest { highest_version: HIGHEST_IPROPX_VERSION, position };
        let asked_at = Instant::now();
        let answer = match shared.wait(PATIENCE, client.full_resync_ext(request))? {
            Err(status) if status.code() == Code::Unimplemented => match fallback {
                Fallback::Iprop => shared.wait(PATIENCE, client.full_resync(request))?,
                Fallback::Skip => return Ok(()),
            },
            answer => answer,
        };
        tracing::info!("starting a full resync: {reason}");
        shared.health.resync_started();
        shared.note_contact();
        let received = snapshot::receive(shared, answer.map_err(describe)?.into_inner());
        let (format, report) = received.context("the full resync failed, and changed nothing")?;
        shared.health.in_step_as_of(asked_at);
        if let Some(saved) = saved.filter(|_| report.added + report.changed + report.removed == 0) {
            tracing::info!("the resync undid nothing, so the saved dump is removed");
            saved.discard();
        }
        shared.note_resync(reason, format, report);
        shared.gather_alerts();
        Ok(())
    }
}

/// The next batch, joined with those that have arrived behind it. Scattered updates each cost a
/// page written and synced, and one large commit does that far faster than many small ones.
async fn next_batches(batches: &mut Streaming<Batch>) -> Result<Batch> {
    let mut joined =
        batches.message().await.map_err(describe)?.context("the upstream closed the stream")?;
    for _ in 1..MAX_BATCHES_JOINED {
        let is_last = joined.updates.last().is_none_or(|update| update.position == joined.head);
        if is_last {
            break;
        }
        // After a failure here, what has come is applied, and the next call finds the stream ended.
        let Ok(Ok(Some(mut next))) = timeout(JOIN_PATIENCE, batches.message()).await else { break };
        joined.updates.append(&mut next.updates);
        joined = Batch { updates: joined.updates, ..next };
        if joined.resync_reason.is_some() {
            break;
        }
    }
    Ok(joined)
}
