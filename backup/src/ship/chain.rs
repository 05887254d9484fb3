//! The history that is being written, and whether the store and the place still agree with it.

use std::collections::HashMap;

use anyhow::Result;
use kreplica_dump::Position;
use kreplica_store::{Backlog, Snapshot};

use crate::catalogue::{Entry, History, Hole};
use crate::keys::Recipients;
use crate::location::Listed;
use crate::names::{Content, HistoryName, Object};

#[derive(Clone)]
pub(super) struct Chain {
    pub history: HistoryName,
    /// The position after the last commit that was shipped.
    pub tail: Position,
    /// The newest snapshot.
    pub snapshot: Object,
    /// The objects from that snapshot on, each with its size once it is known to be in place.
    objects: HashMap<Object, Option<u64>>,
    /// Why the history cannot go on, once a listing has shown that.
    pub flaw: Option<String>,
}

/// A checksum of what changes when the log alone no longer explains the store, or when the
/// holder of a key could not read the earlier objects.
pub(super) fn stamp(snapshot: &Snapshot, recipients: &Recipients) -> Result<u32> {
    let state = snapshot.state();
    // A resync from a stock primary is logged like any load.
    let resyncs = if state.mit_position.is_some() { 0 } else { state.full_resyncs };
    let mut hasher = crc32fast::Hasher::new();
    hasher.update([state.id, resyncs, snapshot.mends()?].map(u64::to_le_bytes).as_flattened());
    for key in recipients.keys() {
        hasher.update(key.as_bytes());
    }
    Ok(hasher.finalize())
}

/// Why the store's log does not go on from `tail` in `history`, if it does not.
pub(super) fn break_in(
    snapshot: &Snapshot,
    recipients: &Recipients,
    history: HistoryName,
    tail: Position,
) -> Result<Option<&'static str>> {
    Ok(if stamp(snapshot, recipients)? != history.stamp {
        Some("the store was resynced, repaired or replaced, or the recipients have changed")
    } else if matches!(snapshot.updates_after(tail, 0)?, Backlog::Resync(_)) {
        Some("the log does not go on from the last commit in the backup")
    } else {
        None
    })
}

/// Whether the way from `snapshot` to the last commit goes through `object`.
fn leads_on(snapshot: Object, object: Object) -> bool {
    object == snapshot
        || object.after().is_some() && object.position.serial > snapshot.position.serial
}

impl Chain {
    /// A history whose first snapshot is in place.
    pub fn new(history: HistoryName, snapshot: Object, bytes: u64) -> Self {
        let objects = HashMap::from([(snapshot, Some(bytes))]);
        Self { history, tail: snapshot.position, snapshot, objects, flaw: None }
    }

    /// Goes on with a history that an earlier daemon wrote, if it is whole and is this store's.
    pub fn resume(
        history: &History,
        store: &Snapshot,
        recipients: &Recipients,
    ) -> Result<Option<Self>> {
        let Some(snapshot) = history.snapshots().next_back() else { return Ok(None) };
        let snapshot = snapshot.object;
        let tail = history.last();
        let is_needed = |hole: &Hole| matches!(hole, Hole::Changes { last, .. } if *last > snapshot.position.serial);
        let is_cut = |entry: &Entry| !entry.is_whole() && leads_on(snapshot, entry.object);
        if history.holes().iter().any(is_needed) || history.entries.iter().any(is_cut) {
            let faults = history.faults();
            let fault = faults.last().map_or("", String::as_str);
            tracing::warn!("backup: in {}, {fault}; starting again with a snapshot", history.url);
            return Ok(None);
        }
        if break_in(store, recipients, history.name, tail)?.is_some() {
            return Ok(None);
        }
        for named in history.positions().filter(|it| it.serial >= snapshot.position.serial) {
            if store.update(named.serial)?.is_some_and(|logged| logged.position != named) {
                return Ok(None);
            }
        }
        let objects =
            history.entries.iter().map(|it| (it.object, Some(it.written_bytes))).collect();
        let mut chain = Self { history: history.name, tail, snapshot, objects, flaw: None };
        chain.forget_older();
        Ok(Some(chain))
    }

    /// Notes an object that is about to be written, so that no listing takes it for a stranger's.
    pub fn expect(&mut self, object: Object) {
        self.objects.entry(object).or_default();
    }

    pub fn add(&mut self, object: Object, bytes: u64) {
        self.objects.insert(object, Some(bytes));
        match object.content {
            Content::Changes { .. } => self.tail = object.position,
            Content::Snapshot => {
                self.snapshot = object;
                self.forget_older();
            }
            Content::End => {}
        }
    }

    /// What a listing shows to be wrong. `before` is the chain as it was when the listing began.
    pub fn flaw_in(&self, before: &Self, listing: &[Listed]) -> Option<String> {
        let parse =
            |file: &Listed| Some((Object::parse(file.path.rsplit('/').next()?)?.0, file.bytes));
        let listed: HashMap<_, _> = listing.iter().filter_map(parse).collect();
        let lost = before.objects.iter().find(|&(object, bytes)| {
            leads_on(before.snapshot, *object)
                && bytes.is_some()
                && listed.get(object) != bytes.as_ref()
        });
        if let Some((object, &Some(bytes))) = lost {
            return Some(format!("{}/{} is missing or cut", self.history, object.file_name(bytes)));
        }
        let (foreign, &bytes) = listed.iter().find(|(it, _)| !self.objects.contains_key(it))?;
        let foreign = foreign.file_name(bytes);
        Some(format!("{}/{foreign} was written by another daemon", self.history))
    }

    fn forget_older(&mut self) {
        self.objects.retain(|object, _| object.position.serial >= self.snapshot.position.serial);
    }
}
