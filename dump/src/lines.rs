//! Turns an input into lines: undoes gzip and UTF-16, and bounds the length of a line.

#![allow(missing_docs)]

use std::io::{self, Cursor, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use crate::MAX_RECORD_BYTES;

const CHUNK: usize = 256 << 10;

type Input<'a> = Box<dyn Read + Send + 'a>;

pub struct Lines<'a> {
    input: Input<'a>,
    buffer: Vec<u8>,
    /// `buffer[start..end]` has been read and not yet handed out.
    start: usize,
    end: usize,
    current: std::ops::Range<usize>,
    number: u64,
    /// The rest of an overlong line is still to be passed over.
    skipping: bool,
}

/// How the line that [`Lines::advance`] reached ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Newline,
    EndOfFile,
    TooLong,
}

impl<'a> Lines<'a> {
    pub fn new(input: impl Read + Send + 'a) -> io::Result<Self> {
        let input = decode(Box::new(input))?;
        let buffer = vec![0; CHUNK];
        Ok(Self { input, buffer, start: 0, end: 0, current: 0..0, number: 0, skipping: false })
    }

    /// The current line, without its ending or trailing white space.
    pub fn text(&self) -> &[u8] {
        self.buffer[self.current.clone()].trim_ascii_end()
    }

    pub fn number(&self) -> u64 {
        self.number
    }

    /// Moves to the next line that is not blank.
    pub fn advance(&mut self) -> io::Result<Option<Ending>> {
        loop {
            let was_skipping = self.skipping;
            let Some(ending) = self.next_line()? else { return Ok(None) };
            self.skipping = ending == Ending::TooLong && self.current.end == self.start;
            if was_skipping {
                continue;
            }
            self.number += 1;
            if ending == Ending::TooLong || !self.text().is_empty() {
                return Ok(Some(ending));
            }
        }
    }

    /// Puts the current line back, to be read through [`unread`](Self::unread).
    pub(crate) fn rewind(&mut self) {
        self.start = self.current.start;
        self.current = 0..0;
        self.skipping = false;
    }

    /// Some of the bytes that come next, whatever lines they are on. Empty at the end.
    pub(crate) fn unread(&mut self) -> io::Result<&[u8]> {
        if self.start == self.end {
            self.fill()?;
        }
        Ok(&self.buffer[self.start..self.end])
    }

    /// Passes over so many of the bytes that [`unread`](Self::unread) gave.
    pub(crate) fn consume(&mut self, count: usize) {
        self.start += count;
    }

    fn next_line(&mut self) -> io::Result<Option<Ending>> {
        let mut searched = 0;
        loop {
            let unsearched = &self.buffer[self.start + searched..self.end];
            if let Some(offset) = memchr::memchr(b'\n', unsearched) {
                self.take(searched + offset, 1);
                let fits = self.current.len() <= MAX_RECORD_BYTES;
                return Ok(Some(if fits { Ending::Newline } else { Ending::TooLong }));
            }
            searched = self.end - self.start;
            if searched > MAX_RECORD_BYTES {
                self.take(searched, 0);
                return Ok(Some(Ending::TooLong));
            }
            if self.fill()? == 0 {
                self.take(searched, 0);
                return Ok((searched > 0).then_some(Ending::EndOfFile));
            }
        }
    }

    fn take(&mut self, length: usize, ending: usize) {
        self.current = self.start..self.start + length;
        self.start += length + ending;
    }

    fn fill(&mut self) -> io::Result<usize> {
        if self.start > 0 {
            self.buffer.copy_within(self.start..self.end, 0);
            self.end -= self.start;
            self.start = 0;
        }
        if self.end == self.buffer.len() {
            let size = (self.end * 2).min(MAX_RECORD_BYTES + 1);
            self.buffer.reserve_exact(size - self.end);
            self.buffer.resize(size, 0);
        }
        loop {
            match self.input.read(&mut self.buffer[self.end..]) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                read => return read.inspect(|count| self.end += count),
            }
        }
    }
}

/// Says what the decoder's terse errors mean.
struct Gzip<'a>(MultiGzDecoder<Input<'a>>);

impl Read for Gzip<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| match error.raw_os_error() {
            Some(_) => error,
            None => io::Error::new(
                error.kind(),
                format!("the compressed data is damaged or cut ({error}); get a whole copy"),
            ),
        })
    }
}

fn decode(input: Input<'_>) -> io::Result<Input<'_>> {
    let (mut start, mut input) = peek(input)?;
    if start.starts_with(&[0x1f, 0x8b]) {
        (start, input) = peek(Box::new(Gzip(MultiGzDecoder::new(input))))?;
    }
    Ok(match start.as_slice() {
        // The byte-order mark is only skipped. Decoding the input as UTF-8 would alter names that
        // are not UTF-8.
        [0xef, 0xbb, 0xbf] => input.read_exact(&mut [0; 3]).map(|()| input)?,
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => {
            Box::new(DecodeReaderBytesBuilder::new().strip_bom(true).build(input))
        }
        _ => input,
    })
}

/// The first three bytes, and an input that still starts with them.
fn peek(mut input: Input<'_>) -> io::Result<(Vec<u8>, Input<'_>)> {
    let mut start = Vec::new();
    input.by_ref().take(3).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}
