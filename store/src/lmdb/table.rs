//! What the reader must know about a table in order to check it.

use std::cmp::Ordering;

/// The tables of one file, each at its own `index`.
pub(crate) type Schema = [&'static Table];

pub(super) const MAX_TABLES: usize = 6;
/// Every file has this many tables. Those after them were added since version 0.1.0. They count as
/// empty in a file that lacks them, and its next writer makes them.
pub(super) const ORIGINAL_TABLES: usize = 4;

pub(crate) struct Table {
    pub name: &'static str,
    pub index: usize,
    /// Whether a key and its value are as they were written.
    pub is_sound: fn(&[u8], &[u8]) -> bool,
    /// A key as a message shows it.
    pub describe: fn(&[u8]) -> String,
}

/// LMDB's own list of the tables.
pub(super) static CATALOGUE: Table = Table::unchecked("tables", usize::MAX);
/// LMDB's own list of the pages that it may reuse, keyed by the commit that freed them.
pub(super) static FREE_LIST: Table = Table::unchecked("free pages", usize::MAX - 1);

impl Table {
    /// A table whose values are taken as they are. Its pages are still checked.
    pub const fn unchecked(name: &'static str, index: usize) -> Self {
        Self { name, index, is_sound: |_, _| true, describe: |_| "an entry".into() }
    }

    pub(super) fn compare(&self, left: &[u8], right: &[u8]) -> Ordering {
        if self.index == FREE_LIST.index
            && let (Ok(left), Ok(right)) = (left.try_into(), right.try_into())
        {
            return u64::from_ne_bytes(left).cmp(&u64::from_ne_bytes(right));
        }
        left.cmp(right)
    }
}
