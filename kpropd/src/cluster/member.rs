//! Starts a member's parts, and is what the rest of the daemon knows of them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use kreplica_iprop::write::{MAX_MESSAGE_BYTES, SOCKET};
use tokio::sync::watch;

use super::board::Board;
use super::commands::{Command, Commands};
use super::directory::Directory;
use super::elector::Elector;
use super::handover::Handover;
use super::peers::Peers;
use super::roles::{Parts, Roles};
use super::service::Service;
use super::wire::proto::cluster_server::ClusterServer;
use super::writes::Writes;
use super::{reporting, socket};
use crate::access::Credentials;
use crate::cluster_status::{ClusterStatus, Obstacle};
use crate::config::{ClusterSettings, NativeUpstream};
use crate::confirmed::Confirmed;
use crate::etcd::Etcd;
use crate::folder::Folder;
use crate::native::Dialer;
use crate::tasks::Tasks;

const LOOK_FOR_SILENCE_EVERY: Duration = Duration::from_millis(100);

/// This host as a member of a cluster. Clones share it.
#[derive(Clone)]
pub(crate) struct Cluster {
    roles: Roles,
    commands: Commands,
    tasks: Tasks,
    /// Set when a clean stop begins, which is before the tasks are told to stop.
    is_stopping: Arc<AtomicBool>,
}

impl Cluster {
    /// Checks the settings, and only then makes the store a member. From that moment it takes no
    /// write that the cluster has not confirmed.
    pub fn join(
        settings: &ClusterSettings,
        parts: Parts,
        credentials: &Credentials,
        confirmed: watch::Sender<Confirmed>,
        tasks: Tasks,
    ) -> Result<Self> {
        let etcd = Etcd::new(&settings.etcd)?;
        let name = credentials.identity()?.name;
        let members = settings.members.iter().map(String::as_str).collect::<Vec<_>>().join(", ");
        ensure!(
            settings.members.contains(&name),
            "this host's certificate is for {name}, which is not among the --member names ({members}); \
             list every member, this one included"
        );
        let own = NativeUpstream { address: settings.advertise.clone(), name: Some(name.clone()) };
        Dialer::new(credentials, &own).context("cannot use --advertise")?;

        let is_new = parts.store.state()?.membership.is_none();
        parts.store.join_cluster(&settings.name)?;
        let membership =
            parts.store.state()?.membership.context("the store has left the cluster")?;
        parts.ledger.change(|host| {
            if is_new {
                host.last_epoch_in_step = 0;
            }
            host.last_upstream = None;
            host.promoted_replica = None;
        });
        let board = Board::new(&name, &membership, settings.min_copies, confirmed);
        board.change(|state| state.addresses = parts.ledger.this_host().member_addresses);

        let settings = Arc::new(settings.clone());
        let peers = Peers {
            settings: settings.clone(),
            credentials: credentials.clone(),
            board: board.clone(),
        };
        let elector = Elector {
            directory: Directory::new(etcd, &settings.name),
            settings,
            board: board.clone(),
            store: parts.store.clone(),
            soundness: parts.soundness.clone(),
            ledger: parts.ledger.clone(),
            started: Instant::now(),
            lease: Arc::default(),
            turn: Arc::default(),
        };
        let writes = Writes {
            board: board.clone(),
            store: parts.store.clone(),
            gate: Arc::default(),
            stuck: Arc::default(),
            locked_since: Arc::default(),
        };
        let commands = Commands { handover: Handover { elector, writes }, peers: peers.clone() };
        Ok(Self {
            roles: Roles { parts, board, peers },
            commands,
            tasks,
            is_stopping: Arc::default(),
        })
    }

    /// Starts the parts. They run until the tasks that [`Self::join`] was given are stopped.
    pub fn start(&self) -> Result<()> {
        let Self { roles, commands, tasks, .. } = self;
        let Handover { elector, writes } = &commands.handover;
        let listener = Folder::of(elector.store.database_name()).bind(SOCKET)?;
        tasks.spawn(socket::serve(listener, writes.clone(), tasks.clone()));
        tasks.spawn(roles.clone().run(tasks.clone()));
        tasks.spawn(roles.clone().watch_store());
        tasks.spawn(elector.clone().run());
        tasks.spawn(elector.clone().keep_lease());
        tasks.spawn(commands.handover.clone().when_unfit());
        let me = roles.board.me().name;
        for name in elector.settings.members.iter().filter(|&name| *name != me) {
            tasks.spawn(roles.peers.clone().keep_asking(name.clone()));
            let reports = roles.parts.reports.clone();
            tasks.spawn(reporting::keep_asking(roles.peers.clone(), reports, name.clone()));
        }
        let board = roles.board.clone();
        tasks.spawn(async move {
            loop {
                tokio::time::sleep(LOOK_FOR_SILENCE_EVERY).await;
                board.find_silent_members();
            }
        });
        Ok(())
    }

    /// What answers the other members.
    pub fn service(&self) -> ClusterServer<Service> {
        let service = Service {
            handover: self.commands.handover.clone(),
            reports: self.roles.parts.reports.clone(),
            tasks: self.tasks.clone(),
        };
        ClusterServer::new(service).max_decoding_message_size(2 * MAX_MESSAGE_BYTES)
    }

    /// `None` once the store has left the cluster.
    pub fn status(&self) -> Result<Option<ClusterStatus>> {
        if self.is_stopping.load(Ordering::Relaxed) {
            let obstacle = Some(Obstacle::Stopping);
            return Ok(Some(ClusterStatus {
                writable: false,
                obstacle,
                ..self.commands.status()?
            }));
        }
        (!self.tasks.is_stopping()).then(|| self.commands.status()).transpose()
    }

    /// Carries out an operator's command. It blocks.
    pub fn command(&self, command: Command) -> Result<ClusterStatus> {
        ensure!(!self.tasks.is_stopping(), kreplica_store::Error::NotMember);
        self.tasks.wait(Duration::MAX, self.commands.run(command))?
    }

    /// Hands the primary's office over, and lets the writes under way end.
    pub async fn before_stop(&self) {
        if !self.tasks.is_stopping() {
            self.is_stopping.store(true, Ordering::Relaxed);
            self.commands.handover.before_stop(&self.tasks).await;
        }
    }
}
