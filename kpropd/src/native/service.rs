//! The calls that an upstream answers. Each one starts by checking the allow list.
//!
//! Every replica has a task of its own, which reads the log a batch at a time and holds no
//! snapshot while it waits. A slow replica therefore costs a few batches of memory and no more.
//!
//! Callers see the store through the [`Outlet`]. Other members of the cluster see all of it at once,
//! because a commit may be waiting for them.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use kreplica_dump::{Escaped, Format, Position};
use kreplica_store::{Backlog, Role, Snapshot, State, Store, Timeline};
use rustls::pki_types::CertificateDer;
use tokio::sync::{mpsc, oneshot, watch};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::difference::Sent;
use super::difference::proto::{LeapRequest, Part, Ranges};
use super::resync::Sender;
use super::wire::proto::replication_server::Replication;
use super::wire::proto::{Batch, LocateRequest, Location, LockoutReport, LockoutState, Progress};
use super::wire::proto::{Departure, ResyncRequest, SnapshotPart, VerifyPart, VerifyRequest};
use super::wire::{HEARTBEAT, Outbox, call_failed};
use super::{departure, locate, reporting, shared_lockout, snapshot, verify};
use crate::access::AllowList;
use crate::config::ResyncExt;
use crate::health::{self, Health};
use crate::ledger::{Ledger, Resync, ResyncCause};
use crate::outlet::{Hearing, Outlet, Unavailable};
use crate::overview::Reports;
use crate::overview::proto::{Receipt, Tree};
use crate::shared_lockout::SharedLockout;
use crate::soundness::Soundness;
use crate::tasks::Tasks;

const MAX_ALERT_BYTES: usize = 1024;
const BATCH_BYTES: usize = 512 << 10;
/// How long a caller's snapshot may wait to be confirmed.
const SNAPSHOT_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub(crate) struct Service {
    pub resync_ext: ResyncExt,
    pub allowed: watch::Receiver<AllowList>,
    /// The members of this host's cluster, if it is in one.
    pub members: AllowList,
    pub store: Store,
    pub outlet: Outlet,
    /// Changes with every commit.
    pub states: watch::Receiver<State>,
    pub soundness: Soundness,
    pub shared_lockout: SharedLockout,
    pub ledger: Ledger,
    pub health: Health,
    pub reports: Reports,
    pub tasks: Tasks,
}

/// Who is at the other end, as its certificate proves.
#[derive(Clone)]
pub(crate) struct Peer {
    pub names: Vec<String>,
    pub certificate: Arc<CertificateDer<'static>>,
    pub address: SocketAddr,
    pub hearing: Hearing,
}

type Replies<T> = ReceiverStream<Result<T, Status>>;

#[tonic::async_trait]
impl Replication for Service {
    type GetUpdatesStream = Replies<Batch>;
    type ShareLockoutStream = Replies<LockoutState>;
    type VerifyStream = Replies<VerifyPart>;
    type ResyncStream = Replies<Part>;
    type LeapStream = Replies<Part>;
    type CompareStream = Replies<Part>;
    type FullResyncStream = Replies<SnapshotPart>;
    type FullResyncExtStream = Replies<SnapshotPart>;

    async fn get_updates(
        &self,
        request: Request<Streaming<Progress>>,
    ) -> Result<Response<Replies<Batch>>, Status> {
        let name = self.authorize(&request)?;
        self.outlet.ensure_open().map_err(|cause| Status::unavailable(cause.to_string()))?;
        let hearing = hearing_of(&request);
        Ok(self.stream(name, |service, name, outbox| {
            service.feed(name, hearing, request.into_inner(), outbox)
        }))
    }

    async fn resync(
        &self,
        request: Request<Streaming<Ranges>>,
    ) -> Result<Response<Replies<Part>>, Status> {
        let name = self.authorize(&request)?;
        self.require_whole_policies(&name)?;
        let hearing = hearing_of(&request);
        let mut ranges = request.into_inner();
        Ok(self.stream_parts(name, move |service, name, sender| {
            let _presence = service.health.presence(name);
            let position = sender.position(&mut ranges)?;
            let snapshot = service.snapshot_for(name, position, &hearing)?;
            let Sent { records, bytes } = sender.differences(&snapshot, ranges)?;
            tracing::info!("sent {name} a full resync: {records} records in {bytes} bytes");
            service.note_resync(name, &snapshot::cause(&snapshot, position)?, Format::Ipropx);
            Ok(())
        }))
    }

