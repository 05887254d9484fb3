//! A write transaction. LMDB makes the changes, but only to pages that have been proved sound:
//! it would crash on others, or spread their damage.

use std::ops::Bound;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use heed::{PutFlags, RwTxn};

use super::database::Database;
use super::environment::Handle;
use super::free_list;
use super::image::Image;
use super::lock_file::WriteTurn;
use super::signals::Writing;
use super::table::{MAX_TABLES, Table};
use super::tree::Order;
use crate::{Error, Result};

/// After so many changes, a transaction may reach any part of the free list.
const SMALL_TRANSACTION: u64 = 16;

/// Whether a key is known to sort after every stored one, which saves a search and packs pages.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Place {
    Anywhere,
    Last,
}

/// It must end on the thread that began it. Dropping it undoes its changes.
pub(crate) struct Writer {
    /// Borrows from `database`, and so comes before it.
    txn: RwTxn<'static>,
    database: Arc<Database>,
    handles: Vec<Handle>,
    /// The commit that this one builds on.
    pub base: Rc<Image>,
    changes: u64,
    /// The table and key that were proved last, since a put usually follows a get.
    proved: (usize, Vec<u8>),
    /// For each table, whether a walk has proved all of it.
    is_walked: [bool; MAX_TABLES],
    /// For each table, whether the pages at its end are proved, which are all that appending needs.
    is_end_proved: [bool; MAX_TABLES],
    _writing: Writing,
    /// This is the last field, so that the next writer gets its turn only once the commit is
    /// visible.
    _turn: WriteTurn,
}

impl Writer {
    /// Waits for any other write transaction to end.
    pub fn begin(database: &Arc<Database>) -> Result<Self> {
        Self::begin_by(database, None)
    }

    /// As [`Self::begin`], but gives up at `deadline` if there is one.
    pub fn begin_by(database: &Arc<Database>, deadline: Option<Instant>) -> Result<Self> {
        let turn = match deadline {
            Some(deadline) => WriteTurn::wait_until(database.path(), deadline)?,
            None => WriteTurn::wait(database.path())?,
        };
        // With no daemon, nobody else frees the pages that a killed reader holds.
        database.clear_stale_readers()?;
        let handles = database.handles(&turn)?.to_vec();
        let (txn, header) = database.begin(&turn)?;
        let base = Image::new(database.file.clone(), header, database.schema)?;
        free_list::check_ends(&base.pages)?;
        // SAFETY: the transaction borrows the environment inside `database`, which an `Arc` keeps
        // in place. The writer holds that `Arc`, drops the transaction first, and never lends it out.
        #[allow(unsafe_code)]
        let txn = unsafe { std::mem::transmute::<RwTxn<'_>, RwTxn<'static>>(txn) };
        Ok(Self {
            txn,
            database: database.clone(),
            handles,
            base: Rc::new(base),
            changes: 0,
            proved: (usize::MAX, Vec::new()),
            is_walked: [false; MAX_TABLES],
            is_end_proved: [false; MAX_TABLES],
            _writing: Writing::begin(),
            _turn: turn,
        })
    }

    /// Notes that a walk has proved the whole of a table, so that no key needs its own proof.
    pub fn note_walked(&mut self, table: &Table) {
        self.is_walked[table.index] = true;
    }

    pub fn has_changes(&self) -> bool {
        self.changes > 0
    }

    pub fn count(&self, table: &Table) -> Result<u64> {
        self.handle(table).len(&self.txn).map_err(|error| self.database.failed(error))
    }

    pub fn get(&mut self, table: &'static Table, key: &[u8]) -> Result<Option<&[u8]>> {
        self.prove(table, key)?;
        self.handle(table).get(&self.txn, key).map_err(|error| self.database.failed(error))
    }

    pub fn last_key(&self, table: &'static Table) -> Result<Option<&[u8]>> {
        self.base.next(table, Order::Descending, None)?;
        let last = self.handle(table).last(&self.txn).map_err(|error| self.database.failed(error));
        Ok(last?.map(|(key, _)| key))
    }

    /// The entries from `start` on, with this transaction's changes. A walk must have proved the table.
    pub fn entries_from(
        &self,
        table: &'static Table,
        start: &[u8],
    ) -> Result<impl Iterator<Item = Result<(&[u8], &[u8])>>> {
        if !self.is_walked[table.index] {
            return Err(Error::Io(std::io::Error::other("a range was read before it was proved")));
        }
        // LMDB has no empty key.
        let start = if start.is_empty() { Bound::Unbounded } else { Bound::Included(start) };
        let entries = self.handle(table).range(&self.txn, &(start, Bound::Unbounded));
        let entries = entries.map_err(|error| self.database.failed(error))?;
        Ok(entries.map(|entry| entry.map_err(|error| self.database.failed(error))))
    }

    pub fn put(
        &mut self,
        table: &'static Table,
        key: &[u8],
        value: &[u8],
        place: Place,
    ) -> Result<()> {
        if place == Place::Anywhere || !self.is_end_proved[table.index] {
            self.prove(table, key)?;
            self.is_end_proved[table.index] |= place == Place::Last;
        }
        self.count_change()?;
        let flags = match place {
            Place::Anywhere => PutFlags::empty(),
            Place::Last => PutFlags::APPEND,
        };
        let put = self.handle(table).put_with_flags(&mut self.txn, flags, key, value);
        put.map_err(|error| self.database.failed(error))
    }

    /// Removes an entry, and gives false if there was none. The pages around it must be sound, but
    /// the entry itself need not be.
    pub fn delete(&mut self, table: &'static Table, key: &[u8]) -> Result<bool> {
        if !self.is_walked[table.index] {
            let tree = self.base.tree(table);
            tree.prove_neighbours(key)?;
            tree.prove_pages_for_deletion(key)?;
        }
        let deleted = self.handle(table).delete(&mut self.txn, key);
        let existed = deleted.map_err(|error| self.database.failed(error))?;
        if existed {
            self.count_change()?;
        }
        Ok(existed)
    }

    pub fn clear(&mut self, table: &'static Table) -> Result<()> {
        if self.count(table)? == 0 {
            return Ok(());
        }
        self.base.for_each(&[table], Order::Ascending, |_, _, _| Ok::<_, Error>(()))?;
        self.count_change()?;
        self.handle(table).clear(&mut self.txn).map_err(|error| self.database.failed(error))
    }

    /// Makes the changes durable and visible.
    pub fn commit(self) -> Result<()> {
        self.txn.commit().map_err(|error| {
            self.database.probe();
            self.database.failed(error)
        })
    }

    fn handle(&self, table: &Table) -> Handle {
        self.handles[table.index]
    }

    /// Proves the pages that lead to `key`, and its entry or its absence, as they were committed.
    fn prove(&mut self, table: &'static Table, key: &[u8]) -> Result<()> {
        let is_proved = self.proved.0 == table.index && self.proved.1 == key;
        if !is_proved && !self.is_walked[table.index] {
            self.base.tree(table).get(key, |_| ())?;
            self.proved.0 = table.index;
            key.clone_into(&mut self.proved.1);
        }
        Ok(())
    }

    fn count_change(&mut self) -> Result<()> {
        self.changes += 1;
        if self.changes == SMALL_TRANSACTION {
            free_list::unavailable_pages(&self.base.pages)?;
        }
        Ok(())
    }
}
