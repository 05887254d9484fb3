//! The calls that a member answers. Each one starts by checking that the caller is a member.

use std::time::Duration;

use kreplica_cluster::Event;
use kreplica_iprop::write::Verdict;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::board::State;
use super::directory::MemberId;
use super::feed::Feed;
use super::handover::Handover;
use super::wire::proto::cluster_server::Cluster;
use super::wire::proto::{Answer, Delivery, Forwarded, Question, Report, Successor};
use crate::native::Peer;
use crate::overview::Reports;
use crate::overview::proto::Tree;
use crate::tasks::Tasks;

/// How long a member that may never read again is given to take its error.
const LAST_WORDS: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) struct Service {
    pub(super) handover: Handover,
    pub(super) reports: Reports,
    pub(super) tasks: Tasks,
}

#[tonic::async_trait]
impl Cluster for Service {
    type ReplicateStream = ReceiverStream<Result<Delivery, Status>>;

    async fn ask(&self, request: Request<Question>) -> Result<Response<Answer>, Status> {
        self.authorize(&request)?;
        self.answer()
    }

    async fn describe(&self, request: Request<Question>) -> Result<Response<Tree>, Status> {
        self.authorize(&request)?;
        Ok(Response::new(self.reports.next_own().await))
    }

    async fn replicate(
        &self,
        request: Request<Streaming<Report>>,
    ) -> Result<Response<Self::ReplicateStream>, Status> {
        let name = self.authorize(&request)?;
        let (outbox, deliveries) = mpsc::channel(2);
        let elector = self.handover.elector.clone();
        let feed = Feed { board: elector.board, store: elector.store, outbox };
        self.tasks.spawn(async move {
            let outcome = tokio::select! {
                outcome = feed.serve(name.clone(), request.into_inner()) => outcome,
                () = feed.outbox.closed() => Ok(()),
            };
            if let Err(error) = outcome {
                tracing::info!("stopped feeding {name}: {error:#}");
                elector.soundness.note(&error);
                let refusal = feed.outbox.send(Err(Status::aborted(format!("{error:#}"))));
                let _ = tokio::time::timeout(LAST_WORDS, refusal).await;
            }
        });
        Ok(Response::new(ReceiverStream::new(deliveries)))
    }

    async fn forward(&self, request: Request<Forwarded>) -> Result<Response<Verdict>, Status> {
        self.authorize(&request)?;
        Ok(Response::new(self.handover.writes.take_forwarded(request.into_inner()).await))
    }

    async fn take_leave(&self, request: Request<Report>) -> Result<Response<Answer>, Status> {
        let member = MemberId { name: self.authorize(&request)?, store: request.get_ref().store };
        let board = &self.handover.elector.board;
        board.tell(Event::Silent(member));
        board.news.send_replace(());
        self.answer()
    }

    async fn switch(&self, request: Request<Successor>) -> Result<Response<Answer>, Status> {
        self.authorize(&request)?;
        let handover = self.handover.clone();
        // It runs as a task of its own, so that it is not cut short if the caller goes.
        let handed =
            tokio::spawn(async move { handover.to(Some(&request.into_inner().name)).await });
        let handed = handed.await.map_err(anyhow::Error::from).flatten();
        handed.map_err(|error| Status::failed_precondition(format!("{error:#}")))?;
        self.answer()
    }
}

impl Service {
    fn authorize<T>(&self, request: &Request<T>) -> Result<String, Status> {
        let peer: &Peer =
            request.extensions().get().ok_or_else(|| Status::unauthenticated("no certificate"))?;
        let elector = &self.handover.elector;
        let me = elector.board.me().name;
        let name =
            peer.names.iter().find(|&name| elector.settings.members.contains(name) && *name != me);
        name.cloned().ok_or_else(|| {
            let name = peer.names.first().map_or("a certificate with no name", String::as_str);
            tracing::warn!("refused {}: {name} is not a member", peer.address);
            Status::permission_denied(format!("{name} is not in the --member list of {me}"))
        })
    }

    fn answer(&self) -> Result<Response<Answer>, Status> {
        let elector = &self.handover.elector;
        let state = elector.store.state().map_err(|error| Status::aborted(error.to_string()))?;
        let membership = state
            .membership
            .ok_or_else(|| Status::failed_precondition("it has left the cluster"))?;
        Ok(Response::new(Answer {
            cluster: membership.cluster,
            store: membership.id,
            epoch: membership.epoch.0,
            serial: state.history.head.serial.0,
            leads: elector.board.read(State::leads) == Some(membership.epoch),
            can_lead: elector.can_lead(),
            reaches_etcd: elector.board.read(|state| state.etcd.is_ok()),
            confirmed: elector.board.read(|state| state.confirmed.0),
            is_writable: elector.board.route.borrow().epoch().is_some(),
        }))
    }
}
