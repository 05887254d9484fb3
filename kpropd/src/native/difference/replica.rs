//! The replica's end. It is given functions to receive and send with, and knows no network.

use std::collections::{BTreeSet, VecDeque};
use std::sync::mpsc;

use anyhow::{Context, Result, ensure};
use kreplica_dump::{Format, Position};
use kreplica_iprop::{Kind, Replicated};
use kreplica_store::{Bound, LoadReport, Store, Transaction};
use sha2::{Digest as _, Sha256};

use super::proto::{Part, Proof, Ranges};
use super::ranges::{Cutter, Digest, Range, digest};
use super::spans::{Span, Unpacker, write_record};
use super::spool::Spool;

/// The upstream sends no more names than fit in 16 MiB.
const MAX_CHANGED_BYTES: usize = 32 << 20;
/// How many parts are unpacked ahead of the one that is being applied.
const PARTS_AHEAD: usize = 2;

/// The upstream's answer, as it comes in.
pub(crate) struct Answer<R> {
    receive: R,
    /// The position of the upstream's snapshot.
    pub head: Position,
    /// In a comparison, the bounds just before the records that were changed after our position.
    pub changed: BTreeSet<Bound>,
}

/// Works the upstream's proof out from this end's digests.
struct Prover {
    /// This store's ranges that the answer has not yet passed.
    ranges: VecDeque<Range>,
    reached: Bound,
    hash: Sha256,
}

impl<R: FnMut() -> Result<Part> + Send> Answer<R> {
    /// Reads as far as the upstream's position.
    pub fn begin(mut receive: R) -> Result<Self> {
        let mut changed = BTreeSet::new();
        let mut bytes = 0;
        loop {
            let part = receive()?;
            for name in part.changed {
                bytes += name.len() + size_of::<Bound>();
                ensure!(bytes <= MAX_CHANGED_BYTES, "the upstream names too many changes");
                changed.insert(Bound::from_bytes(name).context("the upstream sent a bad name")?);
            }
            if let Some(head) = part.head.map(Position::from) {
                ensure!(head != Position::default(), "the snapshot has no position");
                return Ok(Self { receive, head, changed });
            }
        }
    }

    /// Lends each span to `visit`, and proves that the spans and `ranges` make up the snapshot.
    pub fn compare(
        self,
        ranges: VecDeque<Range>,
        mut visit: impl FnMut(&std::ops::Range<Bound>, Vec<Replicated>) -> Result<()>,
    ) -> Result<()> {
        let mut bytes = Vec::new();
        let take = |span: Span| {
            bytes.clear();
            for record in &span.records {
                let name = record.name();
                write_record(&mut bytes, name.kind(), name.as_bytes(), record.body());
            }
            visit(&span.range, span.records).map(|()| digest(&bytes))
        };
        self.for_each_span(ranges, |_| {}, take).map(drop)
    }

    /// `take` gives the digest that this end has for each span. A second thread receives and unpacks.
    fn for_each_span(
        mut self,
        ranges: VecDeque<Range>,
        mut keep: impl FnMut(&[u8]) + Send,
        mut take: impl FnMut(Span) -> Result<Digest>,
    ) -> Result<Proof> {
        let mut prover = Prover { ranges, reached: Bound::default(), hash: Sha256::new() };
        let proof = std::thread::scope(|scope| {
            let (unpacked, parts) = mpsc::sync_channel(PARTS_AHEAD);
            let receiver = scope.spawn(move || {
                let mut unpacker = Unpacker::new()?;
                loop {
                    let part = (self.receive)()?;
                    if !part.packed.is_empty() {
                        let spans = unpacker.unpack(&part.packed);
                        let spans = spans.context("the upstream sent a bad part")?;
                        keep(&part.packed);
                        unpacked.send(spans).ok().context("the spans are no longer wanted")?;
                    }
                    if let Some(proof) = part.proof {
                        return anyhow::Ok(proof);
                    }
                }
            });
            for span in parts.into_iter().flatten() {
                let range = span.range.clone();
                prover.add(range, take(span)?)?;
            }
            receiver.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })?;
        ensure!(prover.finish() == proof.digest, Disproved);
        Ok(proof)
    }
}

