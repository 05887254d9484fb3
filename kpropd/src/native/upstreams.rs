//! The hosts that a replica may follow, and which of them it follows now.

use std::sync::Arc;

use anyhow::{Result, ensure};
use tokio::sync::watch;

use super::dial::Dialer;
use crate::access::Credentials;
use crate::config::NativeUpstream;
use crate::ledger::LastUpstream;

/// Clones share the choice. The follower of updates makes it, and the other links go along.
#[derive(Clone)]
pub(crate) struct Upstreams {
    /// There is at least one.
    dialers: Arc<[Dialer]>,
    in_use: watch::Sender<usize>,
}

impl Upstreams {
    /// It starts with the host that is labelled `last`, or else with the first.
    pub fn new(
        credentials: &Credentials,
        hosts: &[NativeUpstream],
        last: Option<&str>,
    ) -> Result<Self> {
        ensure!(!hosts.is_empty(), "--follow names no host; give HOST:PORT");
        let mut dialers = Vec::<Dialer>::new();
        for host in hosts {
            let dialer = Dialer::new(credentials, host)?;
            let address = dialer.upstream().address;
            let is_repeated = dialers.iter().any(|other| other.upstream().address == address);
            ensure!(!is_repeated, "--follow names {address} twice");
            dialers.push(if hosts.len() > 1 { dialer.impatient() } else { dialer });
        }
        let first = dialers.iter().position(|dialer| Some(dialer.label.as_str()) == last);
        Ok(Self { dialers: dialers.into(), in_use: watch::Sender::new(first.unwrap_or(0)) })
    }

    /// The host that was last followed.
    pub fn in_use(&self) -> &Dialer {
        &self.dialers[self.index_in_use()]
    }

    pub(super) fn all(&self) -> &[Dialer] {
        &self.dialers
    }

    pub(super) fn index_in_use(&self) -> usize {
        *self.in_use.borrow()
    }

    /// The host at `index` has begun to feed this one.
    pub(super) fn settle_on(&self, index: usize) {
        self.in_use.send_replace(index);
    }

    /// Changes with each [`Self::settle_on`], even if the host stays the same.
    pub(super) fn settlements(&self) -> watch::Receiver<usize> {
        self.in_use.subscribe()
    }

    /// The ledger's entry for the host in use.
    pub(super) fn as_last_upstream(&self) -> LastUpstream {
        let own = self.in_use().upstream();
        let others = self.dialers.iter().map(Dialer::upstream).filter(|other| *other != own);
        LastUpstream { others: others.collect(), ..own }
    }
}

impl From<Dialer> for Upstreams {
    fn from(dialer: Dialer) -> Self {
        Self { dialers: Arc::new([dialer]), in_use: watch::Sender::new(0) }
    }
}
