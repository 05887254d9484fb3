//! The file's first two pages. Commits write them in turn, so each describes one of the last two.

use std::fs::File;

use super::page::{META, field, flags_of, number_of, read_at};
use crate::{Error, Result};

/// The number of the first page that is not a header.
pub(super) const FIRST_PAGE: u64 = 2;
const MAGIC: u32 = 0xBEEF_C0DE;
const DATA_VERSION: u32 = 1;
const BYTES: usize = 152;
const PAGE_SIZES: [usize; 4] = [4096, 8192, 16384, 32768];
/// LMDB's cursors can hold no deeper tree.
const MAX_DEPTH: u16 = 32;

/// Where a tree starts, and what LMDB has counted in it.
#[derive(Clone, Copy, Default)]
pub(super) struct Root {
    /// `None` if the tree is empty.
    pub page: Option<u64>,
    pub depth: u16,
    pub entries: u64,
    pub flags: u16,
}

/// What one commit left.
#[derive(Clone, Copy)]
pub(super) struct Header {
    /// LMDB's transaction id, which rises by one with each commit.
    pub commit: u64,
    pub page_size: usize,
    pub last_page: u64,
    pub free_list: Root,
    pub catalogue: Root,
}

/// Both headers. A commit with an even number writes the first, and one with an odd number the
/// second.
#[derive(Clone, Copy)]
pub(super) struct Headers([Header; 2]);

impl Root {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let root = Self {
            page: Some(u64::from_ne_bytes(field(bytes, 40))).filter(|&page| page != u64::MAX),
            depth: u16::from_ne_bytes(field(bytes, 6)),
            entries: u64::from_ne_bytes(field(bytes, 32)),
            flags: u16::from_ne_bytes(field(bytes, 4)),
        };
        let is_consistent = match root.page {
            None => root.depth == 0 && root.entries == 0,
            Some(_) => (1..=MAX_DEPTH).contains(&root.depth) && root.entries > 0,
        };
        (bytes.len() == 48 && is_consistent).then_some(root)
    }
}

impl Header {
    fn read(file: &File, offset: usize) -> Result<Option<Self>> {
        let mut bytes = [0; BYTES];
        Ok(read_at(file, &mut bytes, offset as u64)?
            .ok()
            .and_then(|()| Self::parse(&bytes, u64::from(offset > 0))))
    }

    fn parse(bytes: &[u8; BYTES], number: u64) -> Option<Self> {
        const INTEGER_KEYS: u16 = 0x08;
        const TABLE_FLAGS: u16 = 0x7f;
        let header = Self {
            commit: u64::from_ne_bytes(field(bytes, 144)),
            page_size: u32::from_ne_bytes(field(bytes, 40)) as usize,
            last_page: u64::from_ne_bytes(field(bytes, 136)),
            free_list: Root::parse(&bytes[40..88])?,
            catalogue: Root::parse(&bytes[88..136])?,
        };
        let is_sound = flags_of(bytes) == META
            && number_of(bytes) == number
            && u32::from_ne_bytes(field(bytes, 16)) == MAGIC
            && u32::from_ne_bytes(field(bytes, 20)) == DATA_VERSION
            && PAGE_SIZES.contains(&header.page_size)
            && header.last_page <= u32::MAX.into()
            && header.free_list.flags & TABLE_FLAGS == INTEGER_KEYS
            && header.catalogue.flags == 0;
        is_sound.then_some(header)
    }

    /// The headers that can still be read, the newer one first.
    pub fn survivors(file: &File) -> Result<Vec<Self>> {
        let mut found = Vec::from_iter(Self::read(file, 0)?);
        for size in PAGE_SIZES {
            found.extend(Self::read(file, size)?.filter(|header| header.page_size == size));
        }
        found.sort_by_key(|header| std::cmp::Reverse(header.commit));
        Ok(found)
    }
}

impl Headers {
    /// `None` if they do not make sense. That is damage, unless a commit was writing one.
    pub fn read(file: &File) -> Result<Option<Self>> {
        let Some(even) = Header::read(file, 0)? else { return Ok(None) };
        let odd = Header::read(file, even.page_size)?;
        Ok(odd.filter(|odd| odd.page_size == even.page_size).map(|odd| Self([even, odd])))
    }

    pub fn unreadable() -> Error {
        Error::damaged("the header of its file is broken, or the file was cut short")
    }

    /// The header that LMDB uses when the lock file names `commit`, and then the other.
    pub fn for_commit(&self, commit: u64) -> (Header, Header) {
        let place = (commit % 2) as usize;
        (self.0[place], self.0[1 - place])
    }

    pub fn last_commit(&self) -> u64 {
        self.0[0].commit.max(self.0[1].commit)
    }
}
