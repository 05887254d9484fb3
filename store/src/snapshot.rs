use std::io::Write;

use heed::{RoTxn, WithoutTls};
use kreplica_dump::{Counters, Format, Header, Losses, Patterns, Policy, PolicyName};
use kreplica_dump::{Principal, PrincipalName, Record, Writer};
use kreplica_iprop::{Kind, Name, merge_into};

use crate::row::Row;
use crate::{Error, MAX_NAME_BYTES, Result, State, Store};

/// One committed state of a store. It delays no writer, but the file cannot reuse the pages that
/// it sees, so it should not be kept for long.
///
/// Counters are not part of it: they are read as they are at the moment.
pub struct Snapshot {
    pub(crate) txn: RoTxn<'static, WithoutTls>,
    pub(crate) store: Store,
    state: State,
}

/// The direction of a walk, by the bytes of the names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// The order of a dump.
    Ascending,
    /// The reverse.
    Descending,
}

impl Store {
    /// The state as last committed.
    pub fn snapshot(&self) -> Result<Snapshot> {
        let txn = self.0.env.clone().static_read_txn()?;
        Ok(Snapshot { state: State::read(&self.0.tables, &txn)?, txn, store: self.clone() })
    }
}

impl Snapshot {
    /// The role and position.
    pub fn state(&self) -> &State {
        &self.state
    }

    /// How many principals or policies there are.
    pub fn count(&self, kind: Kind) -> Result<u64> {
        Ok(self.store.0.tables.of(kind).len(&self.txn)?)
    }

    /// A record, with its local state.
    pub fn get(&self, name: &Name) -> Result<Option<Record>> {
        self.store.read_record(&self.txn, name)
    }

    /// A principal, with its local state.
    pub fn principal(&self, name: &PrincipalName) -> Result<Option<Principal>> {
        Ok(self.get(&Name::Principal(name.clone()))?.and_then(Record::into_principal))
    }

    /// A policy.
    pub fn policy(&self, name: &PolicyName) -> Result<Option<Policy>> {
        Ok(match self.get(&Name::Policy(name.clone()))? {
            Some(Record::Policy(policy)) => Some(policy),
            _ => None,
        })
    }

    /// The realm of the master key principal `K/M`, as names spell it.
    pub fn realm(&self) -> Result<Option<Vec<u8>>> {
        self.store.read_realm(&self.txn)
    }

    /// The names of the principals that start with `prefix`.
    pub fn principals_starting_with(&self, prefix: &[u8]) -> Result<Vec<PrincipalName>> {
        let entries = self.store.0.tables.principals.prefix_iter(&self.txn, prefix)?;
        entries.map(|entry| PrincipalName::parse(entry?.0).map_err(Error::damaged)).collect()
    }

    /// The record that follows `previous` in a walk, or the first.
    pub fn next(
        &self,
        kind: Kind,
        order: Order,
        previous: Option<&Name>,
    ) -> Result<Option<Record>> {
        let (table, txn) = (self.store.0.tables.of(kind), &self.txn);
        let entry = match (order, previous.map(Name::as_bytes)) {
            (Order::Ascending, None) => table.first(txn),
            (Order::Ascending, Some(name)) => table.get_greater_than(txn, name),
            (Order::Descending, None) => table.last(txn),
            (Order::Descending, Some(name)) => table.get_lower_than(txn, name),
        };
        entry?.map_or(Ok(None), |(name, _)| {
            self.get(&Name::parse(kind, name).map_err(Error::damaged)?)
        })
    }

    /// Lends each record of a kind, with its local state, to `visit`.
    pub fn for_each<E: From<Error>>(
        &self,
        kind: Kind,
        order: Order,
        visit: impl FnMut(&Record) -> Result<(), E>,
    ) -> Result<(), E> {
        self.walk(kind, order, Part::Whole, visit)
    }

