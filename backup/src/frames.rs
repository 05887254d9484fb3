//! A series of protobuf messages, each after its length as a little-endian u32.

use std::io::{self, BufRead, Read, Write};

use prost::Message;

/// Room for the largest record, with its name and its position.
const MAX_BYTES: usize = 2 * kreplica_dump::MAX_RECORD_BYTES;

pub(crate) fn write(output: &mut impl Write, message: &impl Message) -> io::Result<()> {
    let bytes = message.encode_to_vec();
    output.write_all(&u32::try_from(bytes.len()).map_err(io::Error::other)?.to_le_bytes())?;
    output.write_all(&bytes)
}

/// `None` at the end.
pub(crate) fn read<M: Message + Default>(input: &mut impl BufRead) -> io::Result<Option<M>> {
    if input.fill_buf()?.is_empty() {
        return Ok(None);
    }
    let length = read_u32(input)? as usize;
    if length > MAX_BYTES {
        return Err(io::Error::other("an entry is too long"));
    }
    let mut bytes = vec![0; length];
    input.read_exact(&mut bytes)?;
    M::decode(&bytes[..]).map(Some).map_err(io::Error::other)
}

pub(crate) fn read_u32(input: &mut impl Read) -> io::Result<u32> {
    let mut bytes = [0; 4];
    input.read_exact(&mut bytes).map(|()| u32::from_le_bytes(bytes))
}
