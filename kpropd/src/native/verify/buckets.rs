//! Both ends of the call `Verify`, the only comparison that a daemon of version 0.1.0 has. Each hashes
//! its records into buckets, and then walks its store again for the records of the buckets that differ.

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail, ensure};
use kreplica_dump::Position;
use kreplica_iprop::{Change, Kind, Name, Replicated, Update};
use kreplica_store::Snapshot;
use sha2::{Digest, Sha256};
use tonic::Streaming;

use super::comparison::{Comparison, changed_after};
use crate::native::dial::Client;
use crate::native::wire::proto::{VerifyPart, VerifyRequest};
use crate::native::wire::{Outbox, PATIENCE, call_failed};
use crate::tasks::Tasks;

const BUCKETS: u32 = 4096;
const PART_BYTES: usize = 512 << 10;
/// A part goes out after so many records even if it is empty, so that the replica keeps waiting.
const PART_RECORDS: u32 = 100_000;

/// The upstream's end. `take` gives the snapshot to compare with, and may block.
pub(crate) async fn answer(
    take: impl FnOnce() -> Result<Snapshot> + Send + 'static,
    tasks: Tasks,
    request: VerifyRequest,
    outbox: Outbox<VerifyPart>,
) -> Result<()> {
    tokio::task::spawn_blocking(move || send(&take()?, &tasks, &request, &outbox)).await?
}

fn send(
    snapshot: &Snapshot,
    tasks: &Tasks,
    request: &VerifyRequest,
    outbox: &Outbox<VerifyPart>,
) -> Result<()> {
    let send = |part| tasks.wait(PATIENCE, outbox.send(Ok(part)))?.ok().context("it has gone");
    let changed = changed_after(snapshot, request.position.unwrap_or_default().into())?;
    let position = snapshot.state().history.head;
    let on_wire = |change| {
        (&Update {
            position,
            change,
            ends_commit: false,
            removes_value: false,
            mit_position: None,
            origin: None,
        })
            .into()
    };
    let names: Vec<_> = changed.iter().collect();
    for names in names.chunks(256) {
        let records = names.iter().map(|&name| on_wire(Change::Delete(name.clone()))).collect();
        send(VerifyPart { records, ..VerifyPart::default() })?;
    }
    send(VerifyPart { head: Some(position.into()), ..VerifyPart::default() })?;

    let wanted: BTreeSet<_> = request.buckets.iter().copied().collect();
    let mut digests = Digests::new();
    let mut part = VerifyPart::default();
    let mut bytes = 0;
    let mut count = 0;
    for_each_except(snapshot, &changed, |kind, name, body| {
        if wanted.is_empty() {
            digests.add(kind, name, body);
        } else if wanted.contains(&bucket(name)) {
            part.records
                .push(on_wire(Change::Put(Replicated::decode(Name::parse(kind, name)?, body)?)));
            bytes += name.len() + body.len();
        }
        count += 1;
        if bytes > PART_BYTES || count == PART_RECORDS {
            bytes = 0;
            count = 0;
            send(std::mem::take(&mut part))?;
        }
        Ok(())
    })?;
    send(VerifyPart { digests: digests.finish(), ..part })
}

/// The replica's end. It blocks.
pub(super) fn compare(
    snapshot: &Snapshot,
    mut client: Client,
    tasks: &Tasks,
) -> Result<Comparison> {
    let from = snapshot.state().history.head;
    let (mut answer, changed, at) = Answer::ask(tasks, &mut client, from, Vec::new())?;
    let mut own = Digests::new();
    for_each_except(snapshot, &changed, |kind, name, body| {
        own.add(kind, name, body);
        Ok(())
    })?;
    ensure!(answer.next_record()?.is_none(), "the upstream sent records that were not asked for");
    let pairs = own.finish().into_iter().zip(answer.part.digests);
    let buckets: BTreeSet<_> = (0..)
        .zip(pairs)
        .filter(|(_, (own, theirs))| own != theirs)
        .map(|(bucket, _)| bucket)
        .collect();
    if buckets.is_empty() {
        return Ok(Comparison::between(from, at));
    }

    let (mut answer, changed, at) =
        Answer::ask(tasks, &mut client, from, buckets.iter().copied().collect())?;
    let mut found = Comparison::between(from, at);
    let mut theirs = answer.next_record()?;
    for_each_except(snapshot, &changed, |kind, name, body| {
        if !buckets.contains(&bucket(name)) {
            return Ok(());
        }
        let name = Name::parse(kind, name)?;
        while let Some(record) = theirs.take_if(|record| *record.name() < name) {
            found.add("is missing here", Change::Put(record));
            theirs = answer.next_record()?;
        }
        let Some(record) = theirs.take_if(|record| *record.name() == name) else {
            found.add("exists only here", Change::Delete(name));
            return Ok(());
        };
        if record.body() != body {
            found.add("differs", Change::Put(record));
        }
        theirs = answer.next_record()?;
        Ok(())
    })?;
    while let Some(record) = theirs {
        found.add("is missing here", Change::Put(record));
        theirs = answer.next_record()?;
    }
    Ok(found)
}

