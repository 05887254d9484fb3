//! What a transaction must keep in order to have its changes confirmed by a cluster.

use std::time::{Duration, Instant};

use kreplica_dump::Record;
use kreplica_iprop::write::request::Step;
use kreplica_iprop::write::{Commit, MAX_PROPOSAL_BYTES, Proposal, ProposedChange};
use kreplica_iprop::{Change, LocalState, Name, Origin, Replicated};
use prost::Message;
use sha2::{Digest as _, Sha256};

use crate::daemon_link::DaemonLink;
use crate::overwrite::Overwrite;
use crate::{Error, Result, State};

/// How much longer the members get for each change of a commit.
const PATIENCE_PER_CHANGE: Duration = Duration::from_micros(200);

/// Tells one version of a record's replicated part from another, or from its absence.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Version(pub(crate) Option<Vec<u8>>);

/// A local program's transaction on a member.
pub(crate) struct MemberWrite {
    link: DaemonLink,
    began: Instant,
    changes: u32,
    /// The first change, even if it left the record as it was.
    pub first: Option<Change>,
    /// Present on a member that is not the primary, where the transaction is only a rehearsal.
    forwarding: Option<Forwarding>,
}

#[derive(Default)]
struct Forwarding {
    primary: String,
    changes: Vec<ProposedChange>,
    bytes: usize,
    local: Vec<LocalChange>,
}

/// The part of a put that stays on this member.
pub(crate) struct LocalChange {
    pub name: Name,
    pub state: LocalState,
    pub overwrite: Overwrite,
}

impl Version {
    /// The version of a record as it was read.
    pub fn of(record: Option<&Record>) -> Self {
        let mut replicated = Replicated::default();
        Self::of_body(record.map(|record| {
            replicated.assign(record);
            replicated.body()
        }))
    }

    pub(crate) fn of_body(body: Option<&[u8]>) -> Self {
        Self(body.map(|body| Sha256::digest(body).to_vec()))
    }
}

impl MemberWrite {
    /// `state` is the store's, under the transaction's lock.
    pub fn new(link: DaemonLink, state: &State) -> Self {
        let forwarding =
            |primary: &str| Forwarding { primary: primary.into(), ..Forwarding::default() };
        let forwarding = state.role.primary().map(forwarding);
        Self { link, began: Instant::now(), changes: 0, first: None, forwarding }
    }

    /// The primary that the changes are sent to, unless that is this host.
    pub fn forwards_to(&self) -> Option<&str> {
        self.forwarding.as_ref().map(|forwarding| forwarding.primary.as_str())
    }

    /// Notes a change that is about to be made to a record, whose version `base` gives.
    pub fn note(
        &mut self,
        change: impl Fn() -> Change,
        local: Option<(&LocalState, Overwrite)>,
        base: impl FnOnce() -> Result<Version>,
    ) -> Result<()> {
        self.changes = self.changes.saturating_add(1);
        self.first.get_or_insert_with(&change);
        let Some(forwarding) = &mut self.forwarding else { return Ok(()) };
        let change = change();
        let proposed = ProposedChange::new(&change, base()?.0);
        forwarding.bytes += proposed.encoded_len();
        if forwarding.bytes > MAX_PROPOSAL_BYTES {
            return Err(Error::OnlyOnPrimary(forwarding.primary.clone()));
        }
        forwarding.changes.push(proposed);
        if let Some((state, overwrite)) = local.filter(|(_, it)| *it != Overwrite::NOTHING) {
            let name = change.name().clone();
            forwarding.local.push(LocalChange { name, state: state.clone(), overwrite });
        }
        Ok(())
    }

    /// Waits until the commit that has brought the store to `state` is confirmed.
    pub fn confirm(mut self, state: &State) -> Result<()> {
        self.allow_for_size();
        let epoch = state.membership.as_ref().map_or(0, |membership| membership.epoch.0);
        self.link.settle(Step::Confirm(Commit { position: Some(state.history.head.into()), epoch }))
    }

    /// Has the primary make the changes, and waits until this host has them. It gives the local
    /// state that is still to be set.
    pub fn propose(&mut self, origin: Option<&Origin>) -> Result<Vec<LocalChange>> {
        self.allow_for_size();
        let Forwarding { changes, local, .. } = self.forwarding.take().unwrap_or_default();
        self.link.settle(Step::Propose(Proposal { changes, origin: origin.map(Into::into) }))?;
        Ok(local)
    }

    pub fn last_start(&self) -> Instant {
        self.link.last_start()
    }

    /// The time that a load has taken here is no part of the wait, and the members need time too.
    fn allow_for_size(&mut self) {
        if self.changes > 1 {
            self.link.extend(self.began.elapsed() + PATIENCE_PER_CHANGE * self.changes);
        }
    }
}
