//! Runs the backup's shipper for as long as the daemon runs, in every role.

use std::time::Duration;

use anyhow::{Result, ensure};
use kreplica_backup::{Environment, Location, Settings, Shipper};
use kreplica_store::Store;
use tokio::sync::watch;

use crate::config::{Config, Lifetime, Pushes, Upstream};
use crate::confirmed::Confirmed;
use crate::health::Health;
use crate::tasks::Tasks;

/// A backup whose settings have been checked.
pub(crate) struct Backup {
    settings: Settings,
    location: Location,
}

impl Backup {
    /// `None` if the settings ask for no backup. It makes no request.
    pub fn of(config: &Config) -> Result<Option<Self>> {
        let Some(settings) = config.backup.clone() else { return Ok(None) };
        let is_brief = matches!(&config.upstream, Some(Upstream::Mit(mit))
            if mit.pushes == Pushes::Inetd || mit.lifetime == Lifetime::Once);
        ensure!(!is_brief, "--backup needs a daemon that keeps running, so not -t or inetd");
        let location = Location::open(&settings.url, &Environment::of_process())?;
        Ok(Some(Self { settings, location }))
    }

    pub fn start(
        self,
        store: &Store,
        mut confirmed: watch::Receiver<Confirmed>,
        health: &Health,
        tasks: &Tasks,
    ) -> Result<()> {
        let bound = watch::Sender::new(confirmed.borrow_and_update().bound());
        let shipper =
            Shipper::start(store.clone(), self.location, self.settings, bound.subscribe())?;
        health.backup_started(shipper.reporter());
        let moving = bound.clone();
        let last_confirmed = confirmed.clone();
        tasks.spawn(async move {
            while confirmed.changed().await.is_ok() {
                moving.send_replace(confirmed.borrow_and_update().bound());
            }
        });
        let group = tasks.clone();
        tasks.spawn_blocking(move || {
            while !group.is_stopping() {
                group.pause(Duration::from_secs(3600));
            }
            // The task that moves the bound has stopped, perhaps before the last confirmation.
            bound.send_replace(last_confirmed.borrow().bound());
            drop(shipper);
        });
        Ok(())
    }
}
