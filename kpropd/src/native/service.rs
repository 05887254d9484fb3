//! The calls that an upstream answers. Each one starts by checking the allow list.
//!
//! Every replica has a task of its own, which reads the log a batch at a time and holds no
//! snapshot while it waits. A slow replica therefore costs a few batches of memory and no more.

use std::sync::Arc;

use anyhow::{Result, bail};
use kreplica_dump::{Escaped, Format, Position};
use kreplica_store::{Backlog, Role};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::listener::Peer;
use super::proto::replication_server::Replication;
use super::proto::{Batch, LocateRequest, Location, LockoutReport, LockoutState, Progress};
use super::proto::{ResyncRequest, SnapshotPart, VerifyPart, VerifyRequest};
use super::{HEARTBEAT, describe, history, lockout, snapshot, verify};
use crate::daemon::Shared;
use crate::{ResyncExt, health};

const MAX_ALERT_BYTES: usize = 1024;
const BATCH_BYTES: usize = 512 << 10;

pub(super) struct Service(pub Arc<Shared>);

pub(super) type Outbox<T> = mpsc::Sender<Result<T, Status>>;
type Replies<T> = ReceiverStream<Result<T, Status>>;

#[tonic::async_trait]
impl Replication for Service {
    type GetUpdatesStream = Replies<Batch>;
    type ShareLockoutStream = Replies<LockoutState>;
    type VerifyStream = Replies<VerifyPart>;
    type FullResyncStream = Replies<SnapshotPart>;
    type FullResyncExtStream = Replies<SnapshotPart>;

    async fn get_updates(
        &self,
        request: Request<Streaming<Progress>>,
    ) -> Result<Response<Replies<Batch>>, Status> {
        let name = self.authorize(&request)?;
        Ok(self
            .stream(name, |shared, name, outbox| feed(shared, name, request.into_inner(), outbox)))
    }

    async fn full_resync(
        &self,
        request: Request<ResyncRequest>,
    ) -> Result<Response<Replies<SnapshotPart>>, Status> {
        let name = self.authorize(&request)?;
        Ok(self.resync(name, request.into_inner(), Format::Iprop))
    }

    async fn full_resync_ext(
        &self,
        request: Request<ResyncRequest>,
    ) -> Result<Response<Replies<SnapshotPart>>, Status> {
        let name = self.authorize(&request)?;
        if self.0.config.resync_ext == ResyncExt::Withheld {
            return Err(Status::unimplemented("this server runs with --no-resync-ext"));
        }
        // Passing short policies on as whole ones would hide their loss from the hosts below.
        if self.0.store.state().is_ok_and(|state| state.has_short_policies) {
            return Err(Status::unimplemented("this relay has only the iprop format itself"));
        }
        let format =
            if request.get_ref().highest_version == 0 { Format::Iprop } else { Format::Ipropx };
        Ok(self.resync(name, request.into_inner(), format))
    }

    async fn verify(
        &self,
        request: Request<VerifyRequest>,
    ) -> Result<Response<Replies<VerifyPart>>, Status> {
        let name = self.authorize(&request)?;
        Ok(self
            .stream(name, |shared, _, outbox| verify::answer(shared, request.into_inner(), outbox)))
    }

    async fn locate(&self, request: Request<LocateRequest>) -> Result<Response<Location>, Status> {
        let name = self.authorize(&request)?;
        history::answer(&self.0, name, request.into_inner())
            .map(Response::new)
            .map_err(|error| Status::aborted(format!("{error:#}")))
    }

    async fn share_lockout(
        &self,
        request: Request<Streaming<LockoutReport>>,
    ) -> Result<Response<Replies<LockoutState>>, Status> {
        let name = self.authorize(&request)?;
        Ok(self.stream(name, |shared, name, outbox| {
            lockout::serve(shared, name, request.into_inner(), outbox)
        }))
    }
}

impl Service {
    /// The caller's allowed name.
    fn authorize<T>(&self, request: &Request<T>) -> Result<String, Status> {
        let peer: &Peer =
            request.extensions().get().ok_or_else(|| Status::unauthenticated("no certificate"))?;
        let Some(name) = peer.names.iter().find(|name| self.0.allowed.borrow().contains(name))
        else {
            let name = peer.names.first().map_or("a certificate with no name", String::as_str);
            tracing::warn!("refused {}: {name} is not allowed to follow", peer.address);
            return Err(not_allowed(name));
        };
        // An empty snapshot from a new relay would wipe the replicas below it.
        if !self.0.store.state().is_ok_and(|state| state.has_data()) {
            return Err(Status::unavailable("the upstream has no data yet"));
        }
        Ok(name.clone())
    }

