//! Starts and stops the daemon's parts, and holds what they share.

use std::fs::File;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use kreplica_lockout::Origin;
use kreplica_store::{Error, State, Store};
use parking_lot::Mutex;
use tokio::runtime::{Handle, Runtime};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::allow::AllowList;
use crate::folder::Folder;
use crate::gate::{self, Gate};
use crate::health::{self, Certificate, Health, Now};
use crate::ledger::{Ledger, Own};
use crate::tls::Identity;
use crate::{
    Allow, Config, Upstream, commits, control, failover, lockouts, metrics, mit, native, soundness,
    verify,
};

const TIDY_EVERY: Duration = Duration::from_secs(2);
/// How long a stop waits for work in hand. What is cut off then was never committed.
const STOP_PATIENCE: Duration = Duration::from_secs(5);

/// A running daemon. It stops when dropped.
pub struct Daemon {
    pub(crate) shared: Arc<Shared>,
    /// `None` only while it is dropped.
    runtime: Option<Runtime>,
    address: Option<SocketAddr>,
    _lock: File,
}

pub(crate) struct Shared {
    pub config: Config,
    pub store: Store,
    pub ledger: Ledger,
    pub health: Health,
    /// What is reported upstream: this host's lasting problems, and those of its replicas.
    pub alerts: Mutex<Vec<String>>,
    pub gate: Gate,
    /// Changes with every commit.
    pub state: watch::Sender<State>,
    pub allowed: watch::Sender<AllowList>,
    /// Changes with the shared lockout events.
    pub lockout_changes: watch::Sender<()>,
    pub wake: mit::Wake,
    pub stopping: CancellationToken,
    pub verifying: Mutex<()>,
    /// Changes when a check finds the store damaged.
    pub damage_found: watch::Sender<()>,
    /// Held while a damaged store is replaced.
    pub replacing: Mutex<()>,
    pub identity: Mutex<Option<Identity>>,
    /// Why the daemon stopped by itself.
    pub failure: Mutex<Option<anyhow::Error>>,
    tasks: TaskTracker,
    runtime: Handle,
}

impl Daemon {
    /// Opens the store and starts serving. A fault in the set-up leaves the store's role as it was.
    pub fn start(config: Config) -> Result<Self> {
        let allows_nobody =
            config.listen.as_ref().is_some_and(|listen| listen.allow == Allow::default());
        ensure!(
            !allows_nobody,
            "nobody could follow; name the replicas with --allow or --allow-file"
        );
        let name = &config.database_name;
        if config.upstream.is_none() {
            return Self::start_on(Store::open(name)?, config);
        }
        let opened = Store::open_or_create(name).map_err(Into::into);
        let error = match opened.and_then(|store| Self::start_on(store, config.clone())) {
            Err(error) if matches!(error.downcast_ref(), Some(Error::Damaged(_))) => error,
            started => return started,
        };
        let lock = Folder::of(name).claim()?;
        let store = soundness::replace_unusable(name, error)?;
        drop(lock);
        Self::start_on(store, config)
    }

    /// As [`Self::start`], on a store that this process has open already.
    pub fn start_on(store: Store, config: Config) -> Result<Self> {
        let identity = config.tls.as_deref().map(Identity::read).transpose()?;
        let allowed = config.listen.as_ref().map(|listen| listen.allow.read()).transpose()?;
        let folder = Folder::of(store.database_name());
        let lock = folder.claim()?;
        let runtime = Runtime::new()?;
        let shared = Arc::new(Shared {
            ledger: Ledger::open_or_replace(&folder.ledger_path())?,
            health: Health::new(),
            alerts: Mutex::default(),
            gate: Gate::default(),
            state: watch::Sender::new(store.state()?),
            allowed: watch::Sender::new(allowed.unwrap_or_default()),
            lockout_changes: watch::Sender::new(()),
            wake: mit::Wake::default(),
            stopping: CancellationToken::new(),
            verifying: Mutex::default(),
            damage_found: watch::Sender::new(()),
            replacing: Mutex::default(),
            identity: Mutex::new(identity),
            failure: Mutex::default(),
            tasks: TaskTracker::new(),
            runtime: runtime.handle().clone(),
            store,
            config,
        });
        let address = runtime.block_on(start_parts(&shared, &folder));
        let mut daemon = Self { shared, runtime: Some(runtime), address: None, _lock: lock };
        daemon.address = address?;
        Ok(daemon)
    }

    /// Where native replicas connect.
    pub fn address(&self) -> Option<SocketAddr> {
        self.address
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.shared.stopping.cancel();
        self.shared.tasks.close();
        if let Some(runtime) = self.runtime.take() {
            let ended = runtime.block_on(async {
                tokio::time::timeout(STOP_PATIENCE, self.shared.tasks.wait()).await
            });
            runtime.shutdown_timeout(if ended.is_ok() { STOP_PATIENCE } else { Duration::ZERO });
        }
        self.shared.tidy();
    }
}

