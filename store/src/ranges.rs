//! Reading and replacing ranges of records, for a resync that moves only what differs.

use std::ops::Range;
use std::sync::Arc;

use kreplica_dump::Position;
use kreplica_iprop::{Act, Kind, LocalState, Name, Origin, Replicated};

use crate::kept::Source;
use crate::lmdb::Place;
use crate::row::Row;
use crate::stored_row::stored;
use crate::sums::{self, Sums};
use crate::{Author, Bound, Error, LoadReport, MAX_NAME_BYTES, Order, Outcome, Overwrite, Result};
use crate::{Snapshot, Store, Transaction, tables};

impl Snapshot {
    /// Lends the kind, name and replicated body of each record in a range to `visit`, in order.
    pub fn for_each_body_in<E: From<Error>>(
        &self,
        range: &Range<Bound>,
        mut visit: impl FnMut(Kind, &[u8], &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        for kind in Kind::ALL {
            let Some(least) = range.start.least_name(kind) else { continue };
            let table = tables::of(kind);
            let whole = |value: &[u8]| Ok((least.to_vec(), value.to_vec()));
            let mut entry = match self.image().get(table, least, whole)? {
                None => self.image().next(table, Order::Ascending, Some(least))?,
                found => found,
            };
            while let Some((name, value)) = entry.filter(|(name, _)| range.end.is_after(kind, name))
            {
                visit(kind, &name, Row::decode(&name, &value)?.body)?;
                entry = self.image().next(table, Order::Ascending, Some(&name))?;
            }
        }
        Ok(())
    }
}

impl Store {
    /// Begins a transaction that takes a replica to its upstream's `position`, and keeps its local
    /// state. Its changes go into the history, and the log starts again after them.
    pub fn begin_resync(&self, position: Position) -> Result<Transaction<'_>> {
        let mut transaction = self.begin(Author::Upstream)?;
        transaction.kept.source = Source::Dump;
        transaction.adopt_position(position);
        transaction.log.origin = Some(Arc::new(Origin::of_daemon(Act::Resync)));
        Ok(transaction)
    }
}

impl Transaction<'_> {
    /// Checks every record, and lends each to `visit`. Call it before any change, and before
    /// reading or replacing a range of several names.
    pub fn prove_each_body<E: From<Error>>(
        &mut self,
        mut visit: impl FnMut(Kind, &[u8], &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut found = [0; 2];
        for kind in Kind::ALL {
            let each =
                |name: &[u8], value: &[u8]| visit(kind, name, Row::decode(name, value)?.body);
            found[kind as usize] = sums::prove(&self.writer.base, kind, Order::Ascending, each)?;
            self.writer.note_walked(tables::of(kind));
        }
        self.sums = Some(Sums::of_walk(found));
        Ok(())
    }

    /// As [`Snapshot::for_each_body_in`], with this transaction's changes.
    pub fn for_each_body_in<E: From<Error>>(
        &mut self,
        range: &Range<Bound>,
        mut visit: impl FnMut(Kind, &[u8], &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        if let Some((kind, name)) = Bound::only_name(range) {
            let Some(value) = stored(&mut self.writer, kind, name)? else { return Ok(()) };
            return visit(kind, name, Row::decode(name, value)?.body);
        }
        for kind in Kind::ALL {
            let Some(least) = range.start.least_name(kind) else { continue };
            let start = &least[..least.len().min(MAX_NAME_BYTES)];
            for entry in self.writer.entries_from(tables::of(kind), start)? {
                let (name, value) = entry?;
                if !range.end.is_after(kind, name) {
                    break;
                }
                if name >= least {
                    visit(kind, name, Row::decode(name, value)?.body)?;
                }
            }
        }
        Ok(())
    }

    /// Makes `records`, which lie in the range and are in order, the only ones that it has.
    pub fn replace_range(
        &mut self,
        range: &Range<Bound>,
        records: &[Replicated],
        report: &mut LoadReport,
    ) -> Result<()> {
        let mut lacking = Vec::new();
        self.for_each_body_in(range, |kind, name, _| {
            let order = |record: &Replicated| {
                (record.name().kind(), record.name().as_bytes()).cmp(&(kind, name))
            };
            if records.binary_search_by(order).is_err() {
                lacking.push(Name::parse(kind, name).map_err(Error::damaged)?);
            }
            Ok::<_, Error>(())
        })?;
        for name in lacking {
            report.removed += u64::from(self.delete(&name)?);
        }
        self.put_all(records, report)
    }

    /// Adds or replaces records that are in order.
    pub fn put_all(&mut self, records: &[Replicated], report: &mut LoadReport) -> Result<()> {
        let no_local_state = LocalState::default();
        for of_kind in records.chunk_by(|left, right| left.name().kind() == right.name().kind()) {
            let last = self.writer.last_key(tables::of(of_kind[0].name().kind()))?;
            let last = last.unwrap_or_default().to_vec();
            for record in of_kind {
                let is_last = record.name().as_bytes() > &last[..];
                let place = if is_last { Place::Last } else { Place::Anywhere };
                match self.put_parts(record, &no_local_state, Overwrite::NOTHING, place)?.0 {
                    Outcome::Added => report.added += 1,
                    Outcome::Changed => report.changed += 1,
                    Outcome::ChangedLocally | Outcome::Unchanged => {}
                }
            }
        }
        Ok(())
    }
}
