//! The parts that run in every role. Replicas stay connected to them through a change of role.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use kreplica_store::Store;
use tokio::net::{TcpListener, UnixListener};

use super::requests::Answerer;
use super::resources::Resources;
use crate::access::{Allow, gate};
use crate::backup::Backup;
use crate::cluster::Cluster;
use crate::config::Config;
use crate::confirmed::Confirmed;
use crate::folder::Folder;
use crate::joining::Reception;
use crate::ledger::Ledger;
use crate::outlet::Outlet;
use crate::{commits, control, expiry, mit, monitoring, native};

const UPKEEP_EVERY: Duration = Duration::from_secs(2);

/// The daemon's ports. They are bound before the store's role is touched, so that a fault in the
/// settings leaves the role as it was.
pub(super) struct Ports {
    control: UnixListener,
    native: Option<TcpListener>,
    metrics: Option<TcpListener>,
    iprop: Option<TcpListener>,
}

impl Ports {
    pub async fn bind(resources: &Resources, config: &Config, folder: &Folder) -> Result<Self> {
        let mut ports = Self {
            control: folder.bind(control::SOCKET)?,
            native: None,
            metrics: None,
            iprop: None,
        };
        if let Some(listen) = &config.listen {
            resources.access.credentials.identity()?;
            ports.native = Some(gate::bind(&listen.address).await?);
        }
        if let Some(address) = &config.metrics {
            ports.metrics = Some(gate::bind(address).await?);
        }
        if let Some(settings) = &config.iprop_listen {
            mit::Feed::check(settings)?;
            ports.iprop = Some(gate::bind(&settings.address).await?);
        }
        Ok(ports)
    }

    /// Where native replicas connect.
    pub fn native_address(&self) -> Result<Option<SocketAddr>> {
        Ok(self.native.as_ref().map(TcpListener::local_addr).transpose()?)
    }
}

pub(super) fn start(
    resources: &Resources,
    config: &Config,
    ports: Ports,
    backup: Option<Backup>,
) -> Result<()> {
    let Resources { ledger, access, channels, tasks, .. } = resources;
    let monitor = resources.monitor(config);
    watch_store(resources);
    let outlet = Outlet::start(
        resources.store.clone(),
        channels.states.subscribe(),
        channels.confirmed.subscribe(),
        tasks.clone(),
    );
    if let Some(backup) = backup {
        backup.start(&resources.store, channels.confirmed.subscribe(), &resources.health, tasks)?;
    }
    tasks.spawn(monitor.clone().warn_of_expiry());
    tasks.spawn(monitor.clone().make_reports());
    let renewer = native::Renewer {
        credentials: access.credentials.clone(),
        ca: access.ca.subscribe(),
        upstream: channels.upstream.subscribe(),
        ledger: ledger.clone(),
    };
    tasks.spawn(renewer.run());
    keep_up(resources, monitor.clone());

    let answerer = Answerer {
        monitor: monitor.clone(),
        ledger: ledger.clone(),
        cluster: resources.cluster.clone(),
        verifier: channels.verifier.subscribe(),
        reload: channels.reload.clone(),
        ca: access.ca.subscribe(),
        tasks: tasks.clone(),
    };
    tasks.spawn(control::serve(ports.control, tasks.clone(), move |request| {
        answerer.answer(request)
    }));
    if let Some(listener) = ports.metrics {
        tasks.spawn(monitoring::serve_metrics(
            listener,
            access.gate.clone(),
            monitor,
            tasks.clone(),
        ));
    }
    if let Some(listener) = ports.native {
        tracing::info!("listening for replicas on {}", listener.local_addr()?);
        let service = native_service(resources, config, outlet.clone())?;
        let listener = native::Listener {
            socket: listener,
            gate: access.gate.clone(),
            credentials: access.credentials.clone(),
            service,
            signer: native::Signer {
                ca: access.ca.subscribe(),
                allowed: access.allowed.subscribe(),
            },
            reception: Reception::new(access.ca.subscribe(), access.allowed.subscribe()),
        };
        tasks.spawn(listener.serve(resources.cluster.as_ref().map(Cluster::service)));
    }
    if let (Some(listener), Some(settings)) = (ports.iprop, &config.iprop_listen) {
        tracing::info!("listening for iprop on {}", listener.local_addr()?);
        let feed = mit::Feed {
            settings: settings.clone(),
            resync_ext: config.resync_ext,
            store: resources.store.clone(),
            outlet,
            soundness: resources.soundness.clone(),
            ledger: ledger.clone(),
            health: resources.health.clone(),
            tasks: tasks.clone(),
            clients: Default::default(),
        };
        feed.start(listener, access.gate.clone());
    }
    Ok(())
}

/// Forces to disk what is written without a sync: recorded logins, and the ledger.
pub(super) fn save(store: &Store, ledger: &Ledger) {
    if let Err(error) = store.sync_counters() {
        tracing::warn!("{error}");
    }
    ledger.save();
}

fn watch_store(resources: &Resources) {
    let store = resources.store.clone();
    let states = resources.channels.states.clone();
    let soundness = resources.soundness.clone();
    let tasks = resources.tasks.clone();
    let exit = resources.exit.clone();
    resources
        .tasks
        .spawn_blocking(move || commits::publish(&store, &states, &soundness, &tasks, &exit));

    let soundness = resources.soundness.clone();
    let verify_every = resources.channels.verify_every.subscribe();
    let tasks = resources.tasks.clone();
    resources.tasks.spawn_blocking(move || soundness.check_regularly(&verify_every, &tasks));

    let store = resources.store.clone();
    let soundness = resources.soundness.clone();
    let tasks = resources.tasks.clone();
    resources.tasks.spawn_blocking(move || expiry::run(&store, &soundness, &tasks));

    resources.shared_lockout.start(&resources.ledger, &resources.health, &resources.tasks);
}

fn keep_up(resources: &Resources, monitor: monitoring::Monitor) {
    let store = resources.store.clone();
    let ledger = resources.ledger.clone();
    let health = resources.health.clone();
    let confirmed = resources.channels.confirmed.subscribe();
    let alerts = resources.channels.alerts.clone();
    let tasks = resources.tasks.clone();
    resources.tasks.spawn_blocking(move || {
        while !tasks.is_stopping() {
            if *confirmed.borrow() != Confirmed::All {
                native::forget_the_departed(&ledger, &health);
            }
            alerts.send_replace(monitor.alerts());
            native::forget_cut_resync(&store);
            save(&store, &ledger);
            tasks.pause(UPKEEP_EVERY);
        }
    });
}

fn native_service(
    resources: &Resources,
    config: &Config,
    outlet: Outlet,
) -> Result<native::Service> {
    let names = config.cluster.iter().flat_map(|cluster| cluster.members.clone()).collect();
    Ok(native::Service {
        resync_ext: config.resync_ext,
        allowed: resources.access.allowed.subscribe(),
        members: Allow { names, file: None }.read()?,
        store: resources.store.clone(),
        outlet,
        states: resources.channels.states.subscribe(),
        soundness: resources.soundness.clone(),
        shared_lockout: resources.shared_lockout.clone(),
        ledger: resources.ledger.clone(),
        health: resources.health.clone(),
        reports: resources.reports.clone(),
        tasks: resources.tasks.clone(),
    })
}
