//! The tables of one commit: proved answers from a sound file, and what is left of a damaged one.

use std::fs::File;
use std::ops::ControlFlow;
use std::sync::Arc;

use super::free_list;
use super::header::{FIRST_PAGE, Header, Root};
use super::page::{self, Content, HEADER_BYTES, Level, Node, Page, PageSet};
use super::table::{CATALOGUE, MAX_TABLES, ORIGINAL_TABLES, Schema, Table};
use super::tree::{Entry, Met, Order, Pages, Tree};
use crate::{Error, Result};

pub(crate) struct Image {
    pub(super) pages: Pages,
    roots: [Root; MAX_TABLES],
}

impl Image {
    pub(super) fn new(file: Arc<File>, header: Header, schema: &Schema) -> Result<Self> {
        let pages = Pages::new(file, header);
        let mut roots = [Root::default(); MAX_TABLES];
        // Before its first commit, a file has no tables, and all count as empty.
        for table in schema.iter().filter(|_| header.commit > 0) {
            let root = catalogue(&pages).get(table.name.as_bytes(), Root::parse)?;
            if root.is_none() && table.index >= ORIGINAL_TABLES {
                continue;
            }
            roots[table.index] =
                root.flatten().filter(|root| root.flags == 0).ok_or_else(|| {
                    Error::damaged(format_args!("its table of {} is missing", table.name))
                })?;
        }
        Ok(Self { pages, roots })
    }

    /// LMDB's number for the commit.
    pub fn commit(&self) -> u64 {
        self.pages.header.commit
    }

    pub fn count(&self, table: &Table) -> u64 {
        self.roots[table.index].entries
    }

