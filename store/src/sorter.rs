//! Puts the records of a load in the order of their names, in bounded memory. In any other order,
//! LMDB leaves its pages half empty, and writes each of them many times.
//!
//! Batches pass straight through for as long as they are in order. From the first that is not, all
//! are held back, in sorted runs in a nameless file, which are merged at the end.
//!
//! `kreplica_dump::Ordered` does not fit here. It must know beforehand whether the input is in order,
//! and it prints and parses each record a second time.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use kreplica_iprop::{Kind, LocalState, Name, Replicated};

use crate::row::{checksum, counter_words, counters, words};
use crate::{Error, Result};

/// How much is sorted in memory at a time.
const RUN_BYTES: usize = if cfg!(test) { 16 << 10 } else { 16 << 20 };
const WRITE_BYTES: usize = 256 << 10;
/// What the merge holds of each run.
const READ_BYTES: usize = 32 << 10;

/// A record on its way into the store.
#[derive(Default)]
pub(crate) struct Staged {
    pub replicated: Replicated,
    pub local: LocalState,
    pub line: u64,
}

pub(crate) struct Sorter {
    folder: PathBuf,
    /// For each kind, the last name that has passed through.
    last_names: [Vec<u8>; 2],
    runs: Option<Runs>,
}

impl Sorter {
    /// It makes its file beside `database`.
    pub fn beside(database: &Path) -> Self {
        let folder = database.parent().unwrap_or(database).into();
        Self { folder, last_names: Default::default(), runs: None }
    }

    /// Keeps a copy of the batch for [`Self::finish`], unless it can be stored at once.
    pub fn holds_back(&mut self, batch: &[Staged]) -> Result<bool> {
        if self.runs.is_none() && !self.continues_in_order(batch) {
            // Where no file can be made, the load is only slower.
            self.runs = tempfile::tempfile_in(&self.folder).ok().map(Runs::new);
        }
        let Some(runs) = &mut self.runs else { return Ok(false) };
        batch.iter().try_for_each(|staged| runs.add(staged)).map_err(failed(&self.folder))?;
        Ok(true)
    }

    /// Lends `store` what was held back. Records of one name keep their order.
    pub fn finish(self, mut store: impl FnMut(&mut Staged) -> Result<()>) -> Result<()> {
        let Some(mut runs) = self.runs else { return Ok(()) };
        runs.spill().map_err(failed(&self.folder))?;
        let mut merge = Merge::new(&runs.file, &runs.ends).map_err(failed(&self.folder))?;
        while let Some(mut staged) = merge.next().map_err(failed(&self.folder))? {
            store(&mut staged)?;
        }
        Ok(())
    }

    fn continues_in_order(&mut self, batch: &[Staged]) -> bool {
        batch.iter().map(|staged| staged.replicated.name()).all(|name| {
            let last = &mut self.last_names[name.kind() as usize];
            let is_in_order = name.as_bytes() >= last.as_slice();
            name.as_bytes().clone_into(last);
            is_in_order
        })
    }
}

fn failed(folder: &Path) -> impl Fn(io::Error) -> Error {
    move |cause| {
        let words = format!("cannot sort the dump in this folder: {cause}");
        Error::file(folder)(io::Error::new(cause.kind(), words))
    }
}

/// The sorted runs. An item of one is three words (the lengths of its key and value, and their
/// checksum), a key of kind and name, and a value with the rest of a [`Staged`].
struct Runs {
    file: File,
    /// Where each run ends in the file.
    ends: Vec<u64>,
    /// The items of the next run. Their keys are kept apart, so that they stay in the cache.
    items: Vec<Item>,
    keys: Vec<u8>,
    values: Vec<u8>,
}

struct Item {
    key: std::ops::Range<usize>,
    value: std::ops::Range<usize>,
}

impl Runs {
    fn new(file: File) -> Self {
        Self { file, ends: Vec::new(), items: Vec::new(), keys: Vec::new(), values: Vec::new() }
    }

    fn add(&mut self, staged: &Staged) -> io::Result<()> {
        let key_start = self.keys.len();
        let value_start = self.values.len();
        self.keys.push(staged.replicated.name().kind() as u8);
        self.keys.extend_from_slice(staged.replicated.name().as_bytes());
        encode(staged, &mut self.values);
        let item = Item { key: key_start..self.keys.len(), value: value_start..self.values.len() };
        self.items.push(item);
        if self.keys.len() + self.values.len() > RUN_BYTES { self.spill() } else { Ok(()) }
    }

