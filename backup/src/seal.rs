//! An object's bytes: a header and a body in zstd, inside age.
//!
//! The header is a skippable zstd frame, so `age -d | zstd -d` gives the body alone. age itself
//! shows a cut or an altered byte, and the header shows an object under another's name.

use std::io::{self, BufReader, Read, Write};

use age::DecryptError;
use anyhow::Result;
use prost::Message;

use crate::frames::read_u32;
use crate::keys::{Identities, Recipients};
use crate::names::{HistoryName, Object};

const VERSION: u32 = 1;
const SKIPPABLE_FRAME: u32 = 0x184D_2A5B;
const MAX_HEADER_BYTES: u32 = 64 << 10;
/// Most of a dump is encrypted keys in hex, on which higher levels gain nothing.
const COMPRESSION_LEVEL: i32 = 1;

#[derive(Message)]
pub(crate) struct Header {
    #[prost(uint32, tag = "1")]
    version: u32,
    /// `HISTORY/OBJECT`, which includes the position that the object follows.
    #[prost(string, tag = "2")]
    name: String,
    /// How much of lockout the realm shared, or nothing if that was not known.
    #[prost(string, tag = "3")]
    pub lockout_mode: String,
}

/// Why an object cannot be used.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Flaw {
    #[error("it is missing")]
    Missing,
    #[error("it is altered, or encrypted to another key")]
    OtherKey,
    #[error("it is cut or altered ({0})")]
    Damaged(String),
    #[error("it was renamed, swapped or copied here: it was written as {0}")]
    Misplaced(String),
    #[error("it has format version {0}, which is newer than this kreplica; upgrade kreplica")]
    Newer(u32),
    #[error("it and {0} differ at one serial, so two copies of a store wrote them")]
    Forked(String),
}

/// Takes an object's body. Without [`Self::finish`], the output counts as cut.
pub(crate) struct Sealer<W: Write>(zstd::Encoder<'static, age::stream::StreamWriter<W>>);

impl Header {
    pub fn of(history: HistoryName, object: Object) -> Self {
        Self { version: VERSION, name: format!("{history}/{object}"), ..Self::default() }
    }
}

impl Flaw {
    pub fn damaged(cause: impl ToString) -> Self {
        Self::Damaged(cause.to_string())
    }
}

impl<W: Write> Sealer<W> {
    pub fn new(output: W, recipients: &Recipients, header: &Header) -> Result<Self> {
        let mut encrypted = recipients.encryptor()?.wrap_output(output)?;
        let header = header.encode_to_vec();
        encrypted.write_all(&SKIPPABLE_FRAME.to_le_bytes())?;
        encrypted.write_all(&u32::try_from(header.len())?.to_le_bytes())?;
        encrypted.write_all(&header)?;
        Ok(Self(zstd::Encoder::new(encrypted, COMPRESSION_LEVEL)?))
    }

    pub fn finish(self) -> io::Result<W> {
        self.0.finish()?.finish()
    }
}

impl<W: Write> Write for Sealer<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    /// Does nothing, because no part of an object is of use before all of it is written.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Checks an object's header, and gives its body. The body ends only if all of it was sound.
pub(crate) fn open<R: Read>(
    input: R,
    identities: &Identities,
    history: HistoryName,
    object: Object,
) -> Result<(Header, impl Read + use<R>), Flaw> {
    let mut plain = age::Decryptor::new_buffered(BufReader::new(input))
        .and_then(|decryptor| decryptor.decrypt(identities.iter()))
        .map_err(|error| match error {
            DecryptError::NoMatchingKeys => Flaw::OtherKey,
            _ => Flaw::damaged("its age header cannot be read"),
        })?;
    let header = read_header(&mut plain).map_err(Flaw::damaged)?;
    if header.version > VERSION {
        return Err(Flaw::Newer(header.version));
    }
    if header.name != Header::of(history, object).name {
        return Err(Flaw::Misplaced(header.name.escape_debug().to_string()));
    }
    Ok((header, zstd::Decoder::new(plain).map_err(Flaw::damaged)?))
}

fn read_header(plain: &mut impl Read) -> io::Result<Header> {
    let magic = read_u32(plain)?;
    let length = read_u32(plain)?;
    if magic != SKIPPABLE_FRAME || length > MAX_HEADER_BYTES {
        return Err(io::Error::other("it has no kreplica header"));
    }
    let mut bytes = vec![0; length as usize];
    plain.read_exact(&mut bytes)?;
    Header::decode(&bytes[..]).map_err(io::Error::other)
}
