//! Replay caches in MIT's two file formats, which MIT's programs can use at the same time.
//!
//! Every operation locks the whole file as MIT does, so that of several processes storing one
//! authenticator, exactly one finds it fresh.
//!
//! This crate is internal to kreplica; its interface may change with any release.

#![forbid(unsafe_code)]

mod authenticator;
mod cache;
mod contents;
mod file2;
mod locked;
mod records;
mod version1;

pub use authenticator::{Authenticator, Ciphertext, Hash, HashKind};
pub use cache::{Cache, Durability, Error, Format, Result, Verdict};
pub use contents::{Contents, Entry};
