//! The tables of the store's LMDB file, and the version of their contents.

use std::path::Path;

use kreplica_dump::Escaped;
use kreplica_iprop::Kind;

use crate::lmdb::{Image, Schema, Table};
use crate::row::is_sealed;
use crate::{Error, Result};

/// The longest name of a principal or policy, in bytes. LMDB's keys allow little more.
pub const MAX_NAME_BYTES: usize = 1900;

pub(crate) const FORMAT_VERSION: u32 = 1;
const FORMAT_KEY: &[u8] = b"format";

pub(crate) static META: Table = Table {
    name: "meta",
    index: 0,
    is_sound: |key, value| (key == FORMAT_KEY && value.len() == 4) || is_sealed(key, value),
    describe: |key| format!("the entry \"{}\"", Escaped(key)),
};
pub(crate) static PRINCIPALS: Table = Table {
    name: "principals",
    index: 1,
    is_sound: is_sealed,
    describe: |name| Escaped(name).to_string(),
};
pub(crate) static POLICIES: Table = Table {
    name: "policies",
    index: 2,
    is_sound: is_sealed,
    describe: |name| format!("policy {}", Escaped(name)),
};
pub(crate) static LOG: Table = Table {
    name: "log",
    index: 3,
    is_sound: is_sealed,
    describe: |key| format!("log entry {}", key.try_into().map_or(0, u32::from_be_bytes)),
};
pub(crate) static HISTORY: Table = Table {
    name: "history",
    index: 4,
    is_sound: is_sealed,
    describe: |key| format!("history entry {}", key.try_into().map_or(0, u64::from_be_bytes)),
};
pub(crate) static HISTORY_INDEX: Table = Table {
    name: "history-index",
    index: 5,
    is_sound: is_sealed,
    describe: |key| format!("history index block {}", key.try_into().map_or(0, u64::from_be_bytes)),
};
pub(crate) static SCHEMA: &Schema =
    &[&META, &PRINCIPALS, &POLICIES, &LOG, &HISTORY, &HISTORY_INDEX];

pub(crate) fn of(kind: Kind) -> &'static Table {
    match kind {
        Kind::Principal => &PRINCIPALS,
        Kind::Policy => &POLICIES,
    }
}

/// The entry that gives a new file its version.
pub(crate) fn format_entry(version: u32) -> (&'static [u8], Vec<u8>) {
    (FORMAT_KEY, version.to_le_bytes().into())
}

pub(crate) fn check_format(
    image: &Image,
    meta: &'static Table,
    known: u32,
    path: &Path,
) -> Result<()> {
    /// The version has no checksum, so a number that no release will reach is taken for damage.
    const MAX_VERSION: u32 = 255;
    let bytes = image.get(meta, FORMAT_KEY, |value| Ok(value.try_into().ok()))?;
    match bytes.flatten().map(u32::from_le_bytes) {
        Some(version) if version == known => Ok(()),
        Some(newer) if (known..=MAX_VERSION).contains(&newer) => {
            Err(Error::NewerFormat(path.into(), newer))
        }
        _ => Err(Error::damaged("it has no format version")),
    }
}
