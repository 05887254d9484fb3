//! Starting and stopping the shipper's threads.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use kreplica_dump::Serial;
use kreplica_store::Store;
use tokio::sync::watch;

use super::commits::Commits;
use super::job::{Job, Settings};
use super::progress::Reporter;
use super::upkeep::Upkeep;
use crate::location::Location;
use crate::names;

/// How long a stop waits for the last commits to be shipped.
const FINISH_PATIENCE: Duration = Duration::from_secs(1);
/// How long it then waits for the threads to let go of the store. One that hangs in a file system
/// is left behind.
const ABANDON_PATIENCE: Duration = Duration::from_millis(200);

/// Keeps a backup in step with a store, until it is dropped.
pub struct Shipper {
    job: Arc<Job>,
    /// Closes when both threads have ended. Nothing is sent on it.
    running: Receiver<()>,
}

impl Shipper {
    /// Starts shipping the commits up to `bound`, as that moves. The store's commits past it may be
    /// undone, and their serials used again. It does not wait for the place.
    pub fn start(
        store: Store,
        location: Location,
        settings: Settings,
        bound: watch::Receiver<Serial>,
    ) -> Result<Self> {
        let reporter = Reporter::default();
        reporter.change(|progress| progress.url = settings.url.to_string());
        let job = Arc::new(Job {
            host: names::host_folder(store.database_name()),
            store,
            location,
            settings,
            reporter,
            bound,
            chain: Default::default(),
            wants_audit: Default::default(),
            stopping: Default::default(),
            is_abandoned: Default::default(),
        });
        let (alive, running) = mpsc::channel();
        let shipper = Self { job, running };
        shipper.spawn(alive.clone(), |job| Commits::new(job).run())?;
        shipper.spawn(alive, |job| Upkeep::new(job).run())?;
        Ok(shipper)
    }

    /// The way to ask how it is doing.
    pub fn reporter(&self) -> Reporter {
        self.job.reporter.clone()
    }

    fn spawn(
        &self,
        alive: mpsc::Sender<()>,
        work: impl FnOnce(&Job) + Send + 'static,
    ) -> Result<()> {
        let job = self.job.clone();
        thread::Builder::new().name("backup".into()).spawn(move || {
            work(&job);
            drop(job);
            drop(alive);
        })?;
        Ok(())
    }
}

impl Drop for Shipper {
    fn drop(&mut self) {
        self.job.stopping.raise();
        let _ = self.running.recv_timeout(FINISH_PATIENCE);
        self.job.is_abandoned.store(true, Ordering::Relaxed);
        self.job.location.abandon();
        let _ = self.running.recv_timeout(ABANDON_PATIENCE);
    }
}
