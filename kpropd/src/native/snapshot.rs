//! A resync as a whole dump in parts, then a trailer that proves it whole. It is for daemons that
//! lack the resync by difference, and for `--no-resync-ext`.

use std::fmt;
use std::io::{self, Read, Write};

use anyhow::{Context, Result, bail, ensure};
use bytes::{Buf, Bytes};
use kreplica_dump::{Format, Patterns, Position, Reader};
use kreplica_iprop::Kind;
use kreplica_store::{Author, Backlog, Extent, Guard, LoadOptions, LoadReport, Order, Overwrite};
use kreplica_store::{Snapshot, Store};
use tokio::sync::mpsc;
use tonic::{Code, Streaming};

use super::dial::Client;
use super::wire::proto::{ResyncRequest, SnapshotPart, Trailer};
use super::wire::{Outbox, PATIENCE, call_failed};
use crate::ledger::ResyncCause;
use crate::soundness::Soundness;
use crate::tasks::Tasks;

const HIGHEST_IPROPX_VERSION: u32 = 1;

/// Which dump is asked for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Dump {
    /// `FullResyncExt`, with whole policies.
    Extended,
    /// `FullResync`, whose policies lack their lockout fields.
    Plain,
}

/// Sends the snapshot that `take` gives to a replica that is at `position`, and gives why it needed
/// that. `take` may block.
pub(super) async fn send(
    take: impl FnOnce() -> Result<Snapshot> + Send + 'static,
    tasks: Tasks,
    position: Position,
    format: Format,
    outbox: Outbox<SnapshotPart>,
) -> Result<ResyncCause> {
    // The writing thread has a channel of its own, so that it ends when this future is dropped.
    let (parts, mut written) = mpsc::channel(1);
    let writing = tokio::task::spawn_blocking(move || {
        let snapshot = take()?;
        let output = Outgoing { tasks: &tasks, parts, sum: Sum::default() };
        let (mut output, _) =
            snapshot.write_dump(output, format, &Patterns::default(), Order::Ascending)?;
        let trailer =
            output.sum.trailer(snapshot.count(Kind::Principal)?, snapshot.count(Kind::Policy)?);
        output.send(SnapshotPart { text: Bytes::new(), trailer: Some(trailer) })?;
        cause(&snapshot, position)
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
    writing.await?
}

/// Why a replica at `position` needs a resync, as far as its upstream can tell.
pub(super) fn cause(snapshot: &Snapshot, position: Position) -> Result<ResyncCause> {
    Ok(match snapshot.updates_after(position, 0)? {
        Backlog::Resync(reason) => ResyncCause::Log(reason),
        Backlog::Updates(_) => ResyncCause::Requested,
    })
}

/// Asks for a snapshot, for a store that is at `position`. `None` if the upstream lacks the extended
/// call. It blocks.
pub(super) fn ask(
    client: &mut Client,
    tasks: &Tasks,
    position: Position,
    dump: Dump,
) -> Result<Option<Streaming<SnapshotPart>>> {
    let position = Some(position.into());
    let request = ResyncRequest { highest_version: HIGHEST_IPROPX_VERSION, position };
    let answer = match dump {
        Dump::Plain => tasks.wait(PATIENCE, client.full_resync(request))?,
        Dump::Extended => tasks.wait(PATIENCE, client.full_resync_ext(request))?,
    };
    match answer {
        Err(status) if status.code() == Code::Unimplemented && dump == Dump::Extended => Ok(None),
        answer => Ok(Some(answer.map_err(call_failed)?.into_inner())),
    }
}

/// Loads a snapshot, and commits it only if all of it came.
pub(super) fn receive(
    stream: Streaming<SnapshotPart>,
    soundness: &Soundness,
    tasks: &Tasks,
) -> Result<(Format, LoadReport)> {
    let mut input =
        Incoming { tasks, stream, text: Bytes::new(), sum: Sum::default(), trailer: None };
    input.next_part().context("the transfer was cut")?;
    soundness.resync(|store| load(store, input))
}

fn load(store: &Store, mut input: Incoming<'_>) -> Result<(Format, LoadReport)> {
    let mut reader =
        Reader::new(&mut input, "the snapshot").map_err(kreplica_store::Error::from)?;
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
    input.tasks.ensure_running()?;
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
    tasks: &'a Tasks,
    parts: mpsc::Sender<SnapshotPart>,
    sum: Sum,
}

impl Outgoing<'_> {
    fn send(&mut self, part: SnapshotPart) -> Result<()> {
        self.sum.add(&part.text);
        self.tasks.wait(2 * PATIENCE, self.parts.send(part))?.ok().context("the replica has gone")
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
    tasks: &'a Tasks,
    stream: Streaming<SnapshotPart>,
    text: Bytes,
    sum: Sum,
    trailer: Option<Trailer>,
}

impl Incoming<'_> {
    fn next_part(&mut self) -> Result<()> {
        let Some(part) = self.tasks.wait(PATIENCE, self.stream.message())?.map_err(call_failed)?
        else {
            bail!("it ended before its trailer");
        };
        self.sum.add(&part.text);
        self.text = part.text;
        self.trailer = part.trailer;
        Ok(())
    }
}

impl Read for Incoming<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.text.is_empty() && self.trailer.is_none() {
            self.next_part()
                .map_err(|error| io::Error::other(format!("the transfer was cut: {error:#}")))?;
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
