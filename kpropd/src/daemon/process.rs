//! A daemon's life as a process: its start, its signals, and its end.

use std::fs::File;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, ensure};
use kreplica_store::{Error, State, Store};
use tokio::runtime::Runtime;
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::duty::Duty;
use super::lifelong_parts::{self, Ports};
use super::resources::{Access, Resources};
use super::supervisor::{Settings, Supervisor};
use crate::access::Allow;
use crate::backup::Backup;
use crate::config::{Config, Pushes, Upstream};
use crate::folder::Folder;
use crate::soundness;
use crate::tasks::STOP_PATIENCE;

/// A running daemon. It stops when dropped.
pub struct Daemon {
    supervisor: Supervisor,
    /// `None` only while it is dropped.
    runtime: Option<Runtime>,
    address: Option<SocketAddr>,
    _folder_lock: File,
}

struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hang_up: Signal,
    poll_now: Signal,
}

impl Daemon {
    /// Opens the store and starts serving. A fault in the set-up leaves the store's role as it was.
    pub fn start(config: Config) -> Result<Self> {
        let allows_nobody =
            config.listen.as_ref().is_some_and(|listen| listen.allow == Allow::default());
        // A host that holds the CA may be waiting for its first invitation.
        ensure!(
            !allows_nobody || config.ca.is_some(),
            "nobody could follow; name the replicas with --allow or --allow-file"
        );
        let name = &config.database_name;
        if config.upstream.is_none() && config.cluster.is_none() {
            return Self::start_on(Store::open(name)?, config);
        }
        let opened = Store::open_or_create(name).map_err(Into::into);
        let damage = match opened.and_then(|store| Self::start_on(store, config.clone())) {
            Err(error) if matches!(error.downcast_ref(), Some(Error::Damaged(_))) => error,
            started => return started,
        };
        let folder = Folder::of(name);
        let was_replica = folder.read_ledger().is_some_and(|ledger| ledger.this_host.was_replica());
        let folder_lock = folder.claim()?;
        let store = soundness::replace_unusable(name, was_replica, damage)?;
        drop(folder_lock);
        Self::start_on(store, config)
    }

    /// As [`Self::start`], on a store that this process has open already.
    pub fn start_on(store: Store, config: Config) -> Result<Self> {
        let access = Access::read(&config)?;
        let backup = Backup::of(&config)?;
        let folder = Folder::of(store.database_name());
        let folder_lock = folder.claim()?;
        let runtime = Runtime::new()?;
        let resources = Resources::new(store, access, &folder, runtime.handle().clone())?;
        let mut supervisor = Supervisor::new(resources, config);
        let started = runtime.block_on(async {
            let ports = Ports::bind(&supervisor.resources, &supervisor.config, &folder).await?;
            supervisor.join_cluster()?;
            let Supervisor { resources, config, .. } = &supervisor;
            let address = ports.native_address()?;
            supervisor.start_duty().await?;
            folder.give_to_owner_of(&resources.store);
            lifelong_parts::start(resources, config, ports, backup).map(|()| address)
        });
        // Made even after a failure, because dropping it stops whatever has started.
        let mut daemon =
            Self { supervisor, runtime: Some(runtime), address: None, _folder_lock: folder_lock };
        daemon.address = started?;
        Ok(daemon)
    }

    /// Where native replicas connect.
    pub fn address(&self) -> Option<SocketAddr> {
        self.address
    }

