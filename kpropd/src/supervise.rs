//! A daemon's life as a process: signals, reloading, and changes of role under it.

use anyhow::Result;
use kreplica_store::{Error, Role};
use tokio::signal::unix::{SignalKind, signal};

use crate::daemon::Shared;
use crate::tls::Identity;
use crate::{Config, Daemon, Pushes, Upstream};

impl Daemon {
    /// Serves until SIGTERM or SIGINT, until its store is demoted, or until it cannot go on.
    ///
    /// `announce` is called once signals are handled. On SIGHUP, `reread` gives the configuration
    /// as it is now, if that can change.
    pub fn run_until_signalled(
        mut self,
        announce: impl FnOnce() -> Result<()>,
        reread: impl Fn() -> Result<Option<Config>>,
    ) -> Result<()> {
        // A runtime apart from the daemon's, so that no signal is lost while that starts again.
        let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
        let listen = |kind| runtime.block_on(async { signal(kind) });
        let (mut terminate, mut interrupt) =
            (listen(SignalKind::terminate())?, listen(SignalKind::interrupt())?);
        let (mut hang_up, mut poll_now) =
            (listen(SignalKind::hangup())?, listen(SignalKind::user_defined1())?);
        announce()?;
        tracing::info!("ready");
        let mut config = self.shared.config.clone();
        loop {
            let (shared, follows) = (self.shared.clone(), config.upstream.is_some());
            let mut state = shared.state.subscribe();
            let has_other_role =
                |state: &kreplica_store::State| follows == (state.role == Role::Primary);
            let is_promoted = runtime.block_on(async {
                loop {
                    tokio::select! {
                        _ = poll_now.recv() => shared.wake.poll_now(),
                        _ = hang_up.recv() => shared.reload(&mut config, reread()),
                        _ = terminate.recv() => return false,
                        _ = interrupt.recv() => return false,
                        () = shared.stopping.cancelled() => return false,
                        _ = state.wait_for(has_other_role) => {
                            if !follows {
                                tracing::warn!("the store was demoted; serve it again with --follow");
                            }
                            return follows;
                        }
                    }
                }
            });
            if !is_promoted {
                let failure = shared.failure.lock().take();
                let Some(error) = failure else {
                    tracing::info!("stopping");
                    return Ok(());
                };
                if !is_mended_by_reopening(&error, &config) {
                    return Err(error);
                }
                tracing::warn!("{error:#}; opening the store again");
                drop((state, shared, self));
                self = Self::start(config.clone())?;
                continue;
            }
            let store = shared.store.clone();
            drop((shared, self));
            config.upstream = None;
            self = Self::start_on(store, config.clone())?;
            tracing::warn!("the store was promoted; serving as the primary");
        }
    }
}

/// Whether starting again, as a service manager would, can end this failure.
fn is_mended_by_reopening(error: &anyhow::Error, config: &Config) -> bool {
    let has_taken_input =
        matches!(&config.upstream, Some(Upstream::Mit(mit)) if mit.pushes == Pushes::Inetd);
    let can_help = match error.downcast_ref() {
        Some(Error::Replaced(_)) => kreplica_store::file_path(&config.database_name, "").exists(),
        Some(Error::MustReopen(_)) => true,
        Some(Error::Damaged(_)) => config.upstream.is_some(),
        _ => false,
    };
    can_help && !has_taken_input
}

impl Shared {
    /// Takes new certificates and a new allow list. Whichever cannot be read stays as it was.
    fn reload(&self, config: &mut Config, reread: Result<Option<Config>>) {
        let settings = reread.map(|fresh| {
            let Some(fresh) = fresh else { return };
            config.tls = fresh.tls.clone().or(config.tls.take());
            if let Some(listen) = &mut config.listen {
                listen.allow = fresh.listen.clone().map(|fresh| fresh.allow).unwrap_or_default();
            }
            if fresh != *config {
                tracing::warn!(
                    "settings other than tls and allow have changed; they need a restart"
                );
            }
        });
        let allowed = config.listen.iter().try_for_each(|listen| {
            listen.allow.read().map(|list| drop(self.allowed.send_replace(list)))
        });
        let identity = config.tls.iter().try_for_each(|folder| {
            Identity::read(folder).map(|identity| *self.identity.lock() = Some(identity))
        });
        let failure = settings
            .and(allowed)
            .and(identity)
            .err()
            .map(|error| format!("the reload failed, so old settings are in force: {error:#}"));
        match &failure {
            Some(failure) => tracing::error!("{failure}"),
            None => tracing::info!("reloaded the certificates and the allow list"),
        }
        self.health.reloaded(failure);
    }
}
