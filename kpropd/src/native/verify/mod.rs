//! Proves that a replica's data equals its upstream's, while writes go on.
//!
//! The replica holds a snapshot and sends its position. The upstream takes a snapshot of its own,
//! and names the records that it has changed since. Updates replace those whole, so the two are
//! equal at the upstream's position exactly if all the other records are. Those are
//! compared range by range, as in a resync.
//!
//! A daemon of version 0.1.0 compares by `buckets` instead.

mod buckets;
mod comparison;

use anyhow::Result;
use kreplica_iprop::{Change, Name};
use kreplica_store::{Bound, Snapshot, Store};

pub(super) use self::buckets::answer;
pub(crate) use self::comparison::Comparison;
pub(super) use self::comparison::changed_after;
use super::dial::Dialer;
use super::difference::Cutter;
use super::resync::Caller;
use crate::tasks::Tasks;

/// Compares this store with its upstream. It blocks.
pub(crate) fn compare(store: &Store, dialer: &Dialer, tasks: &Tasks) -> Result<Comparison> {
    let mut client = dialer.connect_blocking(tasks)?;
    let snapshot = store.snapshot()?;
    match compare_ranges(&snapshot, Caller { client: &mut client, tasks })? {
        Some(found) => Ok(found),
        None => buckets::compare(&snapshot, client, tasks),
    }
}

fn compare_ranges(snapshot: &Snapshot, mut caller: Caller<'_>) -> Result<Option<Comparison>> {
    let from = snapshot.state().history.head;
    let Some((send, mut answer)) = caller.compare(from)? else { return Ok(None) };
    let mut cutter = Cutter::new(send);
    snapshot.for_each_body(|kind, name, body| {
        cutter.add(kind, name, body);
        anyhow::Ok(())
    })?;
    let changed = std::mem::take(&mut answer.changed);
    let mut found = Comparison::between(from, answer.head);
    let mut add = |how, mend: Change| {
        if !changed.contains(&Bound::around(mend.name()).start) {
            found.add(how, mend);
        }
    };
    answer.compare(cutter.finish(), |range, records| {
        let mut theirs = records.into_iter().peekable();
        snapshot.for_each_body_in(range, |kind, name, body| {
            let name = Name::parse(kind, name)?;
            while let Some(record) = theirs.next_if(|record| *record.name() < name) {
                add("is missing here", Change::Put(record));
            }
            match theirs.next_if(|record| *record.name() == name) {
                None => add("exists only here", Change::Delete(name)),
                Some(record) if record.body() != body => add("differs", Change::Put(record)),
                Some(_) => {}
            }
            anyhow::Ok(())
        })?;
        theirs.for_each(|record| add("is missing here", Change::Put(record)));
        Ok(())
    })?;
    Ok(Some(found))
}