    /// Writes a dump, and gives back the output and what the format had no room for.
    ///
    /// The iprop formats get no local state. Patterns leave policies out, as MIT's do.
    pub fn write_dump<W: Write>(
        &self,
        output: W,
        format: Format,
        patterns: &Patterns,
        order: Order,
    ) -> Result<(W, Losses)> {
        let mut writer = Writer::new(output, Header { format, position: self.state.history.head });
        let part = if format.is_iprop() { Part::Replicated } else { Part::Whole };
        let mut write = |record: &Record| match record {
            Record::Principal(principal) if !patterns.matches(&principal.name) => Ok(()),
            _ => writer.write(record).map_err(Error::Output),
        };
        self.walk(Kind::Principal, order, part, &mut write)?;
        if patterns.is_empty() {
            self.walk(Kind::Policy, Order::Ascending, part, &mut write)?;
        }
        let losses = writer.losses().clone();
        Ok((writer.finish().map_err(Error::Output)?, losses))
    }

    fn walk<E: From<Error>>(
        &self,
        kind: Kind,
        order: Order,
        part: Part,
        mut visit: impl FnMut(&Record) -> Result<(), E>,
    ) -> Result<(), E> {
        let table = self.store.0.tables.of(kind);
        let entries: Box<dyn Iterator<Item = _>> = match order {
            Order::Ascending => Box::new(table.iter(&self.txn).map_err(Error::from)?),
            Order::Descending => Box::new(table.rev_iter(&self.txn).map_err(Error::from)?),
        };
        let mut counters = self.store.0.counters.scan();
        let mut record = Name::default().blank_record();
        let mut visited = 0;
        for entry in entries {
            let (name, value) = entry.map_err(Error::from)?;
            let row = Row::decode(name, value)?;
            match (kind, &mut record) {
                (Kind::Principal, Record::Principal(principal)) => principal.name.assign(name),
                _ => Name::parse(kind, name).map(|name| record = name.blank_record()),
            }
            .map_err(Error::damaged)?;
            let (counters, tagged) = match part {
                Part::Whole => (counters.get(name, &row.header)?.counters, row.tagged),
                Part::Replicated => (Counters::default(), &[][..]),
            };
            merge_into(&mut record, row.body, counters, tagged).map_err(Error::damaged)?;
            visit(&record)?;
            visited += 1;
        }
        if visited != self.count(kind)? {
            return Err(Error::damaged("it holds fewer or more records than it counts").into());
        }
        Ok(())
    }
}

#[derive(Clone, Copy)]
enum Part {
    Whole,
    Replicated,
}

impl Store {
    pub(crate) fn read_row<'t>(
        &self,
        txn: &'t RoTxn<'_>,
        kind: Kind,
        name: &[u8],
    ) -> Result<Option<Row<'t>>> {
        if name.len() > MAX_NAME_BYTES {
            return Ok(None);
        }
        self.0.tables.of(kind).get(txn, name)?.map(|value| Row::decode(name, value)).transpose()
    }

    pub(crate) fn read_realm(&self, txn: &RoTxn<'_>) -> Result<Option<Vec<u8>>> {
        const PREFIX: &[u8] = b"K/M@";
        let first = self.0.tables.principals.get_greater_than_or_equal_to(txn, PREFIX)?;
        Ok(first.and_then(|(name, _)| name.strip_prefix(PREFIX)).map(<[u8]>::to_vec))
    }

    pub(crate) fn read_record(&self, txn: &RoTxn<'_>, name: &Name) -> Result<Option<Record>> {
        let Some(row) = self.read_row(txn, name.kind(), name.as_bytes())? else { return Ok(None) };
        let counters = match name {
            Name::Principal(name) => self.0.counters.get(name.as_bytes(), &row.header).counters,
            Name::Policy(_) => Counters::default(),
        };
        let mut record = name.clone().blank_record();
        merge_into(&mut record, row.body, counters, row.tagged).map_err(Error::damaged)?;
        Ok(Some(record))
    }
}
