//! Records in a dump's proper order, whatever the file's, in bounded memory.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileExt;

use crate::{Error, ErrorKind, Format, Header, Principal, Reader, Record, parse, writer};

/// How much is sorted in memory at a time.
const RUN_BYTES: usize = 12 << 20;
const READ_BYTES: usize = 16 << 10;

/// Gives principals in byte order of name, then policies, each name once.
///
/// A record that is repeated exactly is given once; a name with two different contents is an
/// error. As with [`Reader`], reading goes on after an error in one line. Input that does not fit
/// in memory is sorted through a nameless file in the temporary folder.
pub struct Ordered<'a> {
    reader: Reader<'a>,
    /// `None` if the file is known to be in order.
    sorter: Option<Sorter>,
    master_key: Option<Principal>,
    record: Record,
    line: u64,
}

impl<'a> Ordered<'a> {
    /// Sorts all that `reader` has.
    pub fn new(reader: Reader<'a>) -> Self {
        Self {
            reader,
            sorter: Some(Sorter::default()),
            master_key: None,
            record: Record::Principal(Principal::default()),
            line: 0,
        }
    }

    /// For input that can be read twice: skims `survey`, and sorts only if it is out of order.
    pub fn surveyed(mut survey: Reader<'_>, reader: Reader<'a>) -> Self {
        let mut ordered = Self::new(reader);
        if survey.is_in_order(&mut ordered.master_key) {
            ordered.sorter = None;
        }
        ordered
    }

    /// The reader underneath, for its header, name and warnings.
    pub fn reader(&self) -> &Reader<'a> {
        &self.reader
    }

    /// The dump's `K/M`. It is known as soon as the first record has been given.
    pub fn master_key(&self) -> Option<&Principal> {
        self.master_key.as_ref()
    }

    /// The format and position.
    pub fn header(&self) -> Header {
        self.reader.header()
    }

    /// Moves to the next record, and tells whether there is one.
    pub fn advance(&mut self) -> Result<bool, Error> {
        let Some(sorter) = &mut self.sorter else {
            let next = self.reader.next_record()?;
            let found = next.map(|record| std::mem::swap(record, &mut self.record)).is_some();
            self.line = self.reader.line();
            return Ok(found);
        };
        let failed = |reader: &Reader<'_>, error: io::Error| {
            Error::io(
                reader.file(),
                None,
                io::Error::new(
                    error.kind(),
                    format!("cannot sort it in the temporary folder: {error}"),
                ),
            )
        };
        while let Some(record) = self.reader.next_record()? {
            std::mem::swap(record, &mut self.record);
            note_master_key(&self.record, &mut self.master_key);
            sorter
                .add(&self.record, self.reader.line())
                .map_err(|error| failed(&self.reader, error))?;
        }
        let Some((item, first_line)) =
            sorter.next().map_err(|error| failed(&self.reader, error))?
        else {
            return Ok(false);
        };
        self.line = item.line;
        let at = |fault: Box<crate::error::Fault>| fault.at(self.reader.file(), item.line);
        match (item.text.strip_prefix(b"princ"), &mut self.record) {
            (Some(text), Record::Principal(principal)) => {
                parse::principal(text, principal).map_err(at)?
            }
            (Some(text), record) => {
                let mut principal = Principal::default();
                *record = parse::principal(text, &mut principal)
                    .map(|()| Record::Principal(principal))
                    .map_err(at)?;
            }
            (None, record) => {
                *record = Record::Policy(
                    parse::policy(&item.text["policy".len()..], Format::V7).map_err(at)?.0,
                )
            }
        }
        first_line.map_or(Ok(true), |first| {
            let name = crate::Escaped(&item.key[1..]);
            let cause = format!("{name} is here a second time, with other contents than on line {first}; delete one of the two");
            Err(Error::of_kind(ErrorKind::Duplicate, self.reader.file(), item.line, cause))
        })
    }

    /// The record that [`advance`](Self::advance) last reached.
    pub fn record(&self) -> &Record {
        &self.record
    }

    /// The line of the file that holds that record, counted from 1.
    pub fn line(&self) -> u64 {
        self.line
    }
}

pub(crate) fn note_master_key(record: &Record, master_key: &mut Option<Principal>) {
    if let Record::Principal(principal) = record
        && principal.name.as_bytes().starts_with(b"K/M@")
    {
        master_key.get_or_insert_with(|| principal.clone());
    }
}

/// A record as a v7 line, under a key of its kind and name.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Item {
    key: Vec<u8>,
    line: u64,
    text: Vec<u8>,
}

