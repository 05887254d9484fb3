//! The operator's commands. Each asks this host's daemon, which does the work.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use kreplica_cluster::Epoch;
use kreplica_store::{Role, Store};
use tokio::time::{sleep, timeout};

use super::board::{Route, State};
use super::handover::Handover;
use super::peers::Peers;
use super::report;
use super::wire::proto::Successor;
use crate::cluster_status::{ClusterStatus, EtcdState, MemberStatus};
pub use crate::control::ClusterCommand as Command;
use crate::control::{self, Request};
use crate::host;
use crate::native::call_failed;

/// How long a command waits for the cluster to settle, before it shows how things stand.
const PATIENCE: Duration = Duration::from_secs(5);
const LOOK_EVERY: Duration = Duration::from_millis(10);

/// Has the store's daemon carry a command out, and gives the cluster's status after it.
pub fn request(database_name: &Path, command: Command) -> Result<ClusterStatus> {
    let answer = control::ask(database_name, &Request::Cluster(command));
    match answer {
        Err(error) if error.is::<control::NoDaemon>() => bail!(
            "no daemon is running on this store; start its service, with the cluster's settings"
        ),
        answer => answer,
    }
}

/// Takes the store out of its cluster, and gives its role then. A primary first hands its office
/// over, if another member can take it, so that two hosts do not take writes.
/// If a daemon is running, it also gives the cluster as it was.
pub fn leave(store: &Store) -> Result<(Role, Option<ClusterStatus>)> {
    store.state()?.membership.ok_or(kreplica_store::Error::NotMember)?;
    let cluster = match control::ask(store.database_name(), &Request::Cluster(Command::MakeWay)) {
        Ok(cluster) => Some(cluster),
        Err(error) if error.is::<control::NoDaemon>() => None,
        Err(error) => {
            return Err(error.context(
                "this member could not make way; to leave all the same, stop its daemon first",
            ));
        }
    };
    Ok((store.leave_cluster()?.role, cluster))
}

/// The daemon's side.
#[derive(Clone)]
pub(super) struct Commands {
    pub handover: Handover,
    pub peers: Peers,
}

impl Commands {
    pub async fn run(&self, command: Command) -> Result<ClusterStatus> {
        match command {
            Command::Status => {
                // A daemon that has just started does not know yet whether etcd answers.
                self.until(|state| state.has_asked_etcd).await;
                self.peers.ask_all().await;
            }
            Command::Init => self.init().await?,
            Command::Switch(name) => self.switch(&host::canonical(&name)?).await?,
            Command::ForcePrimary => self.take_over(|_| Ok(())).await?,
            Command::MakeWay => self.make_way().await?,
        }
        self.status()
    }

    pub fn status(&self) -> Result<ClusterStatus> {
        let elector = &self.handover.elector;
        let head = elector.store.state()?.history.head.serial;
        Ok(elector.board.read(|state| report::status(state, &elector.settings, head)))
    }

    async fn init(&self) -> Result<()> {
        let elector = &self.handover.elector;
        let serial = elector.store.state()?.history.head.serial;
        let name = &elector.settings.name;
        self.take_over(|is_recorded| {
            ensure!(!is_recorded, "the cluster {name} has been started already; see `kreplica cluster status`");
            elector.board.read(|state| {
                // A primary that is still in office has every confirmed write, whatever etcd has lost.
                if state.leads().is_some() && state.closed_since.is_none() {
                    return Ok(());
                }
                let peers = || state.peers.iter().filter_map(|(name, it)| Some((name, it.as_ref().ok()?)));
                if let Some((peer, _)) = peers().find(|(_, answer)| answer.leads && answer.is_writable) {
                    bail!("{peer} is still the primary, though etcd has lost the cluster; run this there");
                }
                ensure!(
                    state.member.served() == Epoch(0) && peers().all(|(_, answer)| answer.epoch == 0),
                    "this cluster has run before, and etcd has lost it, so nothing shows which members are \
                     in sync; run `kreplica cluster force-primary` on the one with the highest epoch and serial"
                );
                match peers().find(|(_, answer)| answer.serial > serial.0) {
                    Some((peer, answer)) => bail!(
                        "{peer} is at serial {}, and this host only at {serial}; run this on the host that was \
                         the primary, or to discard what {peer} has, `kreplica cluster force-primary`",
                        answer.serial
                    ),
                    None => Ok(()),
                }
            })
        })
        .await
    }

