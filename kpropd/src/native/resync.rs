//! Both ends of the calls that move what differs: `Resync`, `Leap` and `Compare`.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use kreplica_dump::{Format, Position};
use kreplica_iprop::Name;
use kreplica_store::{Bound, LoadReport, Snapshot, Store};
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Code, Response, Status, Streaming};

use super::dial::Client;
use super::difference::proto::{LeapRequest, Part, Ranges};
use super::difference::{self, Answer, Sent, Spool};
use super::following::Call;
use super::snapshot::{self, Dump};
use super::wire::{Outbox, PATIENCE, call_failed};
use crate::folder::Folder;
use crate::soundness::Soundness;
use crate::tasks::Tasks;

/// How many changed names one part of a comparison has.
const PART_NAMES: usize = 256;

type SendRanges = Box<dyn FnMut(Ranges)>;
type Receive<'a> = Box<dyn FnMut() -> Result<Part> + Send + 'a>;

/// The upstream's end of a call. Its methods block.
pub(super) struct Sender<'a> {
    pub tasks: &'a Tasks,
    pub outbox: &'a Outbox<Part>,
}

/// The replica's end. Its methods block, and give `None` if the upstream lacks the call or declines it.
pub(crate) struct Caller<'a> {
    pub client: &'a mut Client,
    pub tasks: &'a Tasks,
}

/// Why a replica asks for a leap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Need {
    /// The upstream's log does not reach its position.
    Behind,
    /// The same, although it has only just taken a resync or a leap.
    Outrun,
}

impl Sender<'_> {
    /// The first of the replica's messages, which has its position.
    pub fn position(&self, ranges: &mut Streaming<Ranges>) -> Result<Position> {
        Ok(self.receive(ranges)?.position.unwrap_or_default().into())
    }

    pub fn differences(&self, snapshot: &Snapshot, mut ranges: Streaming<Ranges>) -> Result<Sent> {
        let receive = || Ok(self.receive(&mut ranges)?.ranges);
        difference::send_differences(snapshot, receive, |part| self.send(part))
    }

    pub fn records(&self, snapshot: &Snapshot, names: &BTreeSet<Name>) -> Result<Sent> {
        difference::send_changed(snapshot, names, |part| self.send(part))
    }

    pub fn names(&self, names: &BTreeSet<Name>) -> Result<()> {
        let bound = |name: &Name| Bound::around(name).start.as_bytes().to_vec();
        let bounds: Vec<_> = names.iter().map(bound).collect();
        let part = |names: &[Vec<u8>]| Part { changed: names.into(), ..Part::default() };
        bounds.chunks(PART_NAMES).try_for_each(|names| self.send(part(names)))
    }

    fn receive(&self, ranges: &mut Streaming<Ranges>) -> Result<Ranges> {
        let message = self.tasks.wait(PATIENCE, ranges.message())?.map_err(call_failed)?;
        message.context("it did not send all its ranges")
    }

    /// A replica that stalls must not pin the snapshot, which would make the file grow.
    fn send(&self, part: Part) -> Result<()> {
        let sent = self.tasks.wait(PATIENCE, self.outbox.send(Ok(part)));
        sent.ok().and_then(Result::ok).context("it stopped reading the snapshot")
    }
}

impl<'a> Caller<'a> {
    /// Makes the store equal to the upstream's, in one commit. `begun` is called once the upstream
    /// has taken the call. Beside the report, it gives the format that the records came in.
    pub fn resync(
        &mut self,
        call: Call,
        store: &Store,
        soundness: &Soundness,
        begun: impl Fn(),
    ) -> Result<Option<(Format, LoadReport)>> {
        let mut attempt = || {
            if call != Call::Plain
                && let Some(report) = self.resync_by_difference(store, soundness, &begun)?
            {
                return Ok(Some((Format::Ipropx, report)));
            }
            let dump = match call {
                Call::DifferenceOnly => return Ok(None),
                Call::Extended => Dump::Extended,
                Call::Plain => Dump::Plain,
            };
            let position = store.state()?.history.head;
            let Some(parts) = snapshot::ask(self.client, self.tasks, position, dump)? else {
                return Ok(None);
            };
            begun();
            snapshot::receive(parts, soundness, self.tasks).map(Some)
        };
        attempt().context("the full resync failed, and changed nothing")
    }