    /// Answers with what `produce` sends, for as long as the caller listens and stays allowed.
    fn stream<T: Send + 'static, F: Future<Output = Result<()>> + Send + 'static>(
        &self,
        name: String,
        produce: impl FnOnce(Arc<Shared>, String, Outbox<T>) -> F,
    ) -> Response<Replies<T>> {
        let ((outbox, replies), mut allowed) = (mpsc::channel(2), self.0.allowed.subscribe());
        let work = produce(self.0.clone(), name.clone(), outbox.clone());
        let shared = self.0.clone();
        self.0.spawn(async move {
            let failure = tokio::select! {
                outcome = work => outcome.err().map(|error| aborted(&shared, &error)),
                _ = allowed.wait_for(|list| !list.contains(&name)) => Some(not_allowed(&name)),
                () = outbox.closed() => None,
            };
            if let Some(status) = failure {
                tracing::warn!("stopped feeding {name}: {}", status.message());
                // The replica may be gone, or may never read again.
                let _ = tokio::time::timeout(HEARTBEAT, outbox.send(Err(status))).await;
            }
        });
        Response::new(ReceiverStream::new(replies))
    }

    fn resync(
        &self,
        name: String,
        request: ResyncRequest,
        format: Format,
    ) -> Response<Replies<SnapshotPart>> {
        let position = request.position.unwrap_or_default().into();
        self.stream(name, move |shared, name, outbox| {
            snapshot::send(shared, name, position, format, outbox)
        })
    }
}

/// The remedy for this host's damage would be wrong on the replica, where the words are shown.
fn aborted(shared: &Shared, error: &anyhow::Error) -> Status {
    shared.note_damage(error);
    Status::aborted(match error.downcast_ref() {
        Some(kreplica_store::Error::Damaged(cause)) => {
            format!("the upstream's store is damaged ({cause}); run `kreplica status` there")
        }
        _ => format!("{error:#}"),
    })
}

fn not_allowed(name: &str) -> Status {
    Status::permission_denied(format!(
        "{name} is not allowed to follow; add it to the upstream's --allow"
    ))
}

async fn feed(
    shared: Arc<Shared>,
    name: String,
    mut progress: Streaming<Progress>,
    outbox: Outbox<Batch>,
) -> Result<()> {
    let _presence = shared.health.presence(&name);
    let mut next_position = async || match progress.message().await.map_err(describe)? {
        Some(message) => {
            let position = Position::from(message.position.unwrap_or_default());
            let printable = |alert: &String| {
                Escaped(&alert.as_bytes()[..alert.len().min(MAX_ALERT_BYTES)]).to_string()
            };
            shared.ledger.replica(&name, |replica| {
                replica.heard_at(position);
                replica.alerts =
                    message.alerts.iter().take(health::MAX_RELAYED).map(printable).collect();
            });
            Ok(position)
        }
        None => bail!("it closed the stream"),
    };
    let start = next_position().await?;
    tracing::info!("{name} connected at {start}");
    shared.ledger.own(|own| drop(own.rival.take_if(|rival| rival.name == name)));
    let listen = async {
        loop {
            next_position().await?;
        }
    };
    tokio::select! {
        ended = listen => ended,
        ended = push(&shared, &name, start, &outbox) => ended,
    }
}

async fn push(
    shared: &Arc<Shared>,
    name: &str,
    mut sent: Position,
    outbox: &Outbox<Batch>,
) -> Result<()> {
    let mut state = shared.state.subscribe();
    loop {
        state.mark_unchanged();
        let reader = shared.clone();
        let batch = tokio::task::spawn_blocking(move || next_batch(&reader, sent)).await??;
        sent = batch.updates.last().and_then(|update| update.position).map_or(sent, Position::from);
        let (is_current, reason) = (batch.head == Some(sent.into()), batch.resync_reason.clone());
        match reason {
            Some(_) => shared.health.replica_needs_resync(name),
            None => shared.health.replica_follows(name),
        }
        outbox.send(Ok(batch)).await.map_err(|_| anyhow::anyhow!("it has gone"))?;
        if let Some(reason) = reason {
            tracing::warn!("{name} needs a full resync: {reason}");
            return Ok(());
        }
        // The channel may lag behind the snapshot, so a change to where we are is no news.
        let news =
            async { while state.changed().await.is_ok() && state.borrow().history.head == sent {} };
        if is_current {
            let _ = tokio::time::timeout(HEARTBEAT, news).await;
        }
    }
}

fn next_batch(shared: &Shared, after: Position) -> Result<Batch> {
    let snapshot = shared.store.snapshot()?;
    let state = snapshot.state();
    let mut batch = Batch { head: Some(state.history.head.into()), ..Batch::default() };
    if let Role::Replica { primary, .. } = &state.role {
        batch.primary = Some(primary.clone());
    }
    batch.stale_reason = shared.staleness(state);
    batch.has_stock_history = shared.ledger.read_own(|own| own.has_stock_history);
    match snapshot.updates_after(after, BATCH_BYTES)? {
        Backlog::Updates(updates) => batch.updates = updates.iter().map(Into::into).collect(),
        Backlog::Resync(reason) => batch.resync_reason = Some(reason.to_string()),
    }
    Ok(batch)
}