    async fn leap(&self, request: Request<LeapRequest>) -> Result<Response<Replies<Part>>, Status> {
        let name = self.authorize(&request)?;
        self.require_whole_policies(&name)?;
        let hearing = hearing_of(&request);
        let LeapRequest { position, is_outrun } = request.into_inner();
        let position = position.unwrap_or_default().into();
        let (verdict, is_offered) = oneshot::channel();
        let answer = self.stream_parts(name, move |service, name, sender| {
            let _presence = service.health.presence(name);
            let timeline = Timeline::of(service.snapshot_for(name, position, &hearing)?)?;
            // A host that was never a replica has no resync in its history.
            let may_leap = |timeline: &Timeline| {
                let state = timeline.snapshot().state();
                is_outrun || state.role.is_read_only() || state.full_resyncs > 0
            };
            let Some(timeline) = timeline.filter(may_leap) else { return Ok(()) };
            let since = timeline.since(position)?.filter(|since| is_outrun || since.has_resync);
            let Some(since) = since else { return Ok(()) };
            // The caller may have gone, which the first part will show.
            let _ = verdict.send(());
            sender.records(timeline.snapshot(), &since.names)?;
            tracing::info!("sent {name} {} changes in the place of a resync", since.names.len());
            Ok(())
        });
        is_offered.await.map_err(|_| Status::out_of_range("only a resync can help"))?;
        Ok(answer)
    }

    async fn compare(
        &self,
        request: Request<Streaming<Ranges>>,
    ) -> Result<Response<Replies<Part>>, Status> {
        let name = self.authorize(&request)?;
        let hearing = hearing_of(&request);
        let mut ranges = request.into_inner();
        Ok(self.stream_parts(name, move |service, name, sender| {
            let position = sender.position(&mut ranges)?;
            let snapshot = service.snapshot_for(name, position, &hearing)?;
            sender.names(&verify::changed_after(&snapshot, position)?)?;
            sender.differences(&snapshot, ranges).map(drop)
        }))
    }

    async fn full_resync(
        &self,
        request: Request<ResyncRequest>,
    ) -> Result<Response<Replies<SnapshotPart>>, Status> {
        let name = self.authorize(&request)?;
        Ok(self.send_dump(name, request, Format::Iprop))
    }

    async fn full_resync_ext(
        &self,
        request: Request<ResyncRequest>,
    ) -> Result<Response<Replies<SnapshotPart>>, Status> {
        let name = self.authorize(&request)?;
        self.require_whole_policies(&name)?;
        let format =
            if request.get_ref().highest_version == 0 { Format::Iprop } else { Format::Ipropx };
        Ok(self.send_dump(name, request, format))
    }

    async fn verify(
        &self,
        request: Request<VerifyRequest>,
    ) -> Result<Response<Replies<VerifyPart>>, Status> {
        let name = self.authorize(&request)?;
        let hearing = hearing_of(&request);
        let request = request.into_inner();
        let position = request.position.unwrap_or_default().into();
        Ok(self.stream(name, |service, name, outbox| {
            let tasks = service.tasks.clone();
            let take = move || service.snapshot_for(&name, position, &hearing);
            verify::answer(take, tasks, request, outbox)
        }))
    }

    async fn locate(&self, request: Request<LocateRequest>) -> Result<Response<Location>, Status> {
        let name = self.authorize(&request)?;
        let hearing = hearing_of(&request);
        let request = request.into_inner();
        let position = request.position.unwrap_or_default().into();
        let service = self.clone();
        let answer = tokio::task::spawn_blocking(move || {
            let snapshot = if service.members.contains(&name) {
                service.store.snapshot()?
            } else {
                service.outlet.view_for(position, &hearing)?.snapshot
            };
            locate::answer(&snapshot, &service.ledger, name, request)
        });
        let answer = answer.await.unwrap_or_else(|crash| Err(crash.into()));
        answer.map(Response::new).map_err(|error| status_of(&self.soundness, &error))
    }

    async fn depart(&self, request: Request<Departure>) -> Result<Response<Departure>, Status> {
        let name = self.authorize(&request)?;
        departure::answer(&self.ledger, &self.health, &name)
            .map(|()| Response::new(Departure {}))
            .map_err(|error| status_of(&self.soundness, &error))
    }

    async fn report(&self, request: Request<Tree>) -> Result<Response<Receipt>, Status> {
        let name = self.authorize(&request)?;
        reporting::answer(&self.reports, &name, request.get_ref()).map(Response::new)
    }