async fn start_parts(shared: &Arc<Shared>, folder: &Folder) -> Result<Option<SocketAddr>> {
    let config = &shared.config;
    let control = control::bind(folder)?;
    let listener = match &config.listen {
        Some(listen) => shared.identity().and(gate::bind(&listen.address).await).map(Some)?,
        None => None,
    };
    let address = listener.as_ref().map(|listener| listener.local_addr()).transpose()?;
    if let Some(address) = &config.metrics {
        shared.spawn(metrics::serve(gate::bind(address).await?, shared.clone()));
    }
    let feed = match &config.iprop_listen {
        Some(settings) => Some(mit::start_feeding(settings).await?),
        None => None,
    };
    if failover::is_demoted(&shared.store.state()?.role) && config.upstream.is_some() {
        // They follow the new primary now.
        shared.ledger.forget_replicas();
    }
    match &config.upstream {
        Some(Upstream::Mit(settings)) => {
            mit::start_following(shared, settings).await?;
            shared
                .ledger
                .own(|own| (own.followed, own.rival, own.verification) = (None, None, None));
        }
        Some(Upstream::Native { address, name }) => {
            native::follow(shared, native::Dialer::new(shared, address, name.as_deref())?)?;
            shared.ledger.own(|own| own.rival = None);
            shared.ledger.own(Own::forget_stock_primary);
            config
                .verify_every
                .into_iter()
                .for_each(|interval| shared.spawn(verify::periodically(shared.clone(), interval)));
        }
        None => {
            shared.store.lead()?;
            shared.ledger.own(|own| own.verification = None);
            shared.ledger.own(Own::forget_stock_primary);
            shared.ledger.own(|own| own.has_stock_history = false);
            shared.spawn_blocking(native::watch_former_upstream);
        }
    }
    shared.spawn(warn_of_expiry(shared.clone()));
    if let (None | Some(Upstream::Mit(_)), Ok(identity)) = (&config.upstream, shared.identity()) {
        // This is the topmost kreplica host. A promoted one keeps its offset, so the realm's clock goes on.
        shared.store.change_sharing(|sharing| sharing.origin = Origin(identity.name.clone()))?;
    }
    shared.state.send_replace(shared.store.state()?);
    shared.spawn_blocking(commits::publish);
    shared.spawn_blocking(soundness::watch);
    folder.give_to_owner_of(&shared.store);
    shared.spawn_blocking(lockouts::publish);
    shared.spawn(control::serve(control, shared.clone()));
    shared.spawn(tidy_periodically(shared.clone()));
    if let Some((listener, address)) = listener.zip(address) {
        tracing::info!("listening for replicas on {address}");
        shared.spawn(native::serve(listener, shared.clone()));
    }
    feed.into_iter().for_each(|start| start(shared));
    Ok(address)
}

async fn tidy_periodically(shared: Arc<Shared>) {
    loop {
        tokio::time::sleep(TIDY_EVERY).await;
        let shared = shared.clone();
        // It has logged its own failures.
        let _ = tokio::task::spawn_blocking(move || shared.tidy()).await;
    }
}

async fn warn_of_expiry(shared: Arc<Shared>) {
    loop {
        let certificate = shared.certificate();
        if let Some(finding) = certificate.and_then(|own| health::certificate(&own, Now::read())) {
            tracing::warn!("{finding}");
        }
        tokio::time::sleep(Duration::from_secs(86400)).await;
    }
}

impl Shared {
    pub fn certificate(&self) -> Option<Certificate> {
        let identity = self.identity.lock();
        identity.as_ref().map(|own| Certificate { name: own.name.clone(), expires: own.expires })
    }

    pub fn identity(&self) -> Result<Identity> {
        let identity = self.identity.lock().clone();
        identity.context(
            "the native link has no plaintext mode; give --tls a folder from `kreplica certs`",
        )
    }

    /// Ends the daemon from within.
    pub fn stop(&self, outcome: Result<()>) {
        let mut failure = self.failure.lock();
        *failure = failure.take().or(outcome.err());
        self.stopping.cancel();
    }

    /// Runs a task until it ends or the daemon stops.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(self.stopping.clone().run_until_cancelled_owned(task));
    }

    /// Runs work that blocks. It should watch `stopping`, for instance through [`Self::wait`].
    pub fn spawn_blocking(self: &Arc<Self>, work: impl FnOnce(&Arc<Self>) + Send + 'static) {
        let shared = self.clone();
        self.tasks.spawn_blocking_on(move || work(&shared), &self.runtime);
    }

    /// Blocks a worker thread on a future, for at most `patience`, or until the daemon stops.
    pub fn wait<T>(&self, patience: Duration, future: impl Future<Output = T>) -> Result<T> {
        let bounded = async { tokio::time::timeout(patience, future).await };
        let outcome = self.runtime.block_on(self.stopping.run_until_cancelled(bounded));
        let silence = || format!("the peer was silent for {} s", patience.as_secs());
        outcome.context("the daemon is stopping")?.ok().with_context(silence)
    }

    /// Blocks a worker thread for a time, or until the daemon stops.
    pub fn pause(&self, time: Duration) {
        let _ = self.wait(time, std::future::pending::<()>());
    }

    /// Does the periodic upkeep, which includes saving the ledger.
    pub fn tidy(&self) {
        self.gather_alerts();
        if let Err(error) = self.store.sync_counters() {
            tracing::warn!("{error}");
        }
        self.save_ledger();
    }

    pub fn save_ledger(&self) {
        if let Err(error) = self.ledger.save() {
            tracing::warn!("cannot save the ledger: {error:#}");
        }
    }
}
