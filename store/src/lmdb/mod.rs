//! An LMDB file that many processes share, used so that no damage is believed and no commit lost.
//!
//! LMDB trusts its file: it has no checksums, and follows whatever a page says, to a wrong record
//! or to a crash. So LMDB only writes, and keeps a snapshot's pages from being reused. Reading is
//! done here, with `pread`, by code that checks each page and proves each answer (`tree`). Before
//! LMDB changes a page, that page is proved in the same way (`writer`).
//!
//! LMDB also trusts its lock file to say which commit is the last, and that is wrong after an
//! opener dies at a bad moment, or after the file is replaced. Every transaction therefore compares
//! the lock file with the file's own headers (`database`).

mod database;
mod environment;
mod free_list;
mod header;
mod image;
mod lock_file;
mod page;
mod signals;
mod table;
mod tree;
mod writer;

pub(crate) use database::{Database, IfAbsent, Reader};
pub(crate) use image::{Certainty, Image, Remains};
pub(crate) use lock_file::WriteTurn;
pub use signals::exit_on_fault;
pub(crate) use table::{Schema, Table};
pub use tree::Order;
pub(crate) use writer::{Place, Writer};
