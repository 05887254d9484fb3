//! Checking a whole store for damage.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use kreplica_iprop::Kind;

use crate::history::index::BlockNumber;
use crate::history::span::Span;
use crate::lmdb::Order;
use crate::row::seal_of;
use crate::sums::Sums;
use crate::tables::{self, HISTORY, HISTORY_INDEX, LOG, SCHEMA};
use crate::{Author, Error, Result, Snapshot, Store, file_path};

impl Snapshot {
    /// Reads every page and entry, and fails at the first that is damaged. It changes nothing.
    pub fn check(&self) -> Result<()> {
        self.reader.check_is_last()?;
        let history = self.state().history;
        let mut serial = history.floor.serial.0;
        let broken_log = || Error::damaged("its log does not end at its position");
        let span = Span::read(self.image(), history.head)?;
        let mut number = span.first;
        let broken_history = || Error::damaged("its history has a gap");
        let mut found = Sums::default();
        self.image().for_each(SCHEMA, Order::Ascending, |table, key, value| {
            let is_of_table = |&kind: &Kind| tables::of(kind).index == table.index;
            if let Some(kind) = Kind::ALL.into_iter().find(is_of_table) {
                found.replace(kind, None, Some(seal_of(value)));
            }
            if table.index == LOG.index {
                serial = serial.wrapping_add(1);
                if key != serial.to_be_bytes() {
                    return Err(broken_log());
                }
            }
            if table.index == HISTORY.index {
                if key != number.key() {
                    return Err(broken_history());
                }
                number = number.next();
            }
            Ok(())
        })?;
        let blocks = BlockNumber::of(span.end).0 - BlockNumber::of(span.first).0;
        if number != span.tail_start() || blocks != self.image().count(&HISTORY_INDEX) {
            return Err(broken_history());
        }
        if serial != history.head.serial.0 {
            return Err(broken_log());
        }
        let committed = Sums::read(self.image())?;
        Kind::ALL.into_iter().try_for_each(|kind| found.confirm(kind, committed))
    }
}

impl Store {
    /// Checks the whole store. If it is sound, this also adds the sums if they are unknown, and
    /// drops kept local state that has expired.
    pub fn check(&self) -> Result<()> {
        let snapshot = self.snapshot()?;
        snapshot.check()?;
        let lacks_sums = Sums::read(snapshot.image())?.is_none();
        let expired = crate::kept::expired(snapshot.image())?;
        drop(snapshot);
        if lacks_sums || !expired.is_empty() {
            let mut transaction = self.begin(Author::Upkeep)?;
            if lacks_sums {
                transaction.prove_records()?;
            }
            crate::kept::remove(&mut transaction.writer, &expired)?;
            transaction.commit()?;
        }
        Ok(())
    }
}

/// Asks the store's daemon to check it now, because this process has met damage.
pub fn request_check(database_name: &Path) {
    // If no daemon has ever run, there is no folder, and nobody to ask.
    let _ = File::create_new(request_path(database_name));
}

/// Whether a check has been asked for since the last call.
pub fn take_check_request(database_name: &Path) -> bool {
    fs::remove_file(request_path(database_name)).is_ok()
}

fn request_path(database_name: &Path) -> PathBuf {
    file_path(database_name, "-daemon").join("check-now")
}
