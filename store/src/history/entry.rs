//! One entry of the history.

use kreplica_dump::Record;
use kreplica_iprop::{Name, Origin, Time, merge_into, proto};
use prost::Message;

use crate::date::Date;
use crate::lmdb::Image;
use crate::row::{counters, message};
use crate::tables::HISTORY;
use crate::{Error, Result};

/// An entry's place in the history. No number is used twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct EntryNumber(pub(crate) u64);

/// A change that this host has taken.
pub struct Entry {
    /// When it was made.
    pub date: Date,
    /// How it came about, if that is known.
    pub origin: Option<Origin>,
    /// `None` for a commit that moved the store's position and changed no record.
    pub change: Option<Replacement>,
}

/// What a change did to a record.
pub struct Replacement {
    /// The record.
    pub name: Name,
    /// What it was.
    pub before: Before,
    /// Whether the change removed it.
    pub is_deletion: bool,
}

/// A record as it was before a change.
pub enum Before {
    /// It did not exist.
    Absent,
    /// It was this. Its local state is as it was when the change was made.
    Record(Box<Record>),
    /// The record was damaged, or a program of version 0.1.0 made the change.
    Unknown,
}

#[derive(Message)]
#[prost(skip_debug)]
pub(crate) struct Stored {
    #[prost(message, required, tag = "1")]
    pub date: StoredDate,
    /// When this host took the change, in microseconds. Its age counts from then.
    #[prost(uint64, tag = "2")]
    pub arrival: u64,
    #[prost(bool, tag = "3")]
    pub ends_commit: bool,
    #[prost(message, optional, tag = "4")]
    pub origin: Option<proto::Origin>,
    #[prost(message, optional, tag = "5")]
    pub change: Option<StoredReplacement>,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct StoredDate {
    #[prost(message, required, tag = "1")]
    position: proto::Position,
    /// Absent if it is the position's.
    #[prost(uint64, optional, tag = "2")]
    time: Option<u64>,
}

#[derive(Message)]
#[prost(skip_debug)]
pub(crate) struct StoredReplacement {
    #[prost(enumeration = "proto::Kind", tag = "1")]
    pub kind: i32,
    #[prost(bytes, tag = "2")]
    pub name: Vec<u8>,
    #[prost(bool, tag = "3")]
    pub is_deletion: bool,
    #[prost(bool, tag = "4")]
    pub is_unknown: bool,
    /// The replicated body. It is absent if the record was.
    #[prost(bytes, optional, tag = "5")]
    pub body: Option<Vec<u8>>,
    #[prost(uint32, repeated, tag = "6")]
    pub counters: Vec<u32>,
    #[prost(bytes, tag = "7")]
    pub tagged: Vec<u8>,
}

impl EntryNumber {
    pub(crate) fn key(self) -> [u8; 8] {
        self.0.to_be_bytes()
    }

    /// The number after this one.
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

impl From<Date> for StoredDate {
    fn from(date: Date) -> Self {
        let time = Some(date.time).filter(|&time| time != Time::of(date.position));
        Self { position: date.position.into(), time: time.map(|time| time.0) }
    }
}

impl From<StoredDate> for Date {
    fn from(stored: StoredDate) -> Self {
        let position = stored.position.into();
        Self { position, time: stored.time.map_or(Time::of(position), Time) }
    }
}

impl Stored {
    pub fn read(image: &Image, number: EntryNumber) -> Result<Self> {
        image.get(&HISTORY, &number.key(), message)?.ok_or_else(missing_entry)
    }

    pub fn into_entry(self) -> Result<Entry> {
        Ok(Entry {
            date: self.date.into(),
            origin: self.origin.map(Into::into),
            change: self.change.map(StoredReplacement::into_replacement).transpose()?,
        })
    }
}

impl StoredReplacement {
    /// That of a record which did not exist.
    pub fn new(name: &Name, is_deletion: bool) -> Self {
        let kind = proto::Kind::from(name.kind()).into();
        Self { kind, name: name.as_bytes().to_vec(), is_deletion, ..Self::default() }
    }

    pub fn name(&self) -> Result<Name> {
        let kind = self.kind().try_into().map_err(Error::damaged)?;
        Name::parse(kind, &self.name).map_err(Error::damaged)
    }

    fn into_replacement(self) -> Result<Replacement> {
        let name = self.name()?;
        let before = match &self.body {
            _ if self.is_unknown => Before::Unknown,
            None => Before::Absent,
            Some(body) => {
                let words = self.counters.as_slice().try_into().unwrap_or_default();
                let mut record = name.clone().blank_record();
                merge_into(&mut record, body, counters(words), &self.tagged)
                    .map_err(Error::damaged)?;
                Before::Record(Box::new(record))
            }
        };
        Ok(Replacement { name, before, is_deletion: self.is_deletion })
    }
}

pub(crate) fn missing_entry() -> Error {
    Error::damaged("its history lacks an entry")
}
