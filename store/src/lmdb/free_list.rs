//! LMDB's list of the pages that it may reuse. Each commit adds an entry under its own number.
//!
//! A wrong page number here would make LMDB overwrite live records. The list also tells an old
//! copy of a page, which looks sound, from the current one.

use super::header::{FIRST_PAGE, Header};
use super::page::{PageSet, field};
use super::table::FREE_LIST;
use super::tree::{Met, Order, Pages, Tree};
use crate::{Error, Result};

/// How many of the oldest entries, which are the next to be used, a small commit can reach.
const ENTRIES_IN_REACH: usize = 8;

/// The pages that no table may hold: the free ones, and those of the list itself.
pub(super) fn unavailable_pages(pages: &Pages) -> Result<PageSet> {
    let mut own_pages = PageSet::default();
    let mut listed = Vec::new();
    tree(pages).walk(Order::Ascending, &mut own_pages, &mut |met| match met {
        Met::Entry(_, value) => page_numbers(pages, value).map(|numbers| listed.extend(numbers)),
        Met::Damage(cause) => Err(Error::Damaged(cause)),
    })?;
    let mut unavailable = own_pages;
    let is_each_once = listed.into_iter().all(|number| unavailable.insert(number));
    if is_each_once { Ok(unavailable) } else { Err(broken()) }
}

/// Checks what a small commit reads: the oldest entries, and the place where it adds its own.
pub(super) fn check_ends(pages: &Pages) -> Result<()> {
    let tree = tree(pages);
    tree.next(Order::Descending, None)?;
    let mut previous: Option<Vec<u8>> = None;
    for _ in 0..ENTRIES_IN_REACH {
        let Some((key, value)) = tree.next(Order::Ascending, previous.as_deref())? else { break };
        page_numbers(pages, &value)?;
        previous = Some(key);
    }
    Ok(())
}

pub(super) const WRONG_COMMIT: &str = "the header of its file names the wrong commit";

pub(super) fn check_is_last(pages: &Pages, other: Header) -> Result<()> {
    if is_last(pages, other)? { Ok(()) } else { Err(Error::damaged(WRONG_COMMIT)) }
}

/// Whether `pages` are those of the file's last commit, where `other` is its second header.
///
/// A header has no checksum. If a bit of its commit number flips, LMDB takes the commit before the
/// last for the last. The free list shows that, because it records the numbers too.
pub(super) fn is_last(pages: &Pages, other: Header) -> Result<bool> {
    let commit = pages.header.commit;
    let has_entry = |key: &[u8]| tree(pages).get(key, |_| ()).map(|found| found.is_some());
    // The first commit frees nothing.
    let mut is_last = commit <= 1 || has_entry(&commit.to_ne_bytes())?;
    is_last &= other.commit != commit || commit == 0;
    if other.commit <= commit {
        let older = Pages::new(pages.file.clone(), other);
        // Damage that only the older commit has does no harm.
        if let Ok(recorded) = recorded_commit(&older) {
            is_last &= recorded <= commit || has_entry(&recorded.to_ne_bytes())?;
        }
        is_last &= other.commit + 1 != commit || other.last_page <= pages.header.last_page;
    }
    Ok(is_last)
}

/// The number of the commit that wrote these pages, according to the free list and not the header.
pub(super) fn recorded_commit(pages: &Pages) -> Result<u64> {
    let last = tree(pages).next(Order::Descending, None)?;
    Ok(last.map_or(0, |(key, _)| u64::from_ne_bytes(field(&key, 0))))
}

fn tree(pages: &Pages) -> Tree<'_> {
    Tree { pages, root: pages.header.free_list, table: &FREE_LIST }
}

/// An entry is a count and then that many page numbers, in falling order.
fn page_numbers(pages: &Pages, value: &[u8]) -> Result<Vec<u64>> {
    let (count, words) = value.as_chunks().0.split_first().ok_or_else(broken)?;
    let words = words.get(..u64::from_ne_bytes(*count) as usize).ok_or_else(broken)?;
    let numbers: Vec<_> = words.iter().copied().map(u64::from_ne_bytes).collect();
    let is_sound = numbers.is_sorted_by(|left, right| left > right)
        && numbers.first().is_none_or(|&highest| highest <= pages.header.last_page)
        && numbers.last().is_none_or(|&lowest| lowest >= FIRST_PAGE);
    if is_sound { Ok(numbers) } else { Err(broken()) }
}

fn broken() -> Error {
    Error::damaged("its list of free pages is broken")
}
