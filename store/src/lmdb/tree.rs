//! Reads one of LMDB's B-trees, and believes nothing that it has not checked.
//!
//! Every page must bear its own number, be at the right depth, and hold its keys in order within
//! the bounds that its parents set. Every value must pass its table's check. A key counts as absent
//! only when the entries on both sides of its place are sound.

use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::HashMap;
use std::fs::File;
use std::ops::ControlFlow;
use std::sync::Arc;

use super::header::{FIRST_PAGE, Header, Root};
use super::page::{self, Content, HEADER_BYTES, Level, Node, OVERFLOW, Page, PageSet, read_at};
use super::table::Table;
use crate::{Error, Result};

const CACHED_PAGES: usize = 2048;

/// The direction of a walk, by the bytes of the names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// The order of a dump.
    Ascending,
    /// The reverse.
    Descending,
}

/// The pages of one commit. The caller keeps LMDB from reusing them.
pub(super) struct Pages {
    pub file: Arc<File>,
    pub header: Header,
    cache: RefCell<HashMap<u64, Arc<Page>>>,
}

#[derive(Clone, Copy)]
pub(super) struct Tree<'p> {
    pub pages: &'p Pages,
    pub root: Root,
    pub table: &'static Table,
}

/// A key and its value.
pub(super) type Entry = (Vec<u8>, Vec<u8>);

/// What a walk meets. It goes on after damage, for as long as its visitor lets it.
pub(super) enum Met<'a> {
    Entry(&'a [u8], &'a [u8]),
    Damage(String),
}

/// The keys that a page may hold: from `low` on, and before `high`.
#[derive(Clone, Copy, Default)]
struct Bounds<'k> {
    low: Option<&'k [u8]>,
    high: Option<&'k [u8]>,
}

/// The pages from the root to a leaf, and the node that was chosen in each.
#[derive(Default)]
struct Path(Vec<(Arc<Page>, usize)>);

/// Which child to take on the way down.
#[derive(Clone, Copy)]
enum Towards<'k> {
    Key(&'k [u8]),
    /// The first entry of a walk in this order.
    Start(Order),
}

impl Pages {
    pub fn new(file: Arc<File>, header: Header) -> Self {
        Self { file, header, cache: RefCell::default() }
    }

    /// `length` bytes from the start of a page. The inner error says why there are none.
    pub fn read(&self, number: u64, length: usize) -> Result<Result<Vec<u8>, &'static str>> {
        let end = number.saturating_add(length.div_ceil(self.header.page_size) as u64);
        if number < FIRST_PAGE || end > self.header.last_page + 1 {
            return Ok(Err("is not a page of the file"));
        }
        let mut bytes = vec![0; length];
        let read = read_at(&self.file, &mut bytes, number * self.header.page_size as u64)?;
        Ok(read.map(|()| bytes))
    }

    fn parse(&self, number: u64, table: &Table) -> Result<Result<Page, &'static str>> {
        let bytes = self.read(number, self.header.page_size)?;
        Ok(bytes.and_then(|bytes| Page::parse(bytes, number, table)))
    }

    fn cached(&self, number: u64, table: &Table) -> Result<Result<Arc<Page>, &'static str>> {
        let mut cache = self.cache.borrow_mut();
        if let Some(page) = cache.get(&number) {
            return Ok(Ok(page.clone()));
        }
        if cache.len() >= CACHED_PAGES {
            cache.retain(|_, page| page.level == Level::Branch);
        }
        if cache.len() >= CACHED_PAGES {
            cache.clear();
        }
        let page = self.parse(number, table)?.map(Arc::new);
        Ok(page.inspect(|page| drop(cache.insert(number, page.clone()))))
    }
}

