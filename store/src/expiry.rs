//! Keeping the history up to date when nothing else writes the store.
//!
//! Every commit drops what has expired. These calls make a commit for that alone.

use kreplica_iprop::Time;

use crate::history::span::Span;
use crate::{Author, Error, Result, Store, Timeline};

/// How often to add a released program's changes to the history, while it goes on making more.
const ATTEMPTS: usize = 100;

impl Store {
    /// The present state with its history, which has nothing in it that has expired.
    pub fn timeline(&self) -> Result<Timeline> {
        if let Err(error) = self.expire_all() {
            // A full disk must not hide the history.
            tracing::warn!("cannot drop the history that has expired: {error}");
        }
        for _ in 0..ATTEMPTS {
            if let Some(timeline) = Timeline::of(self.snapshot()?.require_data()?)? {
                return Ok(timeline);
            }
            self.begin(Author::Upkeep)?.commit()?;
        }
        Err(Error::HistoryOutrun)
    }

    /// Drops everything that has expired from the history and the log, in commits of a modest size.
    /// It stops if another program is writing, because that program's commit goes on with the work.
    pub fn expire_all(&self) -> Result<()> {
        while self.expire_some()? {}
        Ok(())
    }

    /// Makes one of the commits of [`Self::expire_all`], and tells whether there was need for it.
    pub fn expire_some(&self) -> Result<bool> {
        let is_needed = self.has_expired_entries()? && !self.files().database.is_being_written()?;
        if is_needed {
            self.begin(Author::Upkeep)?.commit()?;
        }
        Ok(is_needed)
    }

    /// Whether the history or the log has an entry that should be dropped.
    pub fn has_expired_entries(&self) -> Result<bool> {
        let snapshot = self.snapshot()?;
        let state = snapshot.state();
        let span = Span::read(snapshot.image(), state.history.head)?;
        let now = Time::now();
        Ok(span.is_overdue(now) || span.log_bounds(now).is_passed(snapshot.image(), state)?)
    }
}
