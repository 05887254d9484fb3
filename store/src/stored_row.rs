//! A record's row, as a write transaction sees it.

use kreplica_iprop::{Kind, Name};

use crate::lmdb::Writer;
use crate::member_write::Version;
use crate::row::Row;
use crate::{MAX_NAME_BYTES, Result, tables};

/// A record's stored value, as a transaction sees it.
pub(crate) fn stored<'w>(
    writer: &'w mut Writer,
    kind: Kind,
    name: &[u8],
) -> Result<Option<&'w [u8]>> {
    if name.len() > MAX_NAME_BYTES {
        return Ok(None);
    }
    writer.get(tables::of(kind), name)
}

pub(crate) fn version(writer: &mut Writer, name: &Name) -> Result<Version> {
    let value = stored(writer, name.kind(), name.as_bytes())?;
    let row = value.map(|value| Row::decode(name.as_bytes(), value)).transpose()?;
    Ok(Version::of_body(row.map(|row| row.body)))
}