    async fn share_lockout(
        &self,
        request: Request<Streaming<LockoutReport>>,
    ) -> Result<Response<Replies<LockoutState>>, Status> {
        let name = self.authorize(&request)?;
        Ok(self.stream(name, |service, name, outbox| {
            shared_lockout::serve(service.shared_lockout, name, request.into_inner(), outbox)
        }))
    }
}

impl Service {
    /// The caller's allowed name.
    fn authorize<T>(&self, request: &Request<T>) -> Result<String, Status> {
        let peer: &Peer =
            request.extensions().get().ok_or_else(|| Status::unauthenticated("no certificate"))?;
        let Some(name) = peer.names.iter().find(|name| self.allowed.borrow().contains(name)) else {
            let name = peer.names.first().map_or("a certificate with no name", String::as_str);
            tracing::warn!("refused {}: {name} is not allowed to follow", peer.address);
            return Err(not_allowed(name));
        };
        // An empty snapshot from a new relay would wipe the replicas below it.
        if !self.store.state().is_ok_and(|state| state.has_data()) {
            return Err(Status::unavailable("the upstream has no data yet"));
        }
        Ok(name.clone())
    }

    /// Answers with what `produce` sends, for as long as the caller listens and stays allowed.
    fn stream<T: Send + 'static, F: Future<Output = Result<()>> + Send + 'static>(
        &self,
        name: String,
        produce: impl FnOnce(Self, String, Outbox<T>) -> F,
    ) -> Response<Replies<T>> {
        let (outbox, replies) = mpsc::channel(2);
        let work = produce(self.clone(), name.clone(), outbox.clone());
        let mut allowed = self.allowed.clone();
        let soundness = self.soundness.clone();
        self.tasks.spawn(async move {
            let failure = tokio::select! {
                outcome = work => outcome.err().map(|error| status_of(&soundness, &error)),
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

    fn send_dump(
        &self,
        name: String,
        request: Request<ResyncRequest>,
        format: Format,
    ) -> Response<Replies<SnapshotPart>> {
        let hearing = hearing_of(&request);
        let position = request.get_ref().position.unwrap_or_default().into();
        self.stream(name, move |service, name, outbox| async move {
            let _presence = service.health.presence(&name);
            let source = service.clone();
            let caller = name.clone();
            let take = move || source.snapshot_for(&caller, position, &hearing);
            let cause =
                snapshot::send(take, service.tasks.clone(), position, format, outbox).await?;
            tracing::info!("sent {name} a full resync in the {format} format");
            service.note_resync(&name, &cause, format);
            Ok(())
        })
    }

    /// As [`Self::stream`], for work that blocks. It stops at its next part once the answer has ended.
    fn stream_parts(
        &self,
        name: String,
        work: impl FnOnce(&Self, &str, Sender<'_>) -> Result<()> + Send + 'static,
    ) -> Response<Replies<Part>> {
        self.stream(name, |service, name, outbox| async move {
            let tasks = service.tasks.subgroup();
            let _ended = tasks.stop_when_dropped();
            let work = move || work(&service, &name, Sender { tasks: &tasks, outbox: &outbox });
            tokio::task::spawn_blocking(work).await?
        })
    }

    /// Fails unless this host gives `name` the policies' lockout fields.
    fn require_whole_policies(&self, name: &str) -> Result<(), Status> {
        if self.resync_ext == ResyncExt::Withheld && !self.members.contains(name) {
            return Err(Status::unimplemented("this server runs with --no-resync-ext"));
        }
        // Passing short policies on as whole ones would hide their loss from the hosts below.
        if self.store.state().is_ok_and(|state| state.has_short_policies) {
            return Err(Status::unimplemented("this relay has only the iprop format itself"));
        }
        Ok(())
    }

    fn note_resync(&self, name: &str, cause: &ResyncCause, format: Format) {
        // A member takes its updates on another link, and would be missed on this one.
        if !self.members.contains(name) {
            self.ledger.change_replica(name, |it| Resync::add_to(&mut it.resyncs, cause, format));
        }
    }

    /// The data that the caller `name`, which is at `position`, may have. It blocks.
    fn snapshot_for(&self, name: &str, position: Position, hearing: &Hearing) -> Result<Snapshot> {
        if self.members.contains(name) {
            return Ok(self.store.snapshot()?);
        }
        // A member that is behind the caller must not take it back in time.
        self.outlet.view_for(position, hearing)?;
        self.outlet.whole_snapshot(SNAPSHOT_PATIENCE)
    }

    /// Sends the replica `name` every commit, and enters what it reports in the ledger.
    async fn feed(
        self,
        name: String,
        hearing: Hearing,
        mut progress: Streaming<Progress>,
        outbox: Outbox<Batch>,
    ) -> Result<()> {
        let _presence = self.health.presence(&name);
        let start = self.next_position(&name, &mut progress).await?;
        tracing::info!("{name} connected at {start}");
        let is_primary = self.states.borrow().role == Role::Primary;
        // A host that follows this one has stopped being a primary, so any record of that is dropped.
        self.ledger.change(|host| {
            host.promoted_replica.take_if(|replica| replica.name == name);
            host.last_upstream
                .take_if(|former| is_primary && former.hosts().any(|it| it.name == name));
        });
        let listen = async {
            loop {
                self.next_position(&name, &mut progress).await?;
            }
        };
        tokio::select! {
            ended = listen => ended,
            ended = self.push(&name, &hearing, start, &outbox) => ended,
        }
    }

    async fn next_position(
        &self,
        name: &str,
        progress: &mut Streaming<Progress>,
    ) -> Result<Position> {
        let Some(message) = progress.message().await.map_err(call_failed)? else {
            bail!("it closed the stream");
        };
        let position = Position::from(message.position.unwrap_or_default());
        if message.reports {
            self.reports.expect_from(name);
        } else {
            self.reports.expect_none_from(name);
        }
        let printable = |alert: &String| {
            Escaped(&alert.as_bytes()[..alert.len().min(MAX_ALERT_BYTES)]).to_string()
        };
        self.ledger.change_replica(name, |replica| {
            replica.heard_at(position);
            replica.alerts =
                message.alerts.iter().take(health::MAX_RELAYED).map(printable).collect();
        });
        Ok(position)
    }

    async fn push(
        &self,
        name: &str,
        hearing: &Hearing,
        mut sent: Position,
        outbox: &Outbox<Batch>,
    ) -> Result<()> {
        let mut outlet = self.outlet.clone();
        let mut had_short_policies = false;
        loop {
            // The resync that brings the policies' lockout fields may leave this relay's position as
            // it was. A replica that lacks those fields asks for them when it connects.
            let has_short_policies = self.states.borrow().has_short_policies;
            if had_short_policies && !has_short_policies {
                bail!(
                    "the relay now has the policies' lockout fields, which a new connection brings"
                );
            }
            had_short_policies = has_short_policies;
            outlet.mark_seen();
            let reader = self.clone();
            let hearing = hearing.clone();
            let batch =
                tokio::task::spawn_blocking(move || reader.next_batch(sent, &hearing)).await??;
            sent = batch
                .updates
                .last()
                .and_then(|update| update.position)
                .map_or(sent, Position::from);
            let is_current = batch.head == Some(sent.into());
            let resync_reason = batch.resync_reason.clone();
            match resync_reason {
                Some(_) => self.health.replica_needs_resync(name),
                None => self.health.replica_follows(name),
            }
            outbox.send(Ok(batch)).await.map_err(|_| anyhow::anyhow!("it has gone"))?;
            if let Some(reason) = resync_reason {
                tracing::warn!("{name} cannot be fed from the log: {reason}");
                return Ok(());
            }
            if is_current {
                let _ = tokio::time::timeout(HEARTBEAT, outlet.news_after(sent)).await;
            }
        }
    }

    fn next_batch(&self, after: Position, hearing: &Hearing) -> Result<Batch> {
        let view = self.outlet.view_for(after, hearing)?;
        let state = view.snapshot.state();
        let mut batch = Batch {
            head: Some(view.head.into()),
            primary: state.role.primary().map(str::to_owned),
            stale_reason: self.health.staleness(self.ledger.read(|host| host.last_push)),
            chain: self.health.chain(),
            has_stock_history: self.ledger.read(|host| host.has_stock_history),
            ..Batch::default()
        };
        match view.updates_after(after, BATCH_BYTES)? {
            Backlog::Updates(updates) => batch.updates = updates.iter().map(Into::into).collect(),
            Backlog::Resync(reason) => {
                batch.resync_reason = Some(reason.to_string());
                batch.resync_code = ResyncCause::Log(reason).code().into();
            }
        }
        Ok(batch)
    }
}

fn hearing_of<T>(request: &Request<T>) -> Hearing {
    request.extensions().get::<Peer>().map(|peer| peer.hearing.clone()).unwrap_or_default()
}

/// The remedy for this host's damage would be wrong on the replica, where the words are shown.
fn status_of(soundness: &Soundness, error: &anyhow::Error) -> Status {
    if let Some(cause) = error.downcast_ref::<Unavailable>() {
        return Status::unavailable(cause.to_string());
    }
    soundness.note(error);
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
