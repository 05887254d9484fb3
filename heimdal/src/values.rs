//! The numbers, times and hex that the forms of dump share.
//!
//! An error never quotes the text, because on a damaged line any field may be a key.

use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use jiff::civil::DateTime;
use jiff::tz::Offset;
use zeroize::Zeroizing;

use crate::entry::Seconds;

pub(crate) fn number<N: FromStr>(text: &[u8]) -> Result<N> {
    let number = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
    number.context("expected a whole number within the field's range")
}

/// An unsigned 32-bit value, which Heimdal prints as signed.
pub(crate) fn word(text: &[u8]) -> Result<u32> {
    number(text).or_else(|_| number(text).map(i32::cast_unsigned))
}

/// `YYYYMMDDhhmmss`, in UTC.
pub(crate) fn time(text: &[u8]) -> Result<Seconds> {
    const EXPECTED: &str = "expected a time as YYYYMMDDhhmmss";
    ensure!(text.len() == 14 && text.iter().all(u8::is_ascii_digit), EXPECTED);
    let pair = |start: usize| number(&text[start..start + 2]);
    let year = number(&text[..4])?;
    let time = DateTime::new(year, pair(4)?, pair(6)?, pair(8)?, pair(10)?, pair(12)?, 0);
    let time = time.ok().context(EXPECTED)?;
    let epoch = Offset::UTC.to_datetime(jiff::Timestamp::UNIX_EPOCH);
    Ok(time.duration_since(epoch).as_secs())
}

pub(crate) fn hex(text: &[u8]) -> Result<Zeroizing<Vec<u8>>> {
    let mut bytes = Zeroizing::new(vec![0; text.len() / 2]);
    let decoded = const_hex::decode_to_slice(text, &mut bytes);
    decoded.ok().context("expected pairs of hex digits; was the line cut or edited?")?;
    Ok(bytes)
}
