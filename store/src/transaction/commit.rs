//! Ending a transaction: in this store alone, or with a cluster's confirmation.

use kreplica_iprop::{Change, LocalState, Replicated, Time};

use super::{Author, Transaction};
use crate::files::Files;
use crate::lmdb::{Image, Place};
use crate::member_write::{LocalChange, MemberWrite};
use crate::sums::Sums;
use crate::tables::{self, META};
use crate::{Error, Membership, Result, State};

impl Transaction<'_> {
    /// Makes the changes durable and visible, and gives the new state. On a member of a cluster,
    /// [`Error::Uncertain`] is the one error after which they may have been made.
    pub fn commit(mut self) -> Result<State> {
        let Some(mut member) = self.member.take() else { return self.commit_here() };
        let first = member.first.take();
        if member.forwards_to().is_some() && first.is_some() {
            return self.forward(member);
        }
        if member.forwards_to().is_some() && self.log.has_changes() {
            return Err(Error::OnlyOnPrimary(member.forwards_to().unwrap_or_default().into()));
        }
        self.ensure_logged(first)?;
        let has_changes = self.log.has_changes();
        let state = self.commit_here()?;
        if has_changes {
            member.confirm(&state)?;
        }
        Ok(state)
    }

    /// A write that changes nothing is logged too. Its confirmation then proves that what it read was
    /// current, which a deposed primary cannot know.
    pub(crate) fn ensure_logged(&mut self, first: Option<Change>) -> Result<()> {
        let first = first.filter(|_| !self.log.has_changes());
        first.map_or(Ok(()), |change| {
            self.log.record(&mut self.writer, &mut self.state, false, || change)
        })
    }

    /// Drops this transaction, has the primary make its changes, and then sets its local state.
    fn forward(self, mut member: MemberWrite) -> Result<State> {
        let files = self.files.clone();
        let origin = self.log.origin.clone();
        drop(self);
        let local_changes = member.propose(origin.as_deref())?;
        let set_local_state = || {
            let image = &files.database.read()?.image;
            if are_set(&local_changes, &files, image)? {
                return State::read(image);
            }
            let mut transaction =
                Self::begin(files.clone(), Author::Upkeep, Some(member.last_start()))?;
            for change in &local_changes {
                let Some(record) = transaction.get(&change.name)? else { continue };
                let replicated = Replicated::of(&record).map_err(Error::Unfit)?;
                transaction.write(&replicated, &change.state, change.overwrite, Place::Anywhere)?;
            }
            transaction.commit_here()
        };
        // The change itself stands, so the caller must not be told that it failed.
        set_local_state().or_else(|error| {
            tracing::warn!(
                "the change was made, but this member's failure counts were not set: {error}"
            );
            State::read(&files.database.read()?.image)
        })
    }

    /// Commits in this store alone.
    pub(crate) fn commit_here(mut self) -> Result<State> {
        let origin = self.log.origin.clone();
        let undo_bytes = self.log.finish(&mut self.writer, &mut self.state)?;
        let now = Time::now();
        if undo_bytes > 0 {
            self.history.span.make_undo_room(undo_bytes, now);
        }
        self.history.span.log_bounds(now).trim(&mut self.writer, &mut self.state)?;
        self.history.end_commit(&mut self.writer, self.state.history.head, origin.as_deref())?;
        self.history.finish(&mut self.writer)?;
        let (original_state, original_sums) = self.original;
        if self.state.membership != original_state.membership {
            Membership::write(self.state.membership.as_ref(), &mut self.writer)?;
        }
        if self.state != original_state {
            self.writer.put(&META, State::KEY, &self.state.encode(), Place::Anywhere)?;
        }
        if self.writer.has_changes() || self.sums != original_sums {
            Sums::write(self.sums, &mut self.writer)?;
        }
        self.writer.commit()?;
        if original_state.is_unused() && !self.state.is_unused() {
            self.files.make_placeholder();
        }
        Ok(self.state)
    }
}

/// Most writes leave the local state as it is, and then need no second turn at the write lock.
fn are_set(changes: &[LocalChange], files: &Files, image: &Image) -> Result<bool> {
    let mut present = LocalState::default();
    for LocalChange { name, state, overwrite } in changes {
        let read = |value: &[u8]| files.record(name, value);
        let Some(record) = image.get(tables::of(name.kind()), name.as_bytes(), read)? else {
            continue;
        };
        present.assign(&record);
        let has_other_values = overwrite.tagged && present.tagged != state.tagged;
        if has_other_values
            || overwrite.counters(present.counters, state.counters) != present.counters
        {
            return Ok(false);
        }
    }
    Ok(true)
}