    fn spill(&mut self) -> io::Result<()> {
        self.items.sort_by_key(|item| &self.keys[item.key.clone()]);
        let mut output = BufWriter::with_capacity(WRITE_BYTES, &self.file);
        let mut end = self.ends.last().copied().unwrap_or(0);
        for item in self.items.drain(..) {
            let key = &self.keys[item.key];
            let value = &self.values[item.value];
            let header = [key.len() as u32, value.len() as u32, checksum(key, value)];
            for part in [header.map(u32::to_le_bytes).as_flattened(), key, value] {
                output.write_all(part)?;
                end += part.len() as u64;
            }
        }
        self.ends.push(end);
        self.keys.clear();
        self.values.clear();
        output.flush()
    }
}

fn encode(staged: &Staged, value: &mut Vec<u8>) {
    let [success, failed, count] = counter_words(staged.local.counters);
    let header = [success, failed, count, staged.local.tagged.len() as u32];
    value.extend_from_slice(&staged.line.to_le_bytes());
    value.extend_from_slice(header.map(u32::to_le_bytes).as_flattened());
    value.extend_from_slice(&staged.local.tagged);
    value.extend_from_slice(staged.replicated.body());
}

fn decode(key: &[u8], value: &[u8]) -> Option<Staged> {
    let (&kind, name) = key.split_first()?;
    let name = Name::parse(*Kind::ALL.get(usize::from(kind))?, name).ok()?;
    let (line, rest) = value.split_first_chunk()?;
    let (header, rest) = rest.split_first_chunk::<16>()?;
    let [success, failed, count, tagged_length] = words(header);
    let (tagged, body) = rest.split_at_checked(tagged_length as usize)?;
    Some(Staged {
        replicated: Replicated::decode(name, body).ok()?,
        local: LocalState { counters: counters([success, failed, count]), tagged: tagged.into() },
        line: u64::from_le_bytes(*line),
    })
}

struct Merge<'f> {
    runs: Vec<BufReader<Run<'f>>>,
    heads: BinaryHeap<Reverse<Head>>,
    value: Vec<u8>,
}

/// The next item of a run, whose value is still unread. Of equal keys, the earlier run's is less.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Head {
    key: Vec<u8>,
    run: usize,
    value_length: u32,
    checksum: u32,
}

/// The unread part of one run.
struct Run<'f> {
    file: &'f File,
    offset: u64,
    end: u64,
}

impl<'f> Merge<'f> {
    fn new(file: &'f File, ends: &[u64]) -> io::Result<Self> {
        let starts = [0].iter().chain(ends);
        let runs = starts.zip(ends).map(|(&offset, &end)| Run { file, offset, end });
        let runs = runs.map(|run| BufReader::with_capacity(READ_BYTES, run)).collect();
        let mut merge = Self { runs, heads: BinaryHeap::new(), value: Vec::new() };
        (0..ends.len()).try_for_each(|run| merge.read_head(run, Vec::new()))?;
        Ok(merge)
    }

    fn next(&mut self) -> io::Result<Option<Staged>> {
        let Some(Reverse(head)) = self.heads.pop() else { return Ok(None) };
        read_part(&mut self.runs[head.run], head.value_length, &mut self.value)?;
        let is_sound = checksum(&head.key, &self.value) == head.checksum;
        let staged = decode(&head.key, &self.value).filter(|_| is_sound).ok_or_else(changed)?;
        self.read_head(head.run, head.key).map(|()| Some(staged))
    }

    /// `key` is a buffer to use again.
    fn read_head(&mut self, run: usize, mut key: Vec<u8>) -> io::Result<()> {
        let input = &mut self.runs[run];
        if unread(input) == 0 {
            return Ok(());
        }
        let mut header = [0; 12];
        input.read_exact(&mut header)?;
        let [key_length, value_length, checksum] = words(&header);
        read_part(input, key_length, &mut key)?;
        self.heads.push(Reverse(Head { key, run, value_length, checksum }));
        Ok(())
    }
}

fn unread(input: &BufReader<Run<'_>>) -> u64 {
    input.buffer().len() as u64 + input.get_ref().end - input.get_ref().offset
}

fn read_part(input: &mut BufReader<Run<'_>>, length: u32, part: &mut Vec<u8>) -> io::Result<()> {
    if u64::from(length) > unread(input) {
        return Err(changed());
    }
    part.resize(length as usize, 0);
    input.read_exact(part)
}

fn changed() -> io::Error {
    io::Error::other("what was read back is not what was written; is the disk failing?")
}

impl Read for Run<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = (self.end - self.offset).min(buffer.len() as u64) as usize;
        let count = self.file.read_at(&mut buffer[..length], self.offset)?;
        self.offset += count as u64;
        Ok(count)
    }
}
