//! Where the links and `monitoring` meet. The links leave their peers' reports here, and ask here
//! for this host's own.
//!
//! Reports are held only in memory, because one from before a restart proves nothing.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use kreplica_iprop::Backoff;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::host::Host;
use super::tree::{Account, Overview, REPORT_EVERY};
use super::wire::{self, proto};

/// Clones share them.
#[derive(Clone, Default)]
pub(crate) struct Reports {
    held: Arc<Mutex<BTreeMap<String, Held>>>,
    wanted: Arc<Notify>,
    own: watch::Sender<proto::Tree>,
}

enum Held {
    Unable,
    Report { hosts: Vec<Host>, arrived: Instant },
}

/// The pauses between the reports on one connection. The first are short, because a host that has
/// just connected is about to catch up.
pub(crate) fn pauses() -> impl Iterator<Item = Duration> {
    let mut backoff = Backoff::new(REPORT_EVERY / 8, REPORT_EVERY);
    std::iter::repeat_with(move || backoff.failed())
}

/// The neighbours' reports. Each `name` is one that the peer's certificate has proved.
impl Reports {
    /// A report that is refused leaves no earlier one standing.
    pub fn receive(&self, name: &str, tree: &proto::Tree) -> Result<()> {
        let decoded = wire::decode(tree);
        let mut held = self.held.lock();
        held.remove(name);
        let hosts = decoded.with_context(|| format!("cannot use the report of {name}"))?;
        held.insert(name.into(), Held::Report { hosts, arrived: Instant::now() });
        Ok(())
    }

    /// The neighbour's daemon is one that reports.
    pub fn expect_from(&self, name: &str) {
        let mut held = self.held.lock();
        if matches!(held.get(name), Some(Held::Unable)) {
            held.remove(name);
        }
    }

    /// The neighbour's daemon is from before reports.
    pub fn expect_none_from(&self, name: &str) {
        self.held.lock().insert(name.into(), Held::Unable);
    }

    pub fn account_of(&self, name: &str) -> Account {
        match self.held.lock().get(name) {
            None => Account::Awaited,
            Some(Held::Unable) => Account::Unable,
            Some(Held::Report { hosts, arrived }) => {
                Account::Given { hosts: hosts.clone(), age: arrived.elapsed() }
            }
        }
    }
}

/// This host's own report. It is made when a link asks, so an old one is never sent as new.
impl Reports {
    /// Waits for the next report. None comes while this host cannot make one.
    pub async fn next_own(&self) -> proto::Tree {
        let mut own = self.own.subscribe();
        self.wanted.notify_one();
        // It cannot fail, because `self` holds the sender.
        let _ = own.changed().await;
        own.borrow().clone()
    }

    pub async fn until_wanted(&self) {
        self.wanted.notified().await;
    }

    pub fn publish(&self, overview: &Overview) {
        self.own.send_replace(wire::encode(&overview.hosts));
    }
}
