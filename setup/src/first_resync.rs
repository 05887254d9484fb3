//! Brings a joining host's store into step, before any KDC is given it.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use kreplica_kpropd::status::Status;
use kreplica_kpropd::{Config, Daemon};
use kreplica_store::Store;

use crate::interruption;

/// How long the upstream may be out of reach. A transfer that is under way takes as long as it must.
const PATIENCE: Duration = Duration::from_secs(20);

/// Runs a daemon in this process, with only the link of `settings`, until the store is in step.
pub(crate) fn run(store: &Store, settings: &Config) -> Result<()> {
    let config = Config {
        database_name: store.database_name().into(),
        tls: settings.tls.clone(),
        upstream: settings.upstream.clone(),
        ..Config::default()
    };
    let _daemon = Daemon::start_on(store.clone(), config)?;
    let mut last_connected = Instant::now();
    let mut goal = None;
    loop {
        interruption::check()?;
        let status = Status::of(store)?;
        match status.upstream.filter(|upstream| upstream.connected) {
            Some(upstream) => {
                last_connected = Instant::now();
                // Under steady writes the lag may never be zero.
                let head = upstream.lag_updates.map(|lag| status.serial.saturating_add(lag));
                goal = goal.or(head);
                if status.principals > 0 && goal.is_some_and(|goal| status.serial >= goal) {
                    return Ok(());
                }
            }
            None if last_connected.elapsed() > PATIENCE => {
                bail!("cannot fetch the database: {}", status.problems.join("; "))
            }
            None => {}
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}
