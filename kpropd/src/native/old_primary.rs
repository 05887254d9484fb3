//! On a promoted host, the search for an old primary that has come back.
//!
//! The former upstream is told of the promotion for as long as it acts as a primary. That only
//! raises the alarm on both hosts; stopping one of them is for the operator.

use std::time::Duration;

use anyhow::Result;
use kreplica_dump::Timestamp;
use kreplica_store::Store;

use super::dial::Dialer;
use super::locate::Asker;
use super::wire::HEARTBEAT;
use crate::access::Credentials;
use crate::config::NativeUpstream;
use crate::health::Health;
use crate::ledger::{LastUpstream, Ledger};
use crate::tasks::Tasks;

/// How long after a failover the old primary is looked for.
const SEARCH_SECONDS: u32 = 90 * 86400;

pub(crate) struct OldPrimarySearch {
    pub store: Store,
    pub ledger: Ledger,
    pub health: Health,
    pub credentials: Credentials,
    pub tasks: Tasks,
}

impl OldPrimarySearch {
    /// Ends once the former upstream is known to be no primary, or its tasks are stopped.
    pub fn run(&self) {
        let mut wait = Duration::ZERO;
        let mut was_running = false;
        loop {
            self.tasks.pause(wait);
            wait = (wait * 2).clamp(HEARTBEAT / 20, HEARTBEAT);
            if self.tasks.is_stopping() {
                return;
            }
            let this_host = self.ledger.this_host();
            // The entry is removed when that host connects as a replica.
            let Some(former) = this_host.last_upstream else { break };
            if Timestamp::now().0.saturating_sub(this_host.last_contact) > SEARCH_SECONDS {
                break;
            }
            let running = match self.find_primary(&former) {
                Ok(Some(name)) => Some(name),
                Ok(None) => break,
                // A host is away, and may still come back as a primary.
                Err(_) => None,
            };
            if let Some(name) = running.as_ref().filter(|_| !was_running) {
                tracing::error!("the old primary {name} is running, and takes changes of its own");
            }
            was_running = running.is_some();
            self.health.old_primary_answers(running);
        }
        self.health.old_primary_answers(None);
        self.ledger.change(|host| host.last_upstream = None);
    }

    /// Which host of the former upstream's list is a primary. `None` only if each says that it is not.
    fn find_primary(&self, former: &LastUpstream) -> Result<Option<String>> {
        let mut outcome = Ok(None);
        for host in former.hosts() {
            match self.is_primary(host) {
                Ok(true) => return Ok(Some(host.name.clone())),
                Ok(false) => {}
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }

    fn is_primary(&self, former: &LastUpstream) -> Result<bool> {
        let upstream =
            NativeUpstream { address: former.address.clone(), name: Some(former.name.clone()) };
        let mut client =
            Dialer::new(&self.credentials, &upstream)?.connect_blocking(&self.tasks)?;
        Asker { client: &mut client, tasks: &self.tasks }
            .announce_promotion(&self.store.snapshot()?)
    }
}
