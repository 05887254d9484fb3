//! A record's row, as a write transaction sees it.

use kreplica_dump::Escaped;
use kreplica_iprop::{Kind, Name};

use crate::lmdb::Writer;
use crate::member_write::Version;
use crate::row::Row;
use crate::{Error, MAX_NAME_BYTES, Result, tables};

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

/// Fails if the name is too long to be a row's key.
pub(crate) fn require_fit(name: &Name) -> Result<()> {
    let name = name.as_bytes();
    if name.len() > MAX_NAME_BYTES {
        let start = Escaped(&name[..60]).to_string();
        return Err(Error::NameTooLong { start, length: name.len() });
    }
    Ok(())
}
