//! A full resync on the wire: a dump in parts, then a trailer that proves it whole.

use std::fmt;
use std::io::{self, Read, Write};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use bytes::{Buf, Bytes};
use kreplica_dump::{Format, Patterns, Position, Reader};
use kreplica_iprop::Kind;
use kreplica_store::Store;
use kreplica_store::{Author, Backlog, Extent, Guard, LoadOptions, LoadReport, Order, Overwrite};
use tokio::sync::mpsc;
use tonic::Streaming;

use super::proto::{SnapshotPart, Trailer};
use super::service::Outbox;
use super::{PATIENCE, describe};
use crate::daemon::Shared;
use crate::ledger::Resync;
use crate::soundness;

pub(super) async fn send(
    shared: Arc<Shared>,
    name: String,
    position: Position,
    format: Format,
    outbox: Outbox<SnapshotPart>,
) -> Result<()> {
    let _presence = shared.health.presence(&name);
    // The writing thread has a channel of its own, so that it ends when this future is dropped.
    let ((parts, mut written), writer) = (mpsc::channel(1), shared.clone());
    let writing = tokio::task::spawn_blocking(move || {
        let snapshot = writer.store.snapshot()?;
        let output = Outgoing { shared: &writer, parts, sum: Sum::default() };
        let (mut output, _) =
            snapshot.write_dump(output, format, &Patterns::default(), Order::Ascending)?;
        let trailer =
            output.sum.trailer(snapshot.count(Kind::Principal)?, snapshot.count(Kind::Policy)?);
        output.send(SnapshotPart { text: Bytes::new(), trailer: Some(trailer) })?;
        anyhow::Ok(match snapshot.updates_after(position, 0)? {
            Backlog::Resync(reason) => reason.to_string(),
            Backlog::Updates(_) => "the replica asked for one".into(),
        })
    });
    let forward = async {
        while let Some(part) = written.recv().await {
            // A replica that stalls must not pin the snapshot, which would make the file grow.
            let sent = tokio::time::timeout(PATIENCE, outbox.send(Ok(part))).await;
            ensure!(matches!(sent, Ok(Ok(()))), "it stopped reading the snapshot");
        }
        Ok(())
    };
    forward.await?;
    let reason = writing.await??;
    tracing::info!("sent {name} a full resync in the {format} format");
    shared.ledger.replica(&name, |replica| Resync::add_to(&mut replica.resyncs, reason, format));
    Ok(())
}

/// Loads a snapshot, and commits it only if all of it came.
pub(super) fn receive(
    shared: &Shared,
    stream: Streaming<SnapshotPart>,
) -> Result<(Format, LoadReport)> {
    let mut input =
        Incoming { shared, stream, text: Bytes::new(), sum: Sum::default(), trailer: None };
    input.next_part().context("the transfer was cut")?;
    soundness::resync(shared, |store| load(store, input))
}

fn load(store: &Store, mut input: Incoming<'_>) -> Result<(Format, LoadReport)> {
    let mut reader = Reader::new(&mut input, "the snapshot")?;
    let header = reader.header();
    ensure!(
        header.format.is_iprop() && header.position != Position::default(),
        "the snapshot has no position"
    );

    let mut transaction = store.begin(Author::Upstream)?;
    transaction.adopt_position(header.position);
    transaction.count_full_resync(header.format);
    let report = transaction.load(
        &mut reader,
        LoadOptions { extent: Extent::Full(Guard::None), overwrite: Overwrite::NOTHING },
    )?;
    drop(reader);
    let loaded =
        input.sum.trailer(transaction.count(Kind::Principal)?, transaction.count(Kind::Policy)?);
    ensure!(input.trailer == Some(loaded), "the snapshot does not match its trailer");
    transaction.commit()?;
    Ok((header.format, report))
}

#[derive(Default)]
struct Sum {
    bytes: u64,
    crc: crc32fast::Hasher,
}

impl Sum {
    fn add(&mut self, text: &[u8]) {
        self.bytes += text.len() as u64;
        self.crc.update(text);
    }

    fn trailer(&self, principals: u64, policies: u64) -> Trailer {
        Trailer { bytes: self.bytes, crc32: self.crc.clone().finalize(), principals, policies }
    }
}

struct Outgoing<'a> {
    shared: &'a Shared,
    parts: mpsc::Sender<SnapshotPart>,
    sum: Sum,
}

impl Outgoing<'_> {
    fn send(&mut self, part: SnapshotPart) -> Result<()> {
        self.sum.add(&part.text);
        self.shared.wait(2 * PATIENCE, self.parts.send(part))?.ok().context("the replica has gone")
    }
}

impl Write for Outgoing<'_> {
    fn write(&mut self, text: &[u8]) -> io::Result<usize> {
        let text = &text[..text.len().min(1 << 20)];
        self.send(SnapshotPart { text: Bytes::copy_from_slice(text), trailer: None })
            .map_err(io::Error::other)?;
        Ok(text.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Incoming<'a> {
    shared: &'a Shared,
    stream: Streaming<SnapshotPart>,
    text: Bytes,
    sum: Sum,
    trailer: Option<Trailer>,
}

impl Incoming<'_> {
    fn next_part(&mut self) -> Result<()> {
        let Some(part) = self.shared.wait(PATIENCE, self.stream.message())?.map_err(describe)?
        else {
            bail!("it ended before its trailer");
        };
        self.sum.add(&part.text);
        (self.text, self.trailer) = (part.text, part.trailer);
        Ok(())
    }
}

impl Read for Incoming<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.text.is_empty() && self.trailer.is_none() {
            self.next_part()
                .map_err(|error| io::Error::other(format!("the transfer was cut: {error}")))?;
        }
        let count = buffer.len().min(self.text.len());
        self.text.copy_to_slice(&mut buffer[..count]);
        Ok(count)
    }
}

impl fmt::Debug for SnapshotPart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SnapshotPart({} bytes, {:?})", self.text.len(), self.trailer)
    }
}
