//! The framing of the kprop protocol. What is inside the frames is libkrb5's business.

use std::io::{self, Read};

use crate::Malformed;

/// The two frames that open a connection.
pub const GREETING: [&[u8]; 2] = [b"KRB5_SENDAUTH_V1.0\0", b"kprop5_01\0"];
/// The most of a dump that goes in one frame.
pub const BLOCK_BYTES: usize = 32_768;
/// The longest frame that is accepted: a block, with room to spare for its envelope.
pub const MAX_FRAME_BYTES: usize = 2 * BLOCK_BYTES;
/// kprop's own TCP port.
pub const PORT: u16 = 754;

/// A message with its length before it.
pub fn frame(message: &[u8]) -> Vec<u8> {
    [&(message.len() as u32).to_be_bytes(), message].concat()
}

/// Reads one frame of at most `limit` bytes.
pub fn read_frame(input: &mut impl Read, limit: usize) -> io::Result<Vec<u8>> {
    let length = read_word(input)? as usize;
    let mut message = Vec::new();
    read_bounded(input, length, limit, &mut message).map(|()| message)
}

/// Whether a frame is a KRB-ERROR, by its ASN.1 tag.
pub fn is_error(message: &[u8]) -> bool {
    message.first().is_some_and(|tag| tag & !0x20 == 0x5e)
}

/// The size of a dump: four bytes, or from 4 GiB up, four zeros and eight more.
pub fn encode_size(size: u64) -> Vec<u8> {
    match u32::try_from(size) {
        Ok(short @ 1..) => short.to_be_bytes().to_vec(),
        _ => [&[0; 4], &size.to_be_bytes()[..]].concat(),
    }
}

/// The reverse of [`encode_size`].
pub fn decode_size(bytes: &[u8]) -> Result<u64, Malformed> {
    let size = bytes.iter().fold(0, |size: u64, &byte| size << 8 | u64::from(byte));
    if bytes.len() == 4 || encode_size(size) == bytes {
        Ok(size)
    } else {
        Err(Malformed::new("the size of the dump is malformed"))
    }
}

pub(super) fn read_word(input: &mut impl Read) -> io::Result<u32> {
    let mut word = [0; 4];
    input.read_exact(&mut word).map_err(explain).map(|()| u32::from_be_bytes(word))
}

/// Reads and appends `length` bytes. Beyond the size of one frame, memory is allocated only as the
/// bytes arrive, so a false length costs nothing.
pub(super) fn read_bounded(
    input: &mut impl Read,
    length: usize,
    limit: usize,
    into: &mut Vec<u8>,
) -> io::Result<()> {
    if length > limit {
        return Err(io::Error::other(format!(
            "a message of {length} bytes is past the limit of {limit}"
        )));
    }
    into.reserve(length.min(MAX_FRAME_BYTES));
    let read = input.take(length as u64).read_to_end(into).map_err(explain)?;
    if read == length { Ok(()) } else { Err(explain(io::ErrorKind::UnexpectedEof.into())) }
}

fn explain(error: io::Error) -> io::Error {
    match error.kind() {
        kind @ io::ErrorKind::UnexpectedEof => io::Error::new(kind, "the connection was closed"),
        kind @ io::ErrorKind::WouldBlock => {
            io::Error::new(kind, "the peer was silent for too long")
        }
        _ => error,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_from_4_gib_take_the_long_form() {
        assert_eq!(encode_size(u32::MAX.into()), [0xff; 4]);
        assert_eq!(encode_size(1 << 32), [0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0]);
        for size in [0, 1, u32::MAX.into(), 1 << 32, u64::MAX] {
            assert_eq!(decode_size(&encode_size(size)), Ok(size));
        }
        assert!(
            decode_size(&[0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 7]).is_err()
                && decode_size(&[1; 12]).is_err()
        );
    }
}