/// The upstream's answer, as it comes in.
struct Answer<'a> {
    tasks: &'a Tasks,
    stream: Streaming<VerifyPart>,
    /// The latest part, with its unread records in reverse.
    part: VerifyPart,
}

impl<'a> Answer<'a> {
    /// Makes the call. Beside the answer, it gives the names that changed after `from`, and the
    /// upstream's position.
    fn ask(
        tasks: &'a Tasks,
        client: &mut Client,
        from: Position,
        buckets: Vec<u32>,
    ) -> Result<(Self, BTreeSet<Name>, Position)> {
        let call = client.verify(VerifyRequest { position: Some(from.into()), buckets });
        let stream = tasks.wait(PATIENCE, call)?.map_err(call_failed)?.into_inner();
        let mut answer = Self { tasks, stream, part: VerifyPart::default() };
        let mut changed = BTreeSet::new();
        loop {
            answer.next_part()?;
            for record in answer.part.records.drain(..) {
                changed.insert(Update::try_from(record)?.change.name().clone());
            }
            if let Some(head) = answer.part.head {
                return Ok((answer, changed, head.into()));
            }
        }
    }

    fn next_part(&mut self) -> Result<()> {
        let part = self.tasks.wait(PATIENCE, self.stream.message())?.map_err(call_failed)?;
        self.part = part.context("the upstream's answer was cut short")?;
        self.part.records.reverse();
        Ok(())
    }

    /// `None` only once the part that ends the answer has come.
    fn next_record(&mut self) -> Result<Option<Replicated>> {
        while self.part.records.is_empty() && self.part.digests.len() != BUCKETS as usize {
            self.next_part()?;
        }
        match self.part.records.pop().map(Update::try_from).transpose()?.map(|update| update.change)
        {
            Some(Change::Put(record)) => Ok(Some(record)),
            Some(Change::Delete(_)) => bail!("the upstream sent a record with no contents"),
            None => Ok(None),
        }
    }
}

fn for_each_except(
    snapshot: &Snapshot,
    left_out: &BTreeSet<Name>,
    mut visit: impl FnMut(Kind, &[u8], &[u8]) -> Result<()>,
) -> Result<()> {
    let left_out: BTreeSet<_> =
        left_out.iter().map(|name| (name.kind(), name.as_bytes())).collect();
    snapshot.for_each_body(|kind, name, body| {
        if left_out.contains(&(kind, name)) { Ok(()) } else { visit(kind, name, body) }
    })
}

fn bucket(name: &[u8]) -> u32 {
    crc32fast::hash(name) % BUCKETS
}

struct Digests(Vec<Sha256>);

impl Digests {
    fn new() -> Self {
        Self(vec![Sha256::new(); BUCKETS as usize])
    }

    fn add(&mut self, kind: Kind, name: &[u8], body: &[u8]) {
        let lengths = [kind as u32, name.len() as u32, body.len() as u32].map(u32::to_le_bytes);
        [lengths.as_flattened(), name, body]
            .iter()
            .for_each(|part| self.0[bucket(name) as usize].update(part));
    }

    fn finish(self) -> Vec<Vec<u8>> {
        self.0.into_iter().map(|digest| digest.finalize().to_vec()).collect()
    }
}
