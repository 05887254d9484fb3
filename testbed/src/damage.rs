//! What a failing disk does to a store's file.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

pub const PAGE_BYTES: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Damage {
    /// One bit anywhere in a page.
    Bit,
    /// One bit near a page's start, where its header and index are.
    IndexBit,
    ZeroedPage,
    RandomPage,
    /// Another page of the file, written in this one's place.
    MisplacedPage,
}

impl Damage {
    pub const ALL: [Self; 5] =
        [Self::Bit, Self::IndexBit, Self::ZeroedPage, Self::RandomPage, Self::MisplacedPage];

    /// Does this to one page of the file, in place.
    pub fn apply(self, path: &Path, page: usize, rng: &mut fastrand::Rng) {
        let file = fs::read(path).unwrap();
        let pages: Vec<_> = file.chunks_exact(PAGE_BYTES).collect();
        let mut bytes = pages[page].to_vec();
        match self {
            Self::Bit => bytes[rng.usize(..PAGE_BYTES)] ^= 1 << rng.u8(..8),
            Self::IndexBit => {
                bytes[rng.usize(..if page < 2 { 152 } else { 48 })] ^= 1 << rng.u8(..8)
            }
            Self::ZeroedPage => bytes.fill(0),
            Self::RandomPage => rng.fill(&mut bytes),
            Self::MisplacedPage => {
                bytes.copy_from_slice(pages[(page + rng.usize(1..pages.len())) % pages.len()]);
            }
        }
        overwrite(path, page * PAGE_BYTES, &bytes);
    }
}

pub fn overwrite(path: &Path, offset: usize, bytes: &[u8]) {
    File::options().write(true).open(path).unwrap().write_all_at(bytes, offset as u64).unwrap();
}

/// The pages in which `bytes` stand. Old copies of a page are among them.
#[track_caller]
pub fn pages_holding(path: &Path, bytes: &[u8]) -> Vec<usize> {
    offsets_of(path, bytes).into_iter().map(|offset| offset / PAGE_BYTES).collect()
}

/// Flips a bit within each copy of `bytes`.
#[track_caller]
pub fn flip_bit_in(path: &Path, bytes: &[u8]) {
    for offset in offsets_of(path, bytes) {
        overwrite(path, offset + bytes.len() - 1, &[bytes[bytes.len() - 1] ^ 1]);
    }
}

#[track_caller]
fn offsets_of(path: &Path, bytes: &[u8]) -> Vec<usize> {
    let file = fs::read(path).unwrap();
    let offsets: Vec<_> = (0..file.len()).filter(|&at| file[at..].starts_with(bytes)).collect();
    assert!(!offsets.is_empty(), "the file does not hold those bytes");
    offsets
}
