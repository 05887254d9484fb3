//! Turns a Heimdal realm's dump into one that an MIT KDC can use.
//!
//! This is the one part of kreplica that decrypts any key but `K/M`'s. Heimdal encrypts them with another
//! key usage than MIT, so each is decrypted and encrypted again. Only `rekey` does that.
//!
//! 1. `reader` gives each line as an `entry`, through `text` or `export`. It needs no key.
//! 2. `convert` makes MIT's records of an entry, and has `rekey` bring its keys over.
//! 3. `import` does that for a whole dump, and puts the result in order.
//!
//! This crate is internal to kreplica; its interface may change with any release.

mod convert;
mod entry;
mod export;
mod extensions;
mod flags;
mod import;
mod key_files;
mod reader;
mod rekey;
#[cfg(test)]
mod tests;
mod text;
mod values;
mod wiping;

pub use entry::Entry;
pub use import::{Import, Report};
pub use key_files::KeyFiles;
pub use reader::Reader;
pub use wiping::{WipingAllocator, guard_memory};
