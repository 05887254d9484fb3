//! Answers the commands that ask a running daemon.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tokio::sync::{Notify, watch};

use crate::cluster::Cluster;
use crate::control::Request;
use crate::ledger::Ledger;
use crate::monitoring::{Monitor, Scope};
use crate::tasks::Tasks;
use crate::verify::Verifier;

const RELOAD_PATIENCE: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub(super) struct Answerer {
    pub monitor: Monitor,
    pub ledger: Ledger,
    pub cluster: Option<Cluster>,
    pub verifier: watch::Receiver<Option<Verifier>>,
    pub reload: Arc<Notify>,
    pub ca: watch::Receiver<Option<PathBuf>>,
    pub tasks: Tasks,
}

impl Answerer {
    /// Blocks until the answer is known, which for a verification can take minutes.
    pub fn answer(&self, request: Request) -> Result<Value> {
        Ok(match request {
            Request::Status => serde_json::to_value(self.monitor.status()?)?,
            Request::Overview => serde_json::to_value(self.monitor.overview(Scope::All)?)?,
            Request::Ledger => serde_json::to_value(self.ledger.this_host())?,
            Request::Cluster(command) => {
                let cluster = self.cluster.as_ref().context(
                    "this host's daemon is in no cluster; give it --cluster and the settings that go with that",
                )?;
                serde_json::to_value(cluster.command(command)?)?
            }
            Request::Verify(repair) => {
                let verifier = self.verifier.borrow().clone();
                let verifier = verifier.context(
                    "this host follows no kreplica daemon; run verify on a replica that does",
                )?;
                serde_json::to_value(verifier.run(repair)?)?
            }
            Request::Admit(name) => serde_json::to_value(self.admit(&name)?)?,
        })
    }

    fn admit(&self, name: &str) -> Result<()> {
        let mut ca = self.ca.clone();
        ca.mark_unchanged();
        self.reload.notify_one();
        self.tasks.wait(RELOAD_PATIENCE, ca.changed()).context("the daemon did not reload")??;
        ensure!(
            ca.borrow().is_some() && self.monitor.allowed.borrow().contains(name),
            "the running daemon has other settings; restart it with this settings file"
        );
        Ok(())
    }
}
