//! Reading records.

use std::io::Write;
use std::sync::Arc;

use kreplica_dump::{Counters, Escaped, Format, Header, Losses, Patterns, Policy, PolicyName};
use kreplica_dump::{Principal, PrincipalName, Record, Writer};
use kreplica_iprop::{Kind, Name, merge_into};

use crate::counters::Scan;
use crate::files::Files;
use crate::lmdb::{Image, Order, Reader};
use crate::row::{Row, RowHeader};
use crate::tables::{self, PRINCIPALS};
use crate::{Error, Result, State, Store, sums};

/// One committed state of a store. It delays no writer, but the file cannot reuse the pages that
/// it sees, so it should not be kept for long.
///
/// Counters are not part of it: they are read as they are at the moment.
pub struct Snapshot {
    pub(crate) reader: Reader,
    pub(crate) files: Arc<Files>,
    pub(crate) store: Store,
    state: State,
}

impl Store {
    /// A view of the store as it was last committed.
    pub fn snapshot(&self) -> Result<Snapshot> {
        let files = self.files();
        let reader = files.database.read()?;
        Ok(Snapshot { state: State::read(&reader.image)?, reader, files, store: self.clone() })
    }

    /// The store's role and position, as last committed.
    pub fn state(&self) -> Result<State> {
        Ok(self.snapshot()?.state().clone())
    }
}

impl Snapshot {
    /// The role and position.
    pub fn state(&self) -> &State {
        &self.state
    }

    /// Fails on a replica that waits for its data, where finding no record would mean nothing. It
    /// fails too while the store is being replaced, because a login counted now would be forgotten.
    pub fn require_data(self) -> Result<Self> {
        if self.files.database.is_being_replaced()? {
            return Err(Error::BeingReplaced);
        }
        let is_waiting = self.state.role.is_read_only() && !self.state.has_data();
        if is_waiting { Err(Error::NoData) } else { Ok(self) }
    }

    /// How many principals or policies there are.
    pub fn count(&self, kind: Kind) -> Result<u64> {
        Ok(self.image().count(tables::of(kind)))
    }

    /// A record, with its local state.
    pub fn get(&self, name: &Name) -> Result<Option<Record>> {
        self.image()
            .get(tables::of(name.kind()), name.as_bytes(), |value| self.files.record(name, value))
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
        realm(self.image())
    }

    /// The names of the principals that start with `prefix`.
    pub fn principals_starting_with(&self, prefix: &[u8]) -> Result<Vec<PrincipalName>> {
        let mut names = Vec::new();
        let mut previous = prefix.to_vec();
        while let Some(name) = next_starting_with(self.image(), prefix, &previous)? {
            names.push(PrincipalName::parse(&name).map_err(Error::damaged)?);
            previous = name;
        }
        Ok(names)
    }

    /// The record that follows `previous` in a walk, or the first.
    pub fn next(
        &self,
        kind: Kind,
        order: Order,
        previous: Option<&Name>,
    ) -> Result<Option<Record>> {
        let entry = self.image().next(tables::of(kind), order, previous.map(Name::as_bytes))?;
        let Some((name, value)) = entry else { return Ok(None) };
        self.files.record(&Name::parse(kind, &name).map_err(Error::damaged)?, &value).map(Some)
    }

    /// Lends each record of a kind, with its local state, to `visit`. Success proves that it was
    /// given each of them once, in order.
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
        let header = Header { format, position: self.state.history.head };
        write_dump(output, header, patterns, |kind, part, write| match kind {
            Kind::Principal => self.walk(kind, order, part, write),
            Kind::Policy => self.walk(kind, Order::Ascending, part, write),
        })
    }

    pub(crate) fn walk<E: From<Error>>(
        &self,
        kind: Kind,
        order: Order,
        part: Part,
        mut visit: impl FnMut(&Record) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut counters = Scan::default();
        let mut record = Name::default().blank_record();
        sums::prove(self.image(), kind, order, |name, value| {
            let row = Row::decode(name, value)?;
            let unfit = |cause: &dyn std::fmt::Display| {
                Error::damaged(format_args!("{} cannot be read: {cause}", Escaped(name)))
            };
            match (kind, &mut record) {
                (Kind::Principal, Record::Principal(principal)) => principal.name.assign(name),
                _ => Name::parse(kind, name).map(|name| record = name.blank_record()),
            }
            .map_err(|cause| unfit(&cause))?;
            let (counters, tagged) = match part {
                Part::Whole => {
                    (counters.get(&self.files.counters, name, &row.header)?.counters, row.tagged)
                }
                Part::Replicated => (Counters::default(), &[][..]),
            };
            merge_into(&mut record, row.body, counters, tagged).map_err(|cause| unfit(&cause))?;
            visit(&record)
        })
        .map(drop)
    }

    pub(crate) fn image(&self) -> &Image {
        &self.reader.image
    }

    pub(crate) fn row_header(&self, name: &PrincipalName) -> Result<Option<RowHeader>> {
        let name = name.as_bytes();
        self.image().get(&PRINCIPALS, name, |value| Ok(Row::decode(name, value)?.header))
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Part {
    Whole,
    Replicated,
}

/// Writes a dump of the records that `walk` lends for each kind.
pub(crate) fn write_dump<W: Write>(
    output: W,
    header: Header,
    patterns: &Patterns,
    walk: impl Fn(Kind, Part, &mut dyn FnMut(&Record) -> Result<()>) -> Result<()>,
) -> Result<(W, Losses)> {
    let mut writer = Writer::new(output, header);
    let part = if header.format.is_iprop() { Part::Replicated } else { Part::Whole };
    let mut write = |record: &Record| match record {
        Record::Principal(principal) if !patterns.matches(&principal.name) => Ok(()),
        _ => writer.write(record).map_err(Error::Output),
    };
    walk(Kind::Principal, part, &mut write)?;
    if patterns.is_empty() {
        walk(Kind::Policy, part, &mut write)?;
    }
    let losses = writer.losses().clone();
    Ok((writer.finish().map_err(Error::Output)?, losses))
}

/// The realm of the master key principal.
pub(crate) fn realm(image: &Image) -> Result<Option<Vec<u8>>> {
    const PREFIX: &[u8] = b"K/M@";
    let name = next_starting_with(image, PREFIX, PREFIX)?;
    Ok(name.map(|name| name[PREFIX.len()..].to_vec()))
}

fn next_starting_with(image: &Image, prefix: &[u8], previous: &[u8]) -> Result<Option<Vec<u8>>> {
    let next = image.next(&PRINCIPALS, Order::Ascending, Some(previous))?;
    Ok(next.map(|(name, _)| name).filter(|name| name.starts_with(prefix)))
}
