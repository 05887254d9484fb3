//! Asks each other member, again and again, how far it has come.
//!
//! The answers show whether one is ahead of a member that would take over, and who the primary is
//! while etcd is away.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use kreplica_cluster::{Epoch, Event, Role};
use tokio::time::timeout;
use tonic::transport::Channel;

use super::board::Board;
use super::directory::MemberId;
use super::wire::proto::{Answer, Question};
use super::wire::{self, Client};
use crate::access::Credentials;
use crate::config::{ClusterSettings, NativeUpstream};
use crate::native::{Dialer, call_failed, printable};

const ASK_EVERY: Duration = Duration::from_secs(1);
const ASK_EVERY_WHILE_CLOSED: Duration = Duration::from_millis(100);
const CONNECT_PATIENCE: Duration = Duration::from_secs(2);
const ANSWER_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(super) struct Peers {
    pub settings: Arc<ClusterSettings>,
    pub credentials: Credentials,
    pub board: Board,
}

impl Peers {
    pub async fn keep_asking(self, name: String) {
        let mut route = self.board.route.subscribe();
        let mut client = None;
        loop {
            route.mark_unchanged();
            let answer = self.ask_over(&name, &mut client).await;
            let is_closed = route.borrow().epoch().is_none();
            let is_hurried = is_closed || (answer.is_err() && client.is_some());
            if answer.is_err() {
                client = None;
            }
            self.note(&name, answer);
            let pause = if is_hurried { ASK_EVERY_WHILE_CLOSED } else { ASK_EVERY };
            let _ = timeout(pause, route.changed()).await;
        }
    }

    /// Brings every answer up to date, for an operator who has just asked.
    pub async fn ask_all(&self) {
        let mut asking = tokio::task::JoinSet::new();
        let me = self.board.me().name;
        for name in self.settings.members.iter().filter(|&name| *name != me) {
            let name = name.clone();
            let peers = self.clone();
            asking.spawn(async move { peers.note(&name, peers.ask_over(&name, &mut None).await) });
        }
        while asking.join_next().await.is_some() {}
    }

    /// The dialer checks that the host at the published address has this name in its certificate.
    pub fn dialer(&self, name: &str) -> Result<Dialer> {
        ensure!(self.settings.members.contains(name), "it is not among this host's --member names");
        let address = self.board.read(|state| state.addresses.get(name).cloned());
        let address = address.context("it has not published its address in etcd")?;
        Dialer::new(&self.credentials, &NativeUpstream { address, name: Some(name.into()) })
    }

    pub async fn connect(&self, name: &str) -> Result<Channel> {
        let dialer = self.dialer(name)?;
        timeout(CONNECT_PATIENCE, dialer.channel())
            .await
            .ok()
            .context("it did not answer in time")?
    }

    pub async fn ask(&self, client: &mut Client) -> Result<Answer> {
        let answer = timeout(ANSWER_PATIENCE, client.ask(Question {})).await;
        let answer =
            answer.ok().context("it did not answer in time")?.map_err(call_failed)?.into_inner();
        let cluster = printable(&answer.cluster);
        ensure!(
            answer.cluster == self.settings.name,
            "it is a member of another cluster, {cluster}"
        );
        Ok(answer)
    }

    async fn ask_over(&self, name: &str, client: &mut Option<Client>) -> Result<Answer> {
        match client {
            Some(client) => self.ask(client).await,
            None => self.ask(client.insert(wire::client(self.connect(name).await?))).await,
        }
    }

    fn note(&self, name: &str, answer: Result<Answer>) {
        let answer = answer.map_err(|error| format!("{error:#}"));
        let claim = answer.as_ref().ok().filter(|answer| answer.leads);
        let claim =
            claim.map(|it| (MemberId { name: name.into(), store: it.store }, Epoch(it.epoch)));
        let is_news = self.board.change(|state| {
            state.peers.insert(name.into(), answer);
            let is_waiting = *state.member.role() == Role::Waiting;
            claim.as_ref().is_some_and(|&(_, epoch)| is_waiting || epoch > state.member.served())
        });
        if let Some((peer, epoch)) = claim.filter(|_| is_news) {
            self.board.tell(Event::PeerLeads { peer, epoch });
        }
    }
}
