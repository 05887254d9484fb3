//! What comparing two stores needs: the replicated bytes, and a way to put them right.

use std::collections::BTreeSet;

use kreplica_dump::Position;
use kreplica_iprop::{Act, Change, Kind, Name, Origin};

use crate::lmdb::{Image, Place};
use crate::row::{Row, message, sealed};
use crate::tables::META;
use crate::{Author, Backlog, Error, Order, Result, Snapshot, Store, sums};

/// The most memory that a set of changed names may take.
const MAX_NAMES_BYTES: usize = 16 << 20;
/// The key under which repairs are counted. The log does not show them, and a backup must know.
const MENDS: &[u8] = b"mends";

impl Snapshot {
    /// How often [`Store::mend`] has changed this store without logging that.
    pub fn mends(&self) -> Result<u64> {
        mends(self.image())
    }

    /// Lends each record's kind, name and replicated body to `visit`, in the order of a dump.
    pub fn for_each_body<E: From<Error>>(
        &self,
        mut visit: impl FnMut(Kind, &[u8], &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        for kind in Kind::ALL {
            sums::prove(self.image(), kind, Order::Ascending, |name, value| {
                visit(kind, name, Row::decode(name, value)?.body)
            })?;
        }
        Ok(())
    }

    /// The records that were changed after `position`. `None` if the log does not reach back to
    /// it, or they are too many to hold.
    pub fn names_changed_after(&self, mut position: Position) -> Result<Option<BTreeSet<Name>>> {
        let mut names = BTreeSet::new();
        let mut bytes = 0;
        while bytes < MAX_NAMES_BYTES {
            let Backlog::Updates(updates) = self.updates_after(position, 1 << 20)? else { break };
            let Some(last) = updates.last() else { return Ok(Some(names)) };
            position = last.position;
            for name in updates.iter().map(|update| update.change.name()) {
                if names.insert(name.clone()) {
                    bytes += name.as_bytes().len() + size_of::<Name>();
                }
            }
        }
        Ok(None)
    }
}

impl Store {
    /// Gives records of a replica the contents that they should have had at `position`, without
    /// logging that. One that an update has replaced since is left alone, and so is local state.
    ///
    /// False if nothing was done, because the log no longer reaches back to `position`.
    pub fn mend(&self, position: Position, changes: &[Change]) -> Result<bool> {
        let mut transaction = self.begin(Author::Upstream)?;
        // No commit can come between this snapshot and the transaction, which holds the lock.
        let Some(replaced) = self.snapshot()?.names_changed_after(position)? else {
            return Ok(false);
        };
        let origin = Origin::of_daemon(Act::Repair);
        for change in changes.iter().filter(|change| !replaced.contains(change.name())) {
            transaction.apply_unlogged(change, Some(&origin))?;
        }
        if !transaction.history.is_on() {
            transaction.history.skip(&mut transaction.writer, transaction.state.history.head)?;
        }
        let count = mends(&transaction.writer.base)? + 1;
        transaction.writer.put(&META, MENDS, &sealed(MENDS, &count), Place::Anywhere)?;
        transaction.commit().map(|_| true)
    }
}

fn mends(image: &Image) -> Result<u64> {
    Ok(image.get(&META, MENDS, message)?.unwrap_or(0))
}
