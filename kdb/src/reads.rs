//! The versions of the records that a host has lately read, on a member of a cluster.
//!
//! MIT's programs read a record, change their copy and put it back, with no lock held. Another member
//! may change the record in between, and the put must then fail, not undo that change.

use std::collections::VecDeque;

use kreplica_iprop::Name;
use kreplica_store::Version;

/// One request of kadmin's reads a handful of records.
const REMEMBERED: usize = 32;

#[derive(Default)]
pub struct Reads(VecDeque<(Name, Version)>);

impl Reads {
    pub fn note(&mut self, name: Name, version: Version) {
        self.0.retain(|(other, _)| *other != name);
        self.0.push_front((name, version));
        self.0.truncate(REMEMBERED);
    }

    /// The version that a write to this record is based on, if it was read.
    pub fn take(&mut self, name: &Name) -> Option<Version> {
        let index = self.0.iter().position(|(other, _)| other == name)?;
        self.0.remove(index).map(|(_, version)| version)
    }
}