impl Tree<'_> {
    /// Lends the value of `key` to `read`. `None` is proof that there is no such key.
    pub fn get<T>(&self, key: &[u8], read: impl FnOnce(&[u8]) -> T) -> Result<Option<T>> {
        let mut path = Path::default();
        let Some(leaf) = self.descend(&mut path, Towards::Key(key))? else { return Ok(None) };
        match leaf.search(key, self.table) {
            Ok(index) => Ok(Some(read(&self.value(leaf.node(index))?))),
            Err(_) => self.prove_neighbours(key).map(|()| None),
        }
    }

    /// Proves the entries before and after `key`, and the pages that lead to them.
    pub fn prove_neighbours(&self, key: &[u8]) -> Result<()> {
        self.next(Order::Ascending, Some(key))?;
        self.next(Order::Descending, Some(key)).map(drop)
    }

    /// Proves the pages that LMDB frees or merges when it deletes `key`: those of its value, if
    /// that is large, and the two beside its own.
    pub fn prove_pages_for_deletion(&self, key: &[u8]) -> Result<()> {
        if let Some(leaf) = self.descend(&mut Path::default(), Towards::Key(key))?
            && let Ok(index) = leaf.search(key, self.table)
            && let Content::Overflow { page, length } = leaf.node(index).content
            && self.overflow(page, length)?.is_none()
        {
            let name = (self.table.describe)(key);
            return Err(Error::damaged(format_args!("the pages of {name} are broken")));
        }
        for order in [Order::Ascending, Order::Descending] {
            let mut path = Path::default();
            self.descend(&mut path, Towards::Key(key))?;
            self.next_leaf(&mut path, order)?;
        }
        Ok(())
    }

    /// The entry that follows `previous` in a walk, or the first.
    pub fn next(&self, order: Order, previous: Option<&[u8]>) -> Result<Option<Entry>> {
        let mut path = Path::default();
        let towards = previous.map_or(Towards::Start(order), Towards::Key);
        let Some(mut leaf) = self.descend(&mut path, towards)? else { return Ok(None) };
        let index = match (previous.map(|key| leaf.search(key, self.table)), order) {
            (None, _) => Some(start(&leaf, order)),
            (Some(Ok(index)), Order::Ascending) => Some(index + 1),
            (Some(Err(index)), Order::Ascending) => Some(index),
            (Some(Ok(index) | Err(index)), Order::Descending) => index.checked_sub(1),
        };
        let index = match index.filter(|&index| index < leaf.count) {
            Some(index) => index,
            None => {
                let Some(next) = self.next_leaf(&mut path, order)? else { return Ok(None) };
                leaf = next;
                start(&leaf, order)
            }
        };
        let node = leaf.node(index);
        Ok(Some((node.key.to_vec(), self.value(node)?.into_owned())))
    }

    /// Lends `visit` the entries from `first` on, in order, until it has had enough.
    pub fn scan(
        &self,
        first: &[u8],
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let mut path = Path::default();
        let mut next = self.descend(&mut path, Towards::Key(first))?;
        while let Some(leaf) = next {
            let (Ok(start) | Err(start)) = leaf.search(first, self.table);
            for node in (start..leaf.count).map(|index| leaf.node(index)) {
                if visit(node.key, &self.value(node)?)?.is_break() {
                    return Ok(());
                }
            }
            next = self.next_leaf(&mut path, Order::Ascending)?;
        }
        Ok(())
    }

    /// Visits every entry once, in order, and reports the damage that hides any. Each page that is
    /// read is added to `used`, and a page that is in `used` already counts as damage.
    pub fn walk<E: From<Error>>(
        &self,
        order: Order,
        used: &mut PageSet,
        visit: &mut impl FnMut(Met<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let Some(root) = self.root.page else { return Ok(()) };
        let mut walk = Walk { tree: *self, order, used, entries: 0, is_whole: true };
        walk.page(root, 1, Bounds::default(), visit)?;
        if walk.is_whole && walk.entries != self.root.entries {
            let name = self.table.name;
            let counted = self.root.entries;
            visit(Met::Damage(format!("it has {} {name}, and counts {counted}", walk.entries)))?;
        }
        Ok(())
    }

    /// Extends `path` down to a leaf, and gives that. `None` if the tree is empty.
    fn descend(&self, path: &mut Path, towards: Towards<'_>) -> Result<Option<Arc<Page>>> {
        loop {
            let number = match path.0.last() {
                None => self.root.page,
                Some((parent, index)) => child(parent, *index),
            };
            let Some(number) = number else { return Ok(None) };
            let bounds = path
                .0
                .iter()
                .fold(Bounds::default(), |bounds, (page, index)| bounds.of_child(page, *index));
            let page = self.pages.cached(number, self.table)?;
            let page = page.map_err(|cause| Error::damaged(self.lost(number, bounds, cause)))?;
            self.check_place(&page, number, path.0.len() + 1, bounds)?;
            if page.level == Level::Leaf {
                return Ok(Some(page));
            }
            let index = match towards {
                Towards::Key(key) => page.search(key, self.table).unwrap_or_else(|after| after - 1),
                Towards::Start(order) => start(&page, order),
            };
            path.0.push((page, index));
        }
    }

    /// Moves `path` on to the next leaf in `order`.
    fn next_leaf(&self, path: &mut Path, order: Order) -> Result<Option<Arc<Page>>> {
        while let Some((page, index)) = path.0.pop() {
            let next = match order {
                Order::Ascending => Some(index + 1).filter(|&next| next < page.count),
                Order::Descending => index.checked_sub(1),
            };
            if let Some(next) = next {
                path.0.push((page, next));
                return self.descend(path, Towards::Start(order));
            }
        }
        Ok(None)
    }

    /// Checks that a page belongs where it was found.
    fn check_place(&self, page: &Page, number: u64, depth: usize, bounds: Bounds) -> Result<()> {
        let is_at_bottom = depth == usize::from(self.root.depth);
        let is_within = page.key_range().is_none_or(|(least, greatest)| {
            bounds.low.is_none_or(|low| self.table.compare(low, least).is_le())
                && bounds.high.is_none_or(|high| self.table.compare(greatest, high).is_lt())
        });
        if is_at_bottom == (page.level == Level::Leaf) && page.is_sorted && is_within {
            return Ok(());
        }
        // A damaged name is the likeliest cause, and the more useful one to report.
        if page.level == Level::Leaf {
            (0..page.count).try_for_each(|index| self.value(page.node(index)).map(drop))?;
        }
        Err(Error::damaged(self.lost(number, bounds, "is out of order")))
    }

    /// A node's value, once it has passed its table's check.
    fn value<'n>(&self, node: Node<'n>) -> Result<Cow<'n, [u8]>> {
        let value = match node.content {
            Content::Value(value) => Some(Cow::Borrowed(value)),
            Content::Overflow { page, length } => self.overflow(page, length)?.map(Cow::Owned),
            Content::Child(_) => None,
        };
        value.filter(|value| (self.table.is_sound)(node.key, value)).ok_or_else(|| {
            Error::damaged(format_args!("{} fails its checksum", (self.table.describe)(node.key)))
        })
    }

    /// `None` if the pages of a large value are not what they should be.
    fn overflow(&self, number: u64, length: usize) -> Result<Option<Vec<u8>>> {
        let length = HEADER_BYTES + length;
        let Ok(mut bytes) = self.pages.read(number, length)? else { return Ok(None) };
        let needed = length.div_ceil(self.pages.header.page_size) as u64;
        let pages = u64::from(u32::from_ne_bytes(page::field(&bytes, 12)));
        if page::number_of(&bytes) != number || page::flags_of(&bytes) != OVERFLOW || pages < needed
        {
            return Ok(None);
        }
        // LMDB frees as many pages as this header counts. It counts more than are needed if the
        // value shrank within a commit, but none of those is then a page in its own right.
        for spare in number + needed..number + pages {
            if self
                .pages
                .read(spare, HEADER_BYTES)?
                .ok()
                .is_none_or(|it| page::number_of(&it) == spare)
            {
                return Ok(None);
            }
        }
        bytes.drain(..HEADER_BYTES);
        Ok(Some(bytes))
    }

    /// Says which entries a page held, and what is wrong with it.
    fn lost(&self, number: u64, bounds: Bounds, cause: &str) -> String {
        let describe = self.table.describe;
        let span = match (bounds.low, bounds.high) {
            (Some(low), Some(high)) => {
                format!(" from {} to before {}", describe(low), describe(high))
            }
            (Some(low), None) => format!(" from {} on", describe(low)),
            (None, Some(high)) => format!(" before {}", describe(high)),
            (None, None) => String::new(),
        };
        format!("page {number}, which has the {}{span}, {cause}", self.table.name)
    }
}

