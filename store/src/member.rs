//! What a cluster's daemon does to its own store.
//!
//! Each call checks the store's epoch under the write lock. So the work of a role that has ended
//! changes nothing, however late it comes.

use std::sync::Arc;
use std::time::Instant;

use kreplica_cluster::Epoch;
use kreplica_dump::Position;
use kreplica_iprop::write::Proposal;
use kreplica_iprop::{Act, Change, LocalState, Origin, Replicated, When};

use crate::kept::Source;
use crate::lmdb::Place;
use crate::{Author, Error, Membership, Overwrite, Result, Role, State, Store, Timeline};
use crate::{Transaction, Version, log};

/// Whether a proposal may have been made before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attempt {
    /// It has not.
    First,
    /// An earlier primary got it, and did not say what became of it.
    Repeated,
}

impl Store {
    /// Makes the store a member, which is read-only until it is given a role. A daemon calls this
    /// whenever it starts.
    pub fn join_cluster(&self, cluster: &str) -> Result<()> {
        self.change_state(|state| {
            match &state.membership {
                Some(own) if own.cluster != cluster => {
                    return Err(Error::Member(own.cluster.clone()));
                }
                Some(_) if state.role != Role::Primary => return Ok(()),
                Some(_) => {}
                None => state.membership = Some(Membership::new(cluster, Epoch::default())?),
            }
            state.role = Role::without_primary();
            state.mit_position = None;
            Ok(())
        })
        .map(drop)
    }

    /// Ends the membership. A primary stays writable, and any other member is as if demoted.
    pub fn leave_cluster(&self) -> Result<State> {
        self.change_state(|state| {
            state.membership.take().ok_or(Error::NotMember)?;
            if state.role != Role::Primary {
                state.role = Role::Demoted;
            }
            Ok(())
        })
    }

    /// Makes the store the primary of `epoch`, and gives its position at that moment.
    pub fn lead_cluster(&self, epoch: Epoch) -> Result<Position> {
        let state = self.change_state(|state| {
            serve(state, epoch, Epoch::may_lead)?;
            state.role = Role::Primary;
            state.has_short_policies = false;
            Ok(())
        });
        Ok(state?.history.head)
    }

    /// Makes the store follow the primary of `epoch`. From then on it serves no older one.
    pub fn follow_in_cluster(&self, primary: &str, epoch: Epoch) -> Result<State> {
        self.change_state(|state| {
            serve(state, epoch, Epoch::may_follow)?;
            state.role = Role::Replica { upstream: primary.into(), primary: primary.into() };
            Ok(())
        })
    }

    /// Makes the store read-only, if it is the primary of `epoch` or of an older one.
    pub fn stop_leading(&self, epoch: Epoch) -> Result<()> {
        self.change_state(|state| {
            let is_ended = state.membership.as_ref().is_some_and(|own| own.epoch <= epoch);
            if is_ended && state.role == Role::Primary {
                state.role = Role::without_primary();
            }
            Ok(())
        })
        .map(drop)
    }

    /// Begins a transaction for the updates of the primary of `epoch`.
    pub fn begin_following(&self, epoch: Epoch) -> Result<Transaction<'_>> {
        let transaction = self.begin(Author::Upstream)?;
        check_epoch(&transaction.state, epoch).map(|()| transaction)
    }

    /// Commits a member's proposal, as the primary of `epoch`. It gives up if it cannot begin by
    /// `deadline`.
    pub fn accept(
        &self,
        proposal: &Proposal,
        attempt: Attempt,
        epoch: Epoch,
        deadline: Instant,
    ) -> Result<Position> {
        let mut transaction = Transaction::begin(self.files(), Author::Local, Some(deadline))?;
        check_epoch(&transaction.state, epoch)?;
        if transaction.state.role != Role::Primary {
            return Err(Error::EpochEnded);
        }
        let origin = proposal.origin.clone().map(Origin::from);
        if origin.as_ref().is_some_and(|origin| origin.act == Act::Undo) {
            transaction.kept.source = Source::Undo;
        }
        transaction.log.origin = origin.map(Arc::new);
        let mut first = None;
        for proposed in &proposal.changes {
            let change = proposed.change().map_err(Error::Unfit)?;
            let present = transaction.version(change.name())?;
            let is_made = || present == Version::of_body(proposed.record.as_deref());
            if present.0 != proposed.base && !(attempt == Attempt::Repeated && is_made()) {
                return Err(Error::Conflict(change.name().to_string()));
            }
            match &change {
                Change::Put(record) => {
                    let local = LocalState::default();
                    transaction.put_parts(record, &local, Overwrite::NOTHING, Place::Anywhere)?;
                }
                Change::Delete(name) => drop(transaction.delete(name)?),
            }
            first.get_or_insert(change);
        }
        transaction.ensure_logged(first)?;
        Ok(transaction.commit_here()?.history.head)
    }

    /// Undoes the commits after `fork`, which the primary of `epoch` lacks, and takes them out of the
    /// log. False if the history cannot do that, and nothing was done.
    pub fn rewind(&self, fork: Position, epoch: Epoch) -> Result<bool> {
        let mut transaction = self.begin_following(epoch)?;
        // No commit can come between this snapshot and the transaction, which holds the lock.
        let Some(timeline) = Timeline::of(self.snapshot()?)? else { return Ok(false) };
        let moment = match timeline.moment(When::Serial(fork.serial)) {
            Err(Error::NotRetained { .. } | Error::NotReached { .. }) => return Ok(false),
            moment => moment?,
        };
        let changes = timeline.changes_after(moment)?;
        let is_in_log = fork.serial >= transaction.state.history.floor.serial;
        if moment.date.position != fork || !is_in_log || !changes.unknown.is_empty() {
            return Ok(false);
        }
        log::cut_after(fork, &mut transaction.writer, &mut transaction.state)?;
        let origin = Origin::of_daemon(Act::Rewind);
        transaction.kept.source = Source::Undo;
        for (name, number) in changes.firsts() {
            let change = match timeline.before(number)? {
                Some(record) => Change::Put(Replicated::of(&record).map_err(Error::Unfit)?),
                None => Change::Delete(name.clone()),
            };
            transaction.apply_unlogged(&change, Some(&origin))?;
        }
        transaction.commit().map(|_| true)
    }

    fn change_state(&self, change: impl Fn(&mut State) -> Result<()>) -> Result<State> {
        // A daemon must be able to start on a store that is too damaged to be written.
        let old = self.state()?;
        let mut new = old.clone();
        change(&mut new)?;
        if new == old {
            return Ok(old);
        }
        let mut transaction = self.begin(Author::Upkeep)?;
        change(&mut transaction.state)?;
        transaction.commit()
    }
}

fn serve(state: &mut State, epoch: Epoch, is_allowed: fn(Epoch, Epoch) -> bool) -> Result<()> {
    let membership = state.membership.as_mut().ok_or(Error::NotMember)?;
    if !is_allowed(membership.epoch, epoch) {
        return Err(Error::EpochEnded);
    }
    membership.epoch = epoch;
    Ok(())
}

fn check_epoch(state: &State, epoch: Epoch) -> Result<()> {
    let is_current = state.membership.as_ref().is_some_and(|own| own.epoch == epoch);
    if is_current { Ok(()) } else { Err(Error::EpochEnded) }
}
