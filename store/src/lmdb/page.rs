//! The layout of LMDB's pages, in version 1 of its format on a 64-bit machine.
//!
//! A page has a 16-byte header, then the offsets of its nodes in key order, then a gap. The nodes
//! fill the rest of the page exactly. Integers are in the machine's byte order.

use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;

use super::table::Table;
use crate::{Error, Result};

pub(super) const HEADER_BYTES: usize = 16;
const NODE_HEADER_BYTES: usize = 8;

const BRANCH: u16 = 1;
const LEAF: u16 = 2;
pub(super) const OVERFLOW: u16 = 4;
pub(super) const META: u16 = 8;

const PLAIN_NODE: u16 = 0;
const OVERFLOW_NODE: u16 = 1;
const TABLE_NODE: u16 = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Level {
    Branch,
    Leaf,
}

/// A page whose nodes all lie within it.
pub(super) struct Page {
    bytes: Vec<u8>,
    pub level: Level,
    pub count: usize,
    pub is_sorted: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Node<'p> {
    pub key: &'p [u8],
    pub content: Content<'p>,
    /// What the node takes up in its page.
    size: usize,
}

#[derive(Clone, Copy)]
pub(super) enum Content<'p> {
    /// In a branch: the page that holds the keys from this one on.
    Child(u64),
    Value(&'p [u8]),
    /// A value that has pages of its own.
    Overflow {
        page: u64,
        length: usize,
    },
}

impl Page {
    /// Checks `bytes`, which were read as page `number`. The error says what is wrong with them.
    pub fn parse(bytes: Vec<u8>, number: u64, table: &Table) -> Result<Self, &'static str> {
        if number_of(&bytes) != number {
            let is_blank = bytes.iter().all(|&byte| byte == 0);
            return Err(if is_blank { "holds only zeros" } else { "was overwritten" });
        }
        let level = match flags_of(&bytes) {
            BRANCH => Level::Branch,
            LEAF => Level::Leaf,
            _ => return Err("is of the wrong kind"),
        };
        let gap = gap_of(&bytes);
        let has_nodes = gap.start > HEADER_BYTES && gap.start.is_multiple_of(2);
        if !has_nodes || gap.start > gap.end || gap.end > bytes.len() {
            return Err("has a broken header");
        }
        let count = (gap.start - HEADER_BYTES) / 2;
        let first_key = first_key_index(level);
        let mut filled = 0;
        let mut is_sorted = true;
        let mut previous: &[u8] = &[];
        for index in 0..count {
            let offset = offset_of(&bytes, index);
            let node = node_at(&bytes, offset, level)
                .filter(|_| offset >= gap.end && offset.is_multiple_of(2))
                .ok_or("has a broken index")?;
            filled += node.size;
            is_sorted &= index <= first_key || table.compare(previous, node.key).is_lt();
            previous = node.key;
        }
        if filled != bytes.len() - gap.end {
            return Err("has a broken index");
        }
        Ok(Self { bytes, level, count, is_sorted })
    }

    /// `index` is below `count`.
    pub fn node(&self, index: usize) -> Node<'_> {
        let nothing = Node { key: &[], content: Content::Value(&[]), size: 0 };
        node_at(&self.bytes, offset_of(&self.bytes, index), self.level).unwrap_or(nothing)
    }

    /// The index of `key`, or else that of the first key after it.
    pub fn search(&self, key: &[u8], table: &Table) -> Result<usize, usize> {
        let mut range = first_key_index(self.level)..self.count;
        while !range.is_empty() {
            let middle = range.start.midpoint(range.end);
            match table.compare(self.node(middle).key, key) {
                std::cmp::Ordering::Less => range.start = middle + 1,
                std::cmp::Ordering::Equal => return Ok(middle),
                std::cmp::Ordering::Greater => range.end = middle,
            }
        }
        Err(range.start)
    }

    /// The least and the greatest key. A branch with a single child has none.
    pub fn key_range(&self) -> Option<(&[u8], &[u8])> {
        let first = first_key_index(self.level);
        (first < self.count).then(|| (self.node(first).key, self.node(self.count - 1).key))
    }
}

/// A branch's first node stands for every key before the second, so its own key means nothing.
fn first_key_index(level: Level) -> usize {
    match level {
        Level::Branch => 1,
        Level::Leaf => 0,
    }
}

pub(super) fn number_of(page: &[u8]) -> u64 {
    u64::from_ne_bytes(field(page, 0))
}

pub(super) fn flags_of(page: &[u8]) -> u16 {
    u16::from_ne_bytes(field(page, 10))
}

/// What lies between a page's index and its nodes.
pub(super) fn gap_of(page: &[u8]) -> std::ops::Range<usize> {
    u16::from_ne_bytes(field(page, 12)).into()..u16::from_ne_bytes(field(page, 14)).into()
}

pub(super) fn offset_of(page: &[u8], index: usize) -> usize {
    u16::from_ne_bytes(field(page, HEADER_BYTES + 2 * index)).into()
}

/// The node that starts at `offset`, if one fits there.
pub(super) fn node_at(page: &[u8], offset: usize, level: Level) -> Option<Node<'_>> {
    let (header, rest) = page.get(offset..)?.split_first_chunk::<NODE_HEADER_BYTES>()?;
    let number = u32::from_ne_bytes(field(header, 0));
    let flags = u16::from_ne_bytes(field(header, 4));
    let (key, rest) = rest.split_at_checked(u16::from_ne_bytes(field(header, 6)).into())?;
    let length = number as usize;
    let (content, content_bytes) = match (level, flags) {
        (Level::Branch, _) => (Content::Child(u64::from(flags) << 32 | u64::from(number)), 0),
        (Level::Leaf, PLAIN_NODE | TABLE_NODE) => (Content::Value(rest.get(..length)?), length),
        (Level::Leaf, OVERFLOW_NODE) => {
            (Content::Overflow { page: u64::from_ne_bytes(*rest.first_chunk()?), length }, 8)
        }
        (Level::Leaf, _) => return None,
    };
    let size = (NODE_HEADER_BYTES + key.len() + content_bytes).next_multiple_of(2);
    Some(Node { key, content, size })
}

/// The `N` bytes at `offset`, or zeros if `bytes` ends before them.
pub(super) fn field<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    bytes.get(offset..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N])
}

/// Fills `buffer` from `offset`. The inner error says why the file has no such bytes to give.
pub(super) fn read_at(
    file: &File,
    buffer: &mut [u8],
    offset: u64,
) -> Result<Result<(), &'static str>> {
    match file.read_exact_at(buffer, offset) {
        Ok(()) => Ok(Ok(())),
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
            Ok(Err("lies past the end of the file, which was cut short"))
        }
        Err(error) if error.raw_os_error() == Some(libc::EIO) => {
            Ok(Err("cannot be read from the disk"))
        }
        Err(error) => Err(Error::Io(error)),
    }
}

/// A set of page numbers.
#[derive(Clone, Default)]
pub(super) struct PageSet(Vec<u64>);

impl PageSet {
    /// Adds a page number. Gives false if the set had it already.
    pub fn insert(&mut self, number: u64) -> bool {
        let is_new = !self.contains(number);
        let word = (number / 64) as usize;
        if self.0.len() <= word {
            self.0.resize(word + 1, 0);
        }
        self.0[word] |= 1 << (number % 64);
        is_new
    }

    pub fn contains(&self, number: u64) -> bool {
        self.0.get((number / 64) as usize).is_some_and(|word| word & (1 << (number % 64)) != 0)
    }
}