#[derive(Default)]
struct Sorter {
    pending: Vec<Item>,
    pending_bytes: usize,
    spill: Option<File>,
    spilled: u64,
    runs: Vec<Run>,
    /// Set once all input is in.
    heads: Option<BinaryHeap<Reverse<Head>>>,
    previous: Item,
    has_failed: bool,
}

/// The next item of a run: its key, its line, the run's index, and the length of its unread text.
type Head = (Vec<u8>, u64, usize, usize);

/// The unread part of one sorted run in the spill file.
struct Run {
    offset: u64,
    end: u64,
    buffer: Vec<u8>,
    used: usize,
}

impl Sorter {
    fn add(&mut self, record: &Record, line: u64) -> io::Result<()> {
        let key = match record {
            Record::Principal(principal) => [&[0], principal.name.as_bytes()].concat(),
            Record::Policy(policy) => [&[1], policy.name.as_bytes()].concat(),
        };
        let mut text = writer::line_of(record).map_err(io::Error::other)?;
        text.shrink_to_fit();
        self.pending_bytes += key.len() + text.len() + 2 * size_of::<Item>();
        self.pending.push(Item { key, line, text });
        if self.pending_bytes > RUN_BYTES {
            self.spill().inspect_err(|_| self.has_failed = true)
        } else {
            Ok(())
        }
    }

    fn spill(&mut self) -> io::Result<()> {
        let file = self.spill.take().map_or_else(tempfile::tempfile, Ok)?;
        let mut output = BufWriter::with_capacity(256 << 10, &*self.spill.insert(file));
        let offset = self.spilled;
        self.pending.sort_unstable();
        for Item { key, line, text } in self.pending.drain(..) {
            let header = [key.len() as u64, line, text.len() as u64].map(u64::to_ne_bytes);
            [header.as_flattened(), &key, &text]
                .iter()
                .try_for_each(|part| output.write_all(part))?;
            self.spilled += (size_of_val(&header) + key.len() + text.len()) as u64;
        }
        self.pending_bytes = 0;
        self.runs.push(Run { offset, end: self.spilled, buffer: Vec::new(), used: 0 });
        output.flush()
    }

    /// The next record. If its name has come before with other contents, this also gives the line
    /// of the earlier record.
    fn next(&mut self) -> io::Result<Option<(Item, Option<u64>)>> {
        while let Some(item) = self.smallest().inspect_err(|_| self.has_failed = true)? {
            if item.key != self.previous.key {
                self.previous.clone_from(&item);
                return Ok(Some((item, None)));
            } else if item.text != self.previous.text {
                return Ok(Some((item, Some(self.previous.line))));
            }
        }
        Ok(None)
    }

    fn smallest(&mut self) -> io::Result<Option<Item>> {
        if self.has_failed {
            return Ok(None);
        }
        if self.heads.is_none() {
            self.heads = Some(BinaryHeap::new());
            if self.runs.is_empty() {
                self.pending.sort_unstable_by(|a, b| b.cmp(a));
            } else {
                self.spill()?;
                (0..self.runs.len()).try_for_each(|run| self.read_head(run))?;
            }
        }
        let Some(Reverse((key, line, run, length))) = self.heads.as_mut().and_then(BinaryHeap::pop)
        else {
            return Ok(self.pending.pop());
        };
        let text = self.read(run, length)?;
        self.read_head(run).map(|()| Some(Item { key, line, text }))
    }

    fn read_head(&mut self, run: usize) -> io::Result<()> {
        let header = self.read(run, 3 * size_of::<u64>())?;
        if let &[key, line, text] = header.as_chunks().0 {
            let [key, line, text] = [key, line, text].map(u64::from_ne_bytes);
            let head = (self.read(run, key as usize)?, line, run, text as usize);
            self.heads.get_or_insert_default().push(Reverse(head));
        }
        Ok(())
    }

    /// `length` bytes of a run, or fewer at its end.
    fn read(&mut self, run: usize, length: usize) -> io::Result<Vec<u8>> {
        let run = &mut self.runs[run];
        let mut bytes = Vec::with_capacity(length);
        while let Some(file) = self.spill.as_ref().filter(|_| bytes.len() < length) {
            if run.used == run.buffer.len() {
                run.buffer.resize((run.end - run.offset).min(READ_BYTES as u64) as usize, 0);
                file.read_exact_at(&mut run.buffer, run.offset)?;
                run.offset += run.buffer.len() as u64;
                run.used = 0;
                if run.buffer.is_empty() {
                    break;
                }
            }
            let count = (length - bytes.len()).min(run.buffer.len() - run.used);
            bytes.extend_from_slice(&run.buffer[run.used..][..count]);
            run.used += count;
        }
        Ok(bytes)
    }
}
