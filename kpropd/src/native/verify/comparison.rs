//! What a comparison covers, and what it finds.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use kreplica_dump::Position;
use kreplica_iprop::{Change, Name};
use kreplica_store::Snapshot;

/// How much of the upstream's records one comparison keeps for a repair.
const MAX_MENDS_BYTES: usize = 16 << 20;
const MAX_NAMES_SHOWN: usize = 1000;

/// What one comparison found.
#[derive(Default)]
pub(crate) struct Comparison {
    /// The replica's position, at which `mends` apply.
    pub from: Position,
    /// The upstream's position.
    pub at: Position,
    /// How many records differ.
    pub differing: u64,
    /// The first of them, in words.
    pub differences: Vec<String>,
    /// What puts the first of them right.
    pub mends: Vec<Change>,
    mends_bytes: usize,
}

/// The records that a comparison with a replica at `position` leaves out.
pub(crate) fn changed_after(snapshot: &Snapshot, position: Position) -> Result<BTreeSet<Name>> {
    let changed = snapshot.names_changed_after(position)?;
    changed.context("the replica is too far behind; verify once it has caught up")
}

impl Comparison {
    pub(super) fn between(from: Position, at: Position) -> Self {
        Self { from, at, ..Self::default() }
    }

    pub(super) fn add(&mut self, how: &str, mend: Change) {
        self.differing += 1;
        if self.differences.len() < MAX_NAMES_SHOWN {
            self.differences.push(format!("{} {how}", mend.name()));
        }
        if self.mends_bytes < MAX_MENDS_BYTES {
            self.mends_bytes += size_of::<Change>() + mend.name().as_bytes().len();
            self.mends_bytes +=
                if let Change::Put(record) = &mend { record.body().len() } else { 0 };
            self.mends.push(mend);
        }
    }
}
