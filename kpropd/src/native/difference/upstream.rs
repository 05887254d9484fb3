//! The upstream's end. It is given functions to receive and send with, and knows no network.

use std::collections::BTreeSet;

use anyhow::Result;
use kreplica_iprop::{Kind, Name};
use kreplica_store::{Bound, Snapshot};
use sha2::{Digest as _, Sha256};

use super::proto::{self, Part, Proof};
use super::ranges::{Range, digest};
use super::spans::{FULL_BYTES, Packer, write_record};

/// A part goes out after so many ranges even if it is empty, so that the replica keeps waiting.
const PART_RANGES: u32 = 2048;

/// What an answer came to.
#[derive(Clone, Copy, Default)]
pub(crate) struct Sent {
    pub records: u64,
    pub bytes: u64,
}

/// Answers the ranges that `receive` brings, a few at a time.
pub(crate) fn send_differences(
    snapshot: &Snapshot,
    receive: impl FnMut() -> Result<Vec<proto::Range>>,
    send: impl FnMut(Part) -> Result<()>,
) -> Result<Sent> {
    let output = Output::begin(snapshot, send)?;
    let mut input = Input { receive, waiting: Vec::new().into_iter() };
    let theirs = input.next(&Bound::default())?;
    let mut walk = Walk { input, output, theirs, span: OpenSpan::default(), is_split: false };
    snapshot.for_each_body(|kind, name, body| walk.add(kind, name, body))?;
    while walk.theirs.end != Bound::end() {
        walk.next_range()?;
    }
    walk.end_range()?;
    walk.output.finish(snapshot)
}

/// Sends the snapshot's records of these names, and the absence of those that it lacks.
pub(crate) fn send_changed(
    snapshot: &Snapshot,
    names: &BTreeSet<Name>,
    send: impl FnMut(Part) -> Result<()>,
) -> Result<Sent> {
    let mut output = Output::begin(snapshot, send)?;
    for name in names {
        let range = Bound::around(name);
        let mut span = OpenSpan { start: range.start.clone(), ..OpenSpan::default() };
        snapshot.for_each_body_in(&range, |kind, name, body| {
            span.add(kind, name, body);
            anyhow::Ok(())
        })?;
        output.add_span(&mut span, range.end)?;
    }
    output.finish(snapshot)
}

/// The replica's ranges.
struct Input<R> {
    receive: R,
    waiting: std::vec::IntoIter<proto::Range>,
}

/// The upstream's records since the last span or equal range.
#[derive(Default)]
struct OpenSpan {
    start: Bound,
    records: Vec<u8>,
    count: u64,
}

struct Walk<R, S> {
    input: Input<R>,
    output: Output<S>,
    /// The range that the walk is in.
    theirs: Range,
    span: OpenSpan,
    /// Whether that range was too large to hold, and so is sent in pieces without being compared.
    is_split: bool,
}

struct Output<S> {
    send: S,
    packer: Packer,
    proof: Sha256,
    ranges_since_part: u32,
    sent: Sent,
}

impl<R: FnMut() -> Result<Vec<proto::Range>>> Input<R> {
    fn next(&mut self, start: &Bound) -> Result<Range> {
        loop {
            match self.waiting.next() {
                Some(range) => return Range::decode(range, start),
                None => self.waiting = (self.receive)()?.into_iter(),
            }
        }
    }
}

impl OpenSpan {
    fn add(&mut self, kind: Kind, name: &[u8], body: &[u8]) {
        write_record(&mut self.records, kind, name, body);
        self.count += 1;
    }

    fn restart_at(&mut self, start: Bound) {
        self.start = start;
        self.records.clear();
        self.count = 0;
    }
}

impl<R: FnMut() -> Result<Vec<proto::Range>>, S: FnMut(Part) -> Result<()>> Walk<R, S> {
    fn add(&mut self, kind: Kind, name: &[u8], body: &[u8]) -> Result<()> {
        while !self.theirs.end.is_after(kind, name) {
            self.next_range()?;
        }
        if self.span.records.len() >= FULL_BYTES {
            self.is_split = true;
            self.output.add_span(&mut self.span, Bound::before(kind, name))?;
        }
        self.span.add(kind, name, body);
        Ok(())
    }

    fn next_range(&mut self) -> Result<()> {
        self.end_range()?;
        self.theirs = self.input.next(&self.theirs.end)?;
        Ok(())
    }

    fn end_range(&mut self) -> Result<()> {
        let end = self.theirs.end.clone();
        if std::mem::take(&mut self.is_split) || digest(&self.span.records) != self.theirs.digest {
            return self.output.add_span(&mut self.span, end);
        }
        self.span.restart_at(end);
        self.output.proof.update(self.theirs.digest);
        self.output.pass_range()
    }
}

impl<S: FnMut(Part) -> Result<()>> Output<S> {
    fn begin(snapshot: &Snapshot, mut send: S) -> Result<Self> {
        send(Part { head: Some(snapshot.state().history.head.into()), ..Part::default() })?;
        let packer = Packer::new()?;
        Ok(Self { send, packer, proof: Sha256::new(), ranges_since_part: 0, sent: Sent::default() })
    }

    fn add_span(&mut self, span: &mut OpenSpan, end: Bound) -> Result<()> {
        self.proof.update(digest(&span.records));
        self.sent.records += span.count;
        self.packer.add(&span.start..&end, span.records.clone())?;
        span.restart_at(end);
        self.pass_range()
    }

    fn pass_range(&mut self) -> Result<()> {
        self.ranges_since_part += 1;
        if self.packer.is_full() || self.ranges_since_part == PART_RANGES {
            self.send_part(None)?;
        }
        Ok(())
    }

    fn send_part(&mut self, proof: Option<Proof>) -> Result<()> {
        let packed = self.packer.take()?;
        self.ranges_since_part = 0;
        self.sent.bytes += packed.len() as u64;
        (self.send)(Part { packed, proof, ..Part::default() })
    }

    fn finish(mut self, snapshot: &Snapshot) -> Result<Sent> {
        let proof = Proof {
            digest: self.proof.finalize_reset().to_vec(),
            principals: snapshot.count(Kind::Principal)?,
            policies: snapshot.count(Kind::Policy)?,
        };
        self.send_part(Some(proof))?;
        Ok(self.sent)
    }
}
