//! Answers the commands that ask a running daemon.

use anyhow::{Context, Result};
use serde_json::Value;
use tokio::sync::watch;

use crate::cluster::Cluster;
use crate::control::Request;
use crate::ledger::Ledger;
use crate::monitoring::{Monitor, Scope};
use crate::verify::Verifier;

#[derive(Clone)]
pub(super) struct Answerer {
    pub monitor: Monitor,
    pub ledger: Ledger,
    pub cluster: Option<Cluster>,
    pub verifier: watch::Receiver<Option<Verifier>>,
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
        })
    }
}