    fn resync_by_difference(
        &mut self,
        store: &Store,
        soundness: &Soundness,
        begun: impl FnOnce(),
    ) -> Result<Option<LoadReport>> {
        let (send, ranges) = outgoing(store.state()?.history.head);
        let Some(receive) = incoming(self.tasks, self.client.resync(ranges))? else {
            return Ok(None);
        };
        begun();
        let path = spool_path(store.database_name());
        let answer = begin_transfer(receive)?;
        let mut spool = Spool::open(&path, &store.state()?);
        let report = soundness.resync(|store| {
            let keep_going = || self.tasks.ensure_running();
            let (transaction, report) =
                difference::apply_resync(store, answer, send, &mut spool, keep_going)?;
            keep_going()?;
            transaction.commit()?;
            Ok(report)
        });
        // What the store has refused once must not be offered to it at every attempt.
        let may_resume = |error: &anyhow::Error| !error.is::<kreplica_store::Error>();
        if !report.as_ref().is_err_and(may_resume) {
            Spool::remove(&path);
        }
        report.map(Some)
    }

    /// Takes the records that the upstream's history says have changed, in one commit. `begun`
    /// is called once the upstream has agreed.
    pub fn leap(
        &mut self,
        store: &Store,
        need: Need,
        begun: impl FnOnce(),
    ) -> Result<Option<LoadReport>> {
        let from = store.state()?.history.head;
        let request = LeapRequest { position: Some(from.into()), is_outrun: need == Need::Outrun };
        let Some(receive) = incoming(self.tasks, self.client.leap(request))? else {
            return Ok(None);
        };
        begun();
        let (transaction, report) = difference::apply_leap(store, begin_transfer(receive)?, from)?;
        self.tasks.ensure_running()?;
        transaction.commit()?;
        Ok(Some(report))
    }

    /// Begins a comparison, and gives the function that sends the ranges beside the answer.
    pub(super) fn compare(
        &mut self,
        from: Position,
    ) -> Result<Option<(SendRanges, Answer<Receive<'a>>)>> {
        let (send, ranges) = outgoing(from);
        let receive = incoming(self.tasks, self.client.compare(ranges))?;
        receive.map(|receive| Ok((send, Answer::begin(receive)?))).transpose()
    }
}

/// Removes what a resync that was cut has left, once the store no longer needs one.
pub(crate) fn forget_cut_resync(store: &Store) {
    if let Ok(state) = store.state() {
        Spool::remove_if_useless(&spool_path(store.database_name()), &state);
    }
}

fn spool_path(database_name: &Path) -> PathBuf {
    Folder::of(database_name).spool_path()
}

/// The queue has no limit, because the replica reads no answer until it has sent every range. It
/// holds about 100 bytes for every 64 records.
fn outgoing(position: Position) -> (SendRanges, UnboundedReceiverStream<Ranges>) {
    let (sender, queue) = mpsc::unbounded_channel();
    // If the call has ended, its answer says why.
    let send = move |ranges| drop(sender.send(ranges));
    send(Ranges { position: Some(position.into()), ranges: Vec::new() });
    (Box::new(send), queue.into())
}

fn incoming<'a, C: Future<Output = Result<Response<Streaming<Part>>, Status>>>(
    tasks: &'a Tasks,
    call: C,
) -> Result<Option<Receive<'a>>> {
    let mut parts = match tasks.wait(PATIENCE, call)? {
        Err(status) if matches!(status.code(), Code::Unimplemented | Code::OutOfRange) => {
            return Ok(None);
        }
        answer => answer.map_err(call_failed)?.into_inner(),
    };
    Ok(Some(Box::new(move || {
        let part = tasks.wait(PATIENCE, parts.message())?.map_err(call_failed)?;
        part.context("it ended before its proof")
    })))
}

fn begin_transfer(mut receive: Receive<'_>) -> Result<Answer<Receive<'_>>> {
    Answer::begin(Box::new(move || receive().context("the transfer was cut")))
}
