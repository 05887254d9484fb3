//! Answers the commands that ask a running daemon.

use anyhow::{Context, Result};
use serde_json::Value;
use tokio::sync::watch;

use crate::control::Request;
use crate::ledger::Ledger;
use crate::monitoring::Monitor;
use crate::verify::Verifier;

#[derive(Clone)]
pub(super) struct Answerer {
    pub monitor: Monitor,
    pub ledger: Ledger,
    pub verifier: watch::Receiver<Option<Verifier>>,
}

impl Answerer {
    /// Blocks until the answer is known, which for a verification can take minutes.
    pub fn answer(&self, request: Request) -> Result<Value> {
        Ok(match request {
            Request::Status => serde_json::to_value(self.monitor.status()?)?,
            Request::Ledger => serde_json::to_value(self.ledger.this_host())?,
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
