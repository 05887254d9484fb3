//! Cuts a replica's records into ranges, each with its digest.

use std::collections::VecDeque;

use anyhow::{Context, Result, ensure};
use kreplica_iprop::Kind;
use kreplica_store::Bound;
use sha2::{Digest as _, Sha256};

use super::{proto, spans};

/// A range costs about 42 bytes on the wire, and one that differs costs all its records. This many
/// keeps a million principals under 1 MB, and a thousand scattered changes under 2% of their dump.
const RANGE_RECORDS: usize = 64;
const RANGE_BYTES: usize = 128 << 10;
const MESSAGE_RANGES: usize = 256;

pub(super) type Digest = [u8; 32];

/// A range, which starts where the one before it ends.
pub(crate) struct Range {
    pub(super) end: Bound,
    pub(super) digest: Digest,
}

/// Takes all the records in order, and has their ranges sent as it goes.
pub(crate) struct Cutter<F> {
    send: F,
    done: VecDeque<Range>,
    unsent: Vec<proto::Range>,
    records: Vec<u8>,
    count: usize,
    /// The last record of the range, once that is full.
    last: Option<Bound>,
}

impl<F: FnMut(proto::Ranges)> Cutter<F> {
    pub fn new(send: F) -> Self {
        Self {
            send,
            done: VecDeque::new(),
            unsent: Vec::new(),
            records: Vec::new(),
            count: 0,
            last: None,
        }
    }

    pub fn add(&mut self, kind: Kind, name: &[u8], body: &[u8]) {
        if let Some(last) = self.last.take() {
            self.cut(Bound::before(kind, name).shortened(&last));
        }
        spans::write_record(&mut self.records, kind, name, body);
        self.count += 1;
        if self.count == RANGE_RECORDS || self.records.len() >= RANGE_BYTES {
            self.last = Some(Bound::before(kind, name));
        }
    }

    pub fn finish(mut self) -> VecDeque<Range> {
        self.cut(Bound::end());
        self.done
    }

    fn cut(&mut self, end: Bound) {
        let digest = digest(&self.records);
        let shared = self.done.back().map_or(0, |last| last.end.shared_with(&end));
        let rest = end.as_bytes()[shared..].into();
        self.unsent.push(proto::Range { shared: shared as u32, rest, digest: digest.into() });
        if self.unsent.len() == MESSAGE_RANGES || end == Bound::end() {
            (self.send)(proto::Ranges { position: None, ranges: std::mem::take(&mut self.unsent) });
        }
        self.done.push_back(Range { end, digest });
        self.records.clear();
        self.count = 0;
    }
}

impl Range {
    /// Reads a peer's range, which starts at `start`.
    pub(super) fn decode(range: proto::Range, start: &Bound) -> Result<Self> {
        let shared = start.as_bytes().get(..range.shared as usize);
        let end = shared.and_then(|shared| Bound::from_bytes([shared, &range.rest].concat()));
        let end = end.context("a range has no proper end")?;
        ensure!(end > *start, "the ranges are out of order");
        Ok(Self { end, digest: range.digest.try_into().ok().context("a range has no digest")? })
    }
}

pub(super) fn digest(records: &[u8]) -> Digest {
    Sha256::digest(records).into()
}