    /// `check` is told whether etcd has a record of the cluster.
    async fn take_over(&self, check: impl FnOnce(bool) -> Result<()>) -> Result<()> {
        let elector = &self.handover.elector;
        ensure!(!elector.soundness.is_damaged(), "this store is damaged; choose another member");
        ensure!(
            elector.can_lead(),
            "this store has no data; run this on the host that has the realm"
        );
        // A daemon that has just started has not yet read the others' addresses.
        self.until(|state| state.etcd.is_ok()).await;
        self.peers.ask_all().await;
        let epoch = elector.force(|reading| check(reading.record.is_some())).await?;
        let is_led = self.until(|state| state.leads() == Some(epoch)).await;
        ensure!(
            is_led,
            "this member has won the office, but its store is not yet writable; see its log"
        );
        // The members that answer are given a moment to enter the set.
        let settings = &elector.settings;
        self.until(|state| {
            let status = report::status(state, settings, Default::default());
            status.members.iter().all(|member| member.in_sync || !member.reachable)
        })
        .await;
        self.peers.ask_all().await;
        Ok(())
    }

    async fn switch(&self, name: &str) -> Result<()> {
        let members = &self.handover.elector.settings.members;
        let all = members.iter().map(String::as_str).collect::<Vec<_>>().join(", ");
        ensure!(members.contains(name), "{name} is not a member; the members are {all}");
        let route = self.handover.elector.board.route.borrow().clone();
        let status = self.status()?;
        if let Some(obstacle) = status.obstacle {
            bail!("the office cannot be handed over, because {obstacle}");
        }
        if status.primary.as_deref() == Some(name) {
            return Ok(());
        }
        if let Route::Via(_, mut client) = route {
            let call = timeout(3 * PATIENCE, client.switch(Successor { name: name.into() })).await;
            call.ok().context("the primary did not answer")?.map_err(call_failed)?;
        } else {
            self.handover.to(Some(name)).await?;
        }
        let settings = &self.handover.elector.settings;
        let is_settled = |state: &State| {
            let now = report::status(state, settings, Default::default());
            now.writable
                && now.primary.as_deref() == Some(name)
                && now.in_sync.len() >= status.in_sync.len()
        };
        self.until(is_settled).await;
        let primary = self.status()?.primary;
        ensure!(
            primary.as_deref() == Some(name),
            "{name} has not taken over; see `kreplica cluster status`"
        );
        Ok(())
    }

    async fn make_way(&self) -> Result<()> {
        let elector = &self.handover.elector;
        self.peers.ask_all().await;
        let status = self.status()?;
        let can_succeed =
            |it: &MemberStatus| it.in_sync && it.reachable && it.name != status.member;
        let has_successor =
            status.etcd.state == EtcdState::Ok && status.members.iter().any(can_succeed);
        if elector.board.read(State::leads).is_some() && has_successor {
            self.handover.to(None).await?;
        }
        Ok(())
    }

    /// Waits for a moment, and tells whether `condition` came to hold.
    async fn until(&self, condition: impl Fn(&State) -> bool) -> bool {
        let board = &self.handover.elector.board;
        let holds = async {
            while !board.read(&condition) {
                board.news.send_replace(());
                sleep(LOOK_EVERY).await;
            }
        };
        timeout(PATIENCE, holds).await.is_ok()
    }
}