    /// Serves until SIGTERM or SIGINT, or until it cannot go on. It follows `promote`, `demote` and
    /// SIGHUP meanwhile. `announce` is called once signals are handled.
    pub fn run_until_signalled(
        mut self,
        announce: impl FnOnce() -> Result<()>,
        settings: Settings<'_>,
    ) -> Result<()> {
        ensure!(
            self.supervisor.duty != Duty::AwaitUpstream || matches!(settings, Settings::File(_)),
            "this store is read-only and follows nobody yet, so give it an upstream with --follow; \
             only if this host is to be the primary, run `kreplica promote`"
        );
        // A runtime apart from the daemon's, so that no signal is lost while that starts again.
        let signal_runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let mut signals = signal_runtime.block_on(async { Signals::listen() })?;
        signal_runtime.spawn(enforce_stop(signal_runtime.block_on(async { Signals::listen() })?));
        announce()?;
        tracing::info!("ready");
        loop {
            let Some(runtime) = &self.runtime else { return Ok(()) };
            let error =
                match runtime.block_on(supervise(&mut self.supervisor, &mut signals, settings)) {
                    Ok(()) => break,
                    Err(error) => error,
                };
            // A promoted daemon may still have its old upstream in its settings.
            let upstream = self.supervisor.duty.upstream().cloned();
            let config = Config { upstream, ..self.supervisor.config.clone() };
            if !is_mended_by_reopening(&error, &config) {
                return Err(error);
            }
            tracing::warn!("{error:#}; opening the store again");
            let wanted = self.supervisor.config.upstream.clone();
            drop(self);
            self = Self::start(config)?;
            self.supervisor.config.upstream = wanted;
        }
        tracing::info!("stopping");
        drop(self);
        Ok(())
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            let has_stopped = runtime.block_on(self.supervisor.stop());
            runtime.shutdown_timeout(if has_stopped { STOP_PATIENCE } else { Duration::ZERO });
        }
        let Resources { store, ledger, .. } = &self.supervisor.resources;
        lifelong_parts::save(store, ledger);
    }
}

/// Acts on signals and on changes of the store's role, until the daemon is to end.
async fn supervise(
    supervisor: &mut Supervisor,
    signals: &mut Signals,
    settings: Settings<'_>,
) -> Result<()> {
    let mut states = supervisor.resources.channels.states.subscribe();
    let exit = supervisor.resources.exit.clone();
    let reload = supervisor.resources.channels.reload.clone();
    loop {
        let standing = |state: &State| (state.role.clone(), state.membership.is_some());
        let before = standing(&states.borrow_and_update());
        supervisor.reconsider(settings).await?;
        if supervisor.duty == Duty::AwaitUpstream && matches!(settings, Settings::Fixed) {
            tracing::warn!(
                "this daemon cannot be given an upstream; serve the store with --follow"
            );
            return Ok(());
        }
        tokio::select! {
            _ = signals.terminate.recv() => return Ok(()),
            _ = signals.interrupt.recv() => return Ok(()),
            outcome = exit.requested() => return outcome,
            _ = signals.poll_now.recv() => supervisor.resources.channels.poll_now.notify_one(),
            _ = signals.hang_up.recv() => supervisor.reload(settings),
            () = reload.notified() => supervisor.reload(settings),
            _ = states.wait_for(|state| standing(state) != before) => {}
        }
    }
}

/// Ends the process if it is still there well after SIGTERM or SIGINT. The supervisor cannot hear
/// them while it waits for the store's write lock, which a suspended command can hold for ever.
async fn enforce_stop(mut signals: Signals) {
    tokio::select! {
        _ = signals.terminate.recv() => {}
        _ = signals.interrupt.recv() => {}
    }
    tokio::time::sleep(2 * STOP_PATIENCE).await;
    tracing::warn!("stopping now; the work that is cut off was never committed");
    std::process::exit(0);
}

impl Signals {
    fn listen() -> std::io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hang_up: signal(SignalKind::hangup())?,
            poll_now: signal(SignalKind::user_defined1())?,
        })
    }
}

/// Whether starting again, as a service manager would, can end this failure.
fn is_mended_by_reopening(error: &anyhow::Error, config: &Config) -> bool {
    let has_taken_input =
        matches!(&config.upstream, Some(Upstream::Mit(mit)) if mit.pushes == Pushes::Inetd);
    let can_help = match error.downcast_ref() {
        Some(Error::Replaced(_)) => kreplica_store::file_path(&config.database_name, "").exists(),
        Some(Error::MustReopen(_)) => true,
        Some(Error::Damaged(_)) => config.upstream.is_some() || config.cluster.is_some(),
        _ => false,
    };
    can_help && !has_taken_input
}
