//! Verifying a replica: on request and on a schedule, with the outcome kept in the ledger.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use kreplica_dump::Timestamp;
use kreplica_store::Store;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

pub use crate::control::Repair;
use crate::control::{self, Request};
use crate::health::Health;
use crate::ledger::{Ledger, Verification};
use crate::native::{self, Comparison, Upstreams};
use crate::soundness::Soundness;
use crate::tasks::Tasks;

/// The longest wait before the first verification, and after one that could not be done.
const RETRY: Duration = Duration::from_secs(600);

/// How a replica compares with its upstream.
#[derive(Debug, Serialize, Deserialize)]
pub struct Report {
    /// The upstream's serial, at which they were compared.
    pub serial: u32,
    /// How many records differed, before any repair.
    pub differing: u64,
    /// The first thousand of them, in words.
    pub differences: Vec<String>,
    /// Whether the last comparison found them equal.
    pub is_equal: bool,
}

/// Has the store's daemon verify it now.
pub fn request(database_name: &Path, repair: Repair) -> Result<Report> {
    control::ask(database_name, &Request::Verify(repair))
}

/// Compares a replica with its native upstream.
#[derive(Clone)]
pub(crate) struct Verifier {
    pub upstreams: Upstreams,
    pub store: Store,
    pub soundness: Soundness,
    pub ledger: Ledger,
    pub health: Health,
    pub tasks: Tasks,
    pub one_at_a_time: Arc<Mutex<()>>,
}

impl Verifier {
    /// Compares, and with `repair` mends and compares again until nothing differs. It blocks.
    pub fn run(&self, repair: Repair) -> Result<Report> {
        let _turn = self.one_at_a_time.lock();
        let upstream = &self.upstreams.in_use().label;
        let mut found = self.compare()?;
        let differing = found.differing;
        let differences = std::mem::take(&mut found.differences);
        match differences.first() {
            None => tracing::info!("verified: equal to {upstream} at {}", found.at),
            Some(first) => {
                tracing::error!("{differing} records differ from {upstream}; first, {first}")
            }
        }
        while repair == Repair::Yes && found.differing > 0 {
            let is_mended = self.store.mend(found.from, &found.mends)?;
            ensure!(is_mended, "the store changed too much meanwhile; try again");
            tracing::info!("mended {} records", found.mends.len());
            let before = found.differing;
            found = self.compare()?;
            ensure!(
                found.differing < before,
                "{} records still differ after a repair",
                found.differing
            );
        }
        Ok(Report {
            serial: found.at.serial.0,
            differing,
            differences,
            is_equal: found.differing == 0,
        })
    }

    /// Verifies at the interval in force, or not at all while there is none.
    pub async fn run_regularly(self, mut interval: watch::Receiver<Option<Duration>>) {
        loop {
            let current = *interval.borrow_and_update();
            let schedule = async {
                match current {
                    Some(interval) => self.run_every(interval).await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                () = schedule => {}
                changed = interval.changed() => if changed.is_err() { return },
            }
        }
    }

    async fn run_every(&self, interval: Duration) {
        let retry = interval.min(RETRY);
        let last = self.ledger.read(|host| host.verification);
        let age = last.map(|last| Timestamp::now().0.saturating_sub(last.time));
        let age = age.map_or(interval, |seconds| Duration::from_secs(seconds.into()));
        let mut wait = interval.saturating_sub(age).max(retry);
        loop {
            tokio::time::sleep(wait).await;
            let worker = self.clone();
            let outcome = tokio::task::spawn_blocking(move || worker.run(Repair::No)).await;
            wait = match outcome.context("the verification crashed").and_then(|report| report) {
                Ok(_) => interval,
                Err(error) => {
                    tracing::warn!("{error:#}");
                    self.health.verification_failed(format!("{error:#}"));
                    retry
                }
            };
        }
    }

    fn compare(&self) -> Result<Comparison> {
        let dialer = self.upstreams.in_use();
        let found = native::compare(&self.store, dialer, &self.tasks)
            .inspect_err(|error| self.soundness.note(error))
            .with_context(|| format!("cannot compare with {}", dialer.label))?;
        self.tasks.ensure_running()?;
        let verification = Verification {
            time: Timestamp::now().0,
            serial: found.at.serial.0,
            differing: found.differing,
        };
        self.ledger.change(|host| host.verification = Some(verification));
        self.health.verification_done();
        Ok(found)
    }
}