    /// Lends the value of `key` to `read`. `None` is proof that there is no such key.
    pub fn get<T>(
        &self,
        table: &'static Table,
        key: &[u8],
        read: impl FnOnce(&[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        self.tree(table).get(key, read)?.transpose()
    }

    /// The key and value that follow `previous` in a walk, or the first.
    pub fn next(
        &self,
        table: &'static Table,
        order: Order,
        previous: Option<&[u8]>,
    ) -> Result<Option<Entry>> {
        self.tree(table).next(order, previous)
    }

    /// Lends `visit` the keys and values from `first` on, in order, until it has had enough. Each is
    /// proved, but that there is none before the first is not.
    pub fn scan(
        &self,
        table: &'static Table,
        first: &[u8],
        visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        self.tree(table).scan(first, visit)
    }

    /// Lends each key and value of `tables` to `visit`. Success proves that it met each one once,
    /// in order, and on a page that is neither free nor shared with another of them.
    pub fn for_each<E: From<Error>>(
        &self,
        tables: &[&'static Table],
        order: Order,
        mut visit: impl FnMut(&'static Table, &[u8], &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut used = free_list::unavailable_pages(&self.pages)?;
        let trees = tables.iter().map(|table| self.tree(table));
        for tree in [catalogue(&self.pages)].into_iter().chain(trees) {
            tree.walk(order, &mut used, &mut |met| match met {
                Met::Entry(..) if tree.table.index == CATALOGUE.index => Ok(()),
                Met::Entry(key, value) => visit(tree.table, key, value),
                Met::Damage(cause) => Err(Error::Damaged(cause).into()),
            })?;
        }
        Ok(())
    }

    pub(super) fn tree(&self, table: &'static Table) -> Tree<'_> {
        Tree { pages: &self.pages, root: self.roots[table.index], table }
    }
}

fn catalogue(pages: &Pages) -> Tree<'_> {
    Tree { pages, root: pages.header.catalogue, table: &CATALOGUE }
}

/// How sure it is that a sound entry is the one that the last commit had.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Certainty {
    /// It is on a free page, so a later commit has written it again or removed it.
    Outdated,
    /// It may have been changed or deleted since.
    Doubtful,
    Current,
}

/// A damaged file, read without LMDB.
pub(crate) struct Remains {
    pages: Pages,
    /// `None` if the tables cannot be found.
    pub image: Option<Image>,
    /// `None` if the free list cannot be read.
    unavailable: Option<PageSet>,
    /// The pages that the tables still lead to.
    reached: PageSet,
    /// What is wrong, in words.
    pub damage: Vec<String>,
}

impl Remains {
    pub fn survey(file: File, schema: &Schema) -> Result<Self> {
        let file = Arc::new(file);
        let mut damage = Vec::new();
        let header = last_header(&file, &mut damage)?;
        let pages = Pages::new(file.clone(), header);
        let mut image = None;
        let mut unavailable = None;
        if header.commit > 0 {
            image = unless_damaged(Image::new(file, header, schema), &mut damage)?;
            unavailable = unless_damaged(free_list::unavailable_pages(&pages), &mut damage)?;
        }
        let mut reached = PageSet::default();
        for tree in image.iter().flat_map(|image| schema.iter().map(|table| image.tree(table))) {
            tree.walk(Order::Ascending, &mut reached, &mut |met| {
                if let Met::Damage(cause) = met {
                    damage.push(cause);
                }
                Result::<()>::Ok(())
            })?;
        }
        Ok(Self { pages, image, unavailable, reached, damage })
    }

    /// Lends `visit` whatever in the file looks like an entry, of any table and in no order. The
    /// caller must check each one.
    pub fn scan(&self, mut visit: impl FnMut(&[u8], &[u8], Certainty) -> Result<()>) -> Result<()> {
        let size = self.pages.header.page_size;
        let pages_in_file = self.pages.file.metadata().map_err(Error::Io)?.len() / size as u64;
        for number in FIRST_PAGE..pages_in_file {
            let is_free = self.unavailable.as_ref().map(|pages| pages.contains(number));
            let certainty = match (self.reached.contains(number), is_free) {
                (false, Some(true)) => Certainty::Outdated,
                (true, None) | (_, Some(false)) => Certainty::Current,
                (true, Some(true)) | (false, None) => Certainty::Doubtful,
            };
            let Ok(bytes) = self.pages.read(number, size)? else { continue };
            let mut offer = |node: Node<'_>, certainty| match node.content {
                Content::Value(value) => visit(node.key, value, certainty),
                Content::Overflow { page, length } => {
                    let read = self.pages.read(page, HEADER_BYTES + length)?;
                    read.map_or(Ok(()), |bytes| visit(node.key, &bytes[HEADER_BYTES..], certainty))
                }
                Content::Child(_) => Ok(()),
            };
            match Page::parse(bytes.clone(), number, &CATALOGUE) {
                Ok(page) if page.is_sorted => {
                    (0..page.count).try_for_each(|index| offer(page.node(index), certainty))?;
                }
                _ => carve(&bytes, number, certainty, offer)?,
            }
        }
        Ok(())
    }
}

/// Finds the nodes of a page whose header or index cannot be trusted, by trying every place.
fn carve(
    bytes: &[u8],
    number: u64,
    certainty: Certainty,
    mut offer: impl FnMut(Node<'_>, Certainty) -> Result<()>,
) -> Result<()> {
    // The gap can hold leftovers, and a page with another number can be an old one.
    let gap = page::gap_of(bytes);
    let is_in_place = page::number_of(bytes) == number;
    for offset in (HEADER_BYTES..bytes.len()).step_by(2) {
        let node = page::node_at(bytes, offset, Level::Leaf).filter(|node| !node.key.is_empty());
        let Some(node) = node else { continue };
        let mut indexes = 0..gap.start.saturating_sub(HEADER_BYTES) / 2;
        let is_listed = indexes.any(|index| page::offset_of(bytes, index) == offset);
        if is_listed || offset >= gap.end || gap.end >= bytes.len() {
            offer(
                node,
                if is_listed && is_in_place {
                    certainty
                } else {
                    certainty.min(Certainty::Doubtful)
                },
            )?;
        }
    }
    Ok(())
}

/// The header of the last commit, or one that only spans the file if none can be believed.
fn last_header(file: &Arc<File>, damage: &mut Vec<String>) -> Result<Header> {
    let survivors = Header::survivors(file)?;
    if let [newer, older] = survivors[..] {
        let pages = |header| Pages::new(file.clone(), header);
        if unless_damaged(free_list::is_last(&pages(newer), older), damage)? != Some(false) {
            return Ok(newer);
        }
        damage.push(free_list::WRONG_COMMIT.into());
        let recorded = |header| free_list::recorded_commit(&pages(header));
        if let (Ok(of_newer), Ok(of_older)) = (recorded(newer), recorded(older)) {
            let last = if of_newer > of_older { newer } else { older };
            // The header's count of pages may be what is damaged, so the size of the file counts
            // too.
            let last_page = last
                .last_page
                .max(file.metadata().map_err(Error::Io)?.len() / last.page_size as u64);
            return Ok(Header { last_page, ..last });
        }
    } else {
        damage.push("the header of its file is broken".into());
    }
    damage.push("the last change that was made may be missing".into());
    let page_size = rustix::param::page_size().min(32768);
    let last_page = file.metadata().map_err(Error::Io)?.len() / page_size as u64;
    let (free_list, catalogue) = Default::default();
    let spanning = Header { commit: 0, page_size, last_page, free_list, catalogue };
    Ok(survivors.first().copied().unwrap_or(spanning))
}

fn unless_damaged<T>(result: Result<T>, damage: &mut Vec<String>) -> Result<Option<T>> {
    match result {
        Err(Error::Damaged(cause)) => {
            if !damage.contains(&cause) {
                damage.push(cause);
            }
            Ok(None)
        }
        other => other.map(Some),
    }
}
