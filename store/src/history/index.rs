//! Sums up the history's entries in blocks, so that a search for a name or a moment reads few of them.
//!
//! An index by name would cost every commit several more pages. A block is written once, when it is
//! full. Until then it is part of the span, whose page each commit writes anyway.

use std::ops::Range;

use kreplica_dump::Serial;
use kreplica_iprop::{Time, When};
use prost::Message;

use super::entry::{EntryNumber, Stored};
use crate::date::Date;

const ENTRIES_IN_BLOCK: u64 = 128;

/// A block's place in the index.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct BlockNumber(pub u64);

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Block {
    /// For each entry, the CRC-32 of its record's name.
    #[prost(fixed32, repeated, tag = "1")]
    names: Vec<u32>,
    /// The least time of the commits that end in this block.
    #[prost(uint64, optional, tag = "2")]
    least_time: Option<u64>,
    #[prost(uint32, optional, tag = "3")]
    least_serial: Option<u32>,
}

impl BlockNumber {
    pub fn of(entry: EntryNumber) -> Self {
        Self(entry.0 / ENTRIES_IN_BLOCK)
    }

    pub fn key(self) -> [u8; 8] {
        self.0.to_be_bytes()
    }

    pub fn entries(self) -> Range<u64> {
        self.0 * ENTRIES_IN_BLOCK..(self.0 + 1) * ENTRIES_IN_BLOCK
    }
}

impl Block {
    pub fn add(&mut self, entry: &Stored) {
        self.names.push(entry.change.as_ref().map_or(0, |change| checksum(&change.name)));
        if entry.ends_commit {
            let Date { position, time } = entry.date.into();
            let serial = position.serial.0;
            self.least_time = Some(self.least_time.map_or(time.0, |least| least.min(time.0)));
            self.least_serial = Some(self.least_serial.map_or(serial, |least| least.min(serial)));
        }
    }

    /// The entries whose names may have one of the `wanted` checksums, which are sorted.
    pub fn candidates(
        &self,
        own: BlockNumber,
        wanted: &[u32],
    ) -> impl Iterator<Item = EntryNumber> {
        let numbered = own.entries().zip(&self.names);
        let found = numbered.filter(|(_, name)| wanted.binary_search(name).is_ok());
        found.map(|(number, _)| EntryNumber(number))
    }

    /// Whether a commit that ends in this block is at or before `when`.
    pub fn reaches(&self, when: When) -> bool {
        match when {
            When::Serial(serial) => self.least_serial.is_some_and(|least| Serial(least) <= serial),
            When::Time(time) => self.least_time.is_some_and(|least| Time(least) <= time),
        }
    }
}

pub(crate) fn checksum(name: &[u8]) -> u32 {
    crc32fast::hash(name)
}