struct Walk<'a> {
    tree: Tree<'a>,
    order: Order,
    used: &'a mut PageSet,
    entries: u64,
    /// Whether no page was passed over, so that the entries can be counted.
    is_whole: bool,
}

impl Walk<'_> {
    fn page<E: From<Error>>(
        &mut self,
        number: u64,
        depth: usize,
        bounds: Bounds,
        visit: &mut impl FnMut(Met<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let page = match self.enter(number, depth, bounds) {
            Err(Error::Damaged(cause)) => {
                self.is_whole = false;
                return visit(Met::Damage(cause));
            }
            entered => entered?,
        };
        for step in 0..page.count {
            let index = match self.order {
                Order::Ascending => step,
                Order::Descending => page.count - 1 - step,
            };
            let node = page.node(index);
            if let Content::Child(child) = node.content {
                self.page(child, depth + 1, bounds.of_child(&page, index), visit)?;
                continue;
            }
            self.entries += 1;
            match self.value(node) {
                Err(Error::Damaged(cause)) => visit(Met::Damage(cause))?,
                value => visit(Met::Entry(node.key, &value?))?,
            }
        }
        Ok(())
    }

    fn enter(&mut self, number: u64, depth: usize, bounds: Bounds) -> Result<Page> {
        let tree = self.tree;
        let lost = |cause| Error::damaged(tree.lost(number, bounds, cause));
        let page = tree.pages.parse(number, tree.table)?.map_err(lost)?;
        tree.check_place(&page, number, depth, bounds)?;
        if self.used.insert(number) { Ok(page) } else { Err(lost("is also listed elsewhere")) }
    }

    fn value<'n>(&mut self, node: Node<'n>) -> Result<Cow<'n, [u8]>> {
        let value = self.tree.value(node)?;
        if let Content::Overflow { page, length } = node.content {
            let pages = (HEADER_BYTES + length).div_ceil(self.tree.pages.header.page_size) as u64;
            if !(page..page + pages).all(|number| self.used.insert(number)) {
                let name = (self.tree.table.describe)(node.key);
                return Err(Error::damaged(format_args!(
                    "a page of {name} is also listed elsewhere"
                )));
            }
        }
        Ok(value)
    }
}

impl<'k> Bounds<'k> {
    fn of_child(self, parent: &'k Page, index: usize) -> Self {
        Self {
            low: if index == 0 { self.low } else { Some(parent.node(index).key) },
            high: if index + 1 == parent.count {
                self.high
            } else {
                Some(parent.node(index + 1).key)
            },
        }
    }
}

fn child(branch: &Page, index: usize) -> Option<u64> {
    match branch.node(index).content {
        Content::Child(number) => Some(number),
        Content::Value(_) | Content::Overflow { .. } => None,
    }
}

/// The node of a page that a walk in `order` meets first.
fn start(page: &Page, order: Order) -> usize {
    match order {
        Order::Ascending => 0,
        Order::Descending => page.count - 1,
    }
}
