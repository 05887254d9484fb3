//! Applying the native upstream's updates.

use std::ops::Range;

use kreplica_iprop::{Act, Change, LocalState, Origin, Update};
use prost::Message;

use super::Transaction;
use crate::history::entry::StoredReplacement;
use crate::kept::Source;
use crate::lmdb::Place;
use crate::{Error, Overwrite, Result};

/// How much of the replaced records may wait in memory for their places in the history.
const MAX_WAITING_BYTES: usize = if cfg!(test) { 4 << 10 } else { 64 << 20 };

/// From so many updates on, writing their pages takes long enough to be worth a thread.
const MANY_UPDATES: usize = 4096;

/// How far an update has come.
#[derive(Clone)]
enum Step {
    Untouched,
    /// Its row is written, and the history keeps nothing of that.
    Written,
    /// Its row is written, and what it replaced waits at this place in the buffer.
    Waiting(Range<usize>),
}

impl Transaction<'_> {
    /// Applies the native upstream's next updates, and logs them under the upstream's positions. The
    /// effect is that of applying each in turn.
    ///
    /// The rows are written first, in the order of their names, so that each page is proved, copied
    /// and written once. Updates of one name keep their order. Between names, the order decides only
    /// which slot a new record gets. The log and the history get their entries in the upstream's order.
    pub fn apply_all(&mut self, updates: &[Update]) -> Result<()> {
        self.check_author()?;
        if updates.len() >= MANY_UPDATES {
            self.write_behind()?;
        }
        let mut steps = vec![Step::Untouched; updates.len()];
        // One buffer, because freeing many small ones in another order takes far longer.
        let mut waiting = Vec::new();
        for index in by_name(updates) {
            let start = waiting.len();
            steps[index] = match self.write_update(&updates[index])? {
                Some(replaced) => {
                    // Encoding fails only for want of room, and a vector grows.
                    let _ = replaced.encode(&mut waiting);
                    Step::Waiting(start..waiting.len())
                }
                None => Step::Written,
            };
            if waiting.len() > MAX_WAITING_BYTES {
                break;
            }
        }
        for (update, step) in updates.iter().zip(steps) {
            self.log.append(&mut self.writer, &mut self.state, update)?;
            let replaced = match step {
                Step::Untouched => self.write_update(update)?,
                Step::Written => None,
                Step::Waiting(place) => {
                    Some(StoredReplacement::decode(&waiting[place]).map_err(Error::damaged)?)
                }
            };
            let origin = update.origin.as_deref();
            self.history.add(&mut self.writer, replaced, update.position, origin)?;
            if update.ends_commit {
                self.history.end_commit(&mut self.writer, update.position, origin)?;
            }
        }
        Ok(())
    }

    pub(crate) fn apply_unlogged(
        &mut self,
        change: &Change,
        origin: Option<&Origin>,
    ) -> Result<()> {
        self.write_change(change)?;
        self.history.date(&mut self.writer, self.state.history.head, origin)
    }

    fn write_update(&mut self, update: &Update) -> Result<Option<StoredReplacement>> {
        let is_undo = update.origin.as_ref().is_some_and(|origin| origin.act == Act::Undo);
        self.kept.source = if is_undo { Source::Undo } else { Source::Updates };
        self.write_change(&update.change)?;
        Ok(self.history.take_noted())
    }

    fn write_change(&mut self, change: &Change) -> Result<()> {
        match change {
            Change::Put(record) => self
                .write(record, &LocalState::default(), Overwrite::NOTHING, Place::Anywhere)
                .map(drop),
            Change::Delete(name) => self.remove(name).map(drop),
        }
    }
}

/// The indexes of `updates`, in the order of their names, and for each name in their own order.
fn by_name(updates: &[Update]) -> Vec<usize> {
    let names = || updates.iter().map(|update| update.change.name());
    // The names are compared in one buffer, where they stay in the cache.
    let mut buffer = Vec::new();
    names().for_each(|name| buffer.extend_from_slice(name.as_bytes()));
    let mut rest = buffer.as_slice();
    let copies = names().map(|name| (name.kind(), rest.split_off(..name.as_bytes().len())));
    let mut named: Vec<_> = copies.zip(0..).collect();
    named.sort_unstable();
    named.into_iter().map(|(_, index)| index).collect()
}
