//! What outlives a change of role. Only this folder sees it whole; a part gets the pieces it uses.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use kreplica_store::{State, Store};
use tokio::runtime::Handle;
use tokio::sync::{Notify, watch};

use crate::access::gate::Gate;
use crate::access::{AllowList, Credentials, Identity};
use crate::cluster::{self, Cluster};
use crate::config::{ClusterSettings, Config, Upstream};
use crate::confirmed::Confirmed;
use crate::folder::Folder;
use crate::health::Health;
use crate::ledger::Ledger;
use crate::monitoring::Monitor;
use crate::overview::Reports;
use crate::shared_lockout::SharedLockout;
use crate::soundness::Soundness;
use crate::tasks::{Exit, Tasks};
use crate::verify::Verifier;

pub(super) struct Resources {
    pub store: Store,
    pub soundness: Soundness,
    pub shared_lockout: SharedLockout,
    pub ledger: Ledger,
    pub health: Health,
    pub reports: Reports,
    pub access: Access,
    pub channels: Channels,
    /// Present if the daemon was started as a member, even after the store has left the cluster.
    pub cluster: Option<Cluster>,
    pub tasks: Tasks,
    pub exit: Exit,
}

pub(super) struct Access {
    pub credentials: Credentials,
    pub allowed: watch::Sender<AllowList>,
    /// The folder of the CA, if this host holds its key. It is sent at the end of every reload.
    pub ca: watch::Sender<Option<PathBuf>>,
    pub gate: Gate,
}

/// How the lifelong parts and the parts of the present role hear from each other.
pub(super) struct Channels {
    /// Changes with every commit.
    pub states: watch::Sender<State>,
    /// Which commits may be passed on.
    pub confirmed: watch::Sender<Confirmed>,
    /// The upstream that is being followed.
    pub upstream: watch::Sender<Option<Upstream>>,
    /// Present while the upstream is a kreplica daemon.
    pub verifier: watch::Sender<Option<Verifier>>,
    pub verify_every: watch::Sender<Option<Duration>>,
    /// What is reported upstream.
    pub alerts: watch::Sender<Vec<String>>,
    /// Makes a replica of a stock primary poll at once.
    pub poll_now: Arc<Notify>,
    /// Has the effect of SIGHUP.
    pub reload: Arc<Notify>,
}

impl Access {
    pub fn read(config: &Config) -> Result<Self> {
        let identity = config.tls.as_deref().map(Identity::read).transpose()?;
        let allowed = config.listen.as_ref().map(|listen| listen.allow.read()).transpose()?;
        Ok(Self {
            credentials: Credentials::new(identity),
            allowed: watch::Sender::new(allowed.unwrap_or_default()),
            ca: watch::Sender::new(config.ca.clone()),
            gate: Gate::default(),
        })
    }
}

impl Resources {
    /// The caller holds the folder's lock.
    pub fn new(store: Store, access: Access, folder: &Folder, runtime: Handle) -> Result<Self> {
        let health = Health::new();
        let states = watch::Sender::new(store.state()?);
        Ok(Self {
            soundness: Soundness::new(store.clone(), health.clone()),
            shared_lockout: SharedLockout::new(store.clone(), states.subscribe()),
            ledger: Ledger::open_or_replace(&folder.ledger_path())?,
            store,
            health,
            reports: Reports::default(),
            access,
            cluster: None,
            channels: Channels {
                states,
                confirmed: watch::Sender::new(Confirmed::All),
                upstream: watch::Sender::default(),
                verifier: watch::Sender::default(),
                verify_every: watch::Sender::default(),
                alerts: watch::Sender::default(),
                poll_now: Arc::default(),
                reload: Arc::default(),
            },
            tasks: Tasks::new(runtime),
            exit: Exit::default(),
        })
    }

    /// Makes the store a member. The member's parts will run in `tasks`.
    pub fn join_cluster(&mut self, settings: &ClusterSettings, tasks: Tasks) -> Result<()> {
        let parts = cluster::Parts {
            store: self.store.clone(),
            states: self.channels.states.subscribe(),
            soundness: self.soundness.clone(),
            ledger: self.ledger.clone(),
            health: self.health.clone(),
            reports: self.reports.clone(),
            shared_lockout: self.shared_lockout.clone(),
            verifier: self.channels.verifier.clone(),
            verify_every: self.channels.verify_every.subscribe(),
        };
        let confirmed = self.channels.confirmed.clone();
        self.cluster =
            Some(Cluster::join(settings, parts, &self.access.credentials, confirmed, tasks)?);
        self.channels.states.send_replace(self.store.state()?);
        Ok(())
    }

    pub fn monitor(&self, config: &Config) -> Monitor {
        Monitor {
            store: self.store.clone(),
            soundness: self.soundness.clone(),
            ledger: self.ledger.clone(),
            health: self.health.clone(),
            reports: self.reports.clone(),
            credentials: self.access.credentials.clone(),
            allowed: self.access.allowed.subscribe(),
            upstream: self.channels.upstream.subscribe(),
            cluster: self.cluster.clone(),
            iprop_listen: config.iprop_listen.clone(),
        }
    }
}