impl Prover {
    fn add(&mut self, span: std::ops::Range<Bound>, digest: Digest) -> Result<()> {
        ensure!(span.start >= self.reached, "the upstream's spans are out of order");
        while let Some(equal) = self.ranges.pop_front_if(|range| range.end <= span.start) {
            self.hash.update(equal.digest);
        }
        self.hash.update(digest);
        self.ranges.pop_front_if(|range| range.end == span.end);
        self.reached = span.end;
        Ok(())
    }

    fn finish(mut self) -> Vec<u8> {
        self.ranges.iter().for_each(|equal| self.hash.update(equal.digest));
        self.hash.finalize().to_vec()
    }
}

#[derive(Debug)]
struct Disproved;

impl std::fmt::Display for Disproved {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("the result does not match the upstream's digest")
    }
}

/// Gives a transaction, not yet committed, that is proven to make the store equal to the snapshot.
pub(crate) fn apply_resync<'s>(
    store: &'s Store,
    answer: Answer<impl FnMut() -> Result<Part> + Send>,
    mut send: impl FnMut(Ranges),
    spool: &mut Spool,
    keep_going: impl Fn() -> Result<()>,
) -> Result<(Transaction<'s>, LoadReport)> {
    let mut transaction = store.begin_resync(answer.head)?;
    transaction.count_full_resync(Format::Ipropx);
    transaction.write_behind()?;
    let mut report = LoadReport::default();
    let is_resuming = !spool.is_empty();
    if is_resuming {
        transaction.prove_each_body(|_, _, _| anyhow::Ok(()))?;
        let mut unpacker = Unpacker::new()?;
        spool.replay(|packed| {
            keep_going()?;
            // An empty message keeps the upstream from timing out during the replay.
            send(Ranges::default());
            let Ok(spans) = unpacker.unpack(packed) else { return anyhow::Ok(false) };
            for span in spans {
                // A replay deletes nothing: a record that is back by now would lose its counters.
                transaction.put_all(&span.records, &mut report)?;
            }
            Ok(true)
        })?;
        tracing::info!(
            "going on from a transfer that was cut, which had brought {} records",
            report.added + report.changed
        );
    }
    let mut cutter = Cutter::new(send);
    let cut = |kind, name: &[u8], body: &[u8]| {
        cutter.add(kind, name, body);
        anyhow::Ok(())
    };
    match is_resuming {
        true => transaction.for_each_body_in(&(Bound::default()..Bound::end()), cut)?,
        false => transaction.prove_each_body(cut)?,
    }
    let applied = apply(&mut transaction, answer, cutter.finish(), |part| spool.add(part), report);
    // Whatever is wrong must not come back with the next attempt.
    let report = applied.inspect_err(|error| {
        if error.is::<Disproved>() {
            spool.discard();
        }
    })?;
    Ok((transaction, report))
}

/// Gives a transaction, not yet committed, that has the records which a leap brings.
pub(crate) fn apply_leap<'s>(
    store: &'s Store,
    answer: Answer<impl FnMut() -> Result<Part> + Send>,
    from: Position,
) -> Result<(Transaction<'s>, LoadReport)> {
    let mut transaction = store.begin_resync(answer.head)?;
    ensure!(transaction.state().history.head == from, "this store's log was reset");
    let report = apply(&mut transaction, answer, VecDeque::new(), |_| {}, LoadReport::default())?;
    Ok((transaction, report))
}

/// Each span's digest is taken from the store, after it has been written.
fn apply(
    transaction: &mut Transaction<'_>,
    answer: Answer<impl FnMut() -> Result<Part> + Send>,
    ranges: VecDeque<Range>,
    keep: impl FnMut(&[u8]) + Send,
    mut report: LoadReport,
) -> Result<LoadReport> {
    let mut stored = Vec::new();
    let proof = answer.for_each_span(ranges, keep, |span| {
        transaction.replace_range(&span.range, &span.records, &mut report)?;
        stored.clear();
        transaction.for_each_body_in(&span.range, |kind, name, body| {
            write_record(&mut stored, kind, name, body);
            anyhow::Ok(())
        })?;
        Ok(digest(&stored))
    })?;
    let principals = transaction.count(Kind::Principal)?;
    let policies = transaction.count(Kind::Policy)?;
    ensure!((principals, policies) == (proof.principals, proof.policies), Disproved);
    report.unchanged = (principals + policies).saturating_sub(report.added + report.changed);
    Ok(report)
}
