//! The records of a range on the wire: how they are written, compressed and checked.

use std::ops::Range;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use kreplica_dump::MAX_RECORD_BYTES;
use kreplica_iprop::{Kind, Name, Replicated};
use kreplica_store::Bound;
use prost::Message;
use zstd::bulk::{Compressor, Decompressor};

use super::proto;

/// A span ends with the record that takes it past this, and so does a part.
pub(super) const FULL_BYTES: usize = 512 << 10;
/// What one part may hold once it is decompressed: a part that was nearly full, then a span that was
/// nearly full, and the largest record.
const MAX_PART_BYTES: usize = MAX_RECORD_BYTES + (2 << 20);
/// Keys are noise, so higher levels gain little.
const LEVEL: i32 = 1;
const HEADER_BYTES: usize = 12;

/// A span whose records are sound, in order, and within its range.
pub(crate) struct Span {
    pub range: Range<Bound>,
    pub records: Vec<Replicated>,
}

/// Gathers spans into compressed parts.
pub(super) struct Packer {
    compressor: Compressor<'static>,
    plain: Vec<u8>,
}

/// Reads compressed parts.
pub(super) struct Unpacker {
    decompressor: Decompressor<'static>,
}

pub(super) fn write_record(records: &mut Vec<u8>, kind: Kind, name: &[u8], body: &[u8]) {
    let header = [kind as u32, name.len() as u32, body.len() as u32].map(u32::to_le_bytes);
    for piece in [header.as_flattened(), name, body] {
        records.extend_from_slice(piece);
    }
}

impl Packer {
    pub fn new() -> Result<Self> {
        let mut compressor = Compressor::new(LEVEL)?;
        compressor.include_checksum(true)?;
        Ok(Self { compressor, plain: Vec::new() })
    }

    pub fn add(&mut self, range: Range<&Bound>, records: Vec<u8>) -> Result<()> {
        let [start, end] = [range.start, range.end].map(|it| Bytes::copy_from_slice(it.as_bytes()));
        let span = proto::Span { start, end, records: records.into() };
        // Messages that follow each other are read as one, with their lists joined.
        Ok(proto::Spans { spans: vec![span] }.encode(&mut self.plain)?)
    }

    pub fn is_full(&self) -> bool {
        self.plain.len() >= FULL_BYTES
    }

    /// The spans that were added since the last call. It is empty if there are none.
    pub fn take(&mut self) -> Result<Bytes> {
        if self.plain.is_empty() {
            return Ok(Bytes::new());
        }
        let packed = self.compressor.compress(&self.plain)?;
        self.plain.clear();
        Ok(packed.into())
    }
}

impl Unpacker {
    pub fn new() -> Result<Self> {
        Ok(Self { decompressor: Decompressor::new()? })
    }

    pub fn unpack(&mut self, packed: &[u8]) -> Result<Vec<Span>> {
        let size = zstd::zstd_safe::get_frame_content_size(packed).ok().flatten();
        let size = size.and_then(|size| usize::try_from(size).ok());
        let size = size.filter(|&size| size <= MAX_PART_BYTES);
        let size = size.context("a part is no zstd frame of at most 18 MiB")?;
        let plain = self.decompressor.decompress(packed, size).context("a part is broken")?;
        let mut plain = Bytes::from(plain);
        let mut spans = Vec::new();
        // One at a time, so that a part of a million empty spans is refused at the first.
        while !plain.is_empty() {
            let (tag, kind) = prost::encoding::decode_key(&mut plain)?;
            ensure!((tag, kind as u8) == (1, 2), "a part holds something else than spans");
            let span = check(proto::Span::decode_length_delimited(&mut plain)?)?;
            let follows = spans.last().is_none_or(|last: &Span| last.range.end <= span.range.start);
            ensure!(follows, "the spans are out of order");
            spans.push(span);
        }
        Ok(spans)
    }
}

fn check(span: proto::Span) -> Result<Span> {
    let bound = |bytes: Bytes| Bound::from_bytes(bytes.into()).context("a span has a bad bound");
    let range = bound(span.start)?..bound(span.end)?;
    ensure!(!range.is_empty(), "a span ends before it starts");
    let mut records = Vec::<Replicated>::new();
    let mut rest = &span.records[..];
    while !rest.is_empty() {
        let (kind, name, body) = read_record(&mut rest).context("a record is cut short")?;
        let follows = match records.last().map(Replicated::name) {
            Some(last) => (last.kind(), last.as_bytes()) < (kind, name),
            None => !range.start.is_after(kind, name),
        };
        ensure!(follows && range.end.is_after(kind, name), "a record is out of its place");
        records.push(Replicated::decode(Name::parse(kind, name)?, body)?);
    }
    Ok(Span { range, records })
}

fn read_record<'a>(rest: &mut &'a [u8]) -> Option<(Kind, &'a [u8], &'a [u8])> {
    let (header, after) = rest.split_first_chunk::<HEADER_BYTES>()?;
    let words = header.as_chunks().0;
    let [kind, name, body] = [0, 1, 2].map(|index| u32::from_le_bytes(words[index]) as usize);
    let (name, after) = after.split_at_checked(name)?;
    let (body, after) = after.split_at_checked(body)?;
    *rest = after;
    Some((*Kind::ALL.get(kind)?, name, body))
}
