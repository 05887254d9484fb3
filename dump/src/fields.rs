//! The tab-separated fields of one line, read from left to right.

use std::ops::RangeInclusive;

use nom::bytes::complete::{tag, take, take_till};
use nom::character::complete::i64 as signed;
use nom::sequence::preceded;
use nom::{IResult, Parser};

use crate::Octets;
use crate::error::Fault;

pub(crate) type Parsed<T> = Result<T, Box<Fault>>;

/// What is left of a line. It starts at a tab, or is empty.
#[derive(Clone)]
pub(crate) struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    pub fn new(after_keyword: &'a [u8]) -> Self {
        Self(after_keyword)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Runs a parser that must take exactly one field.
    #[inline(always)]
    fn field<T>(&mut self, parser: impl Parser<&'a [u8], Output = T, Error = ()>) -> Option<T> {
        let parsed: IResult<_, _, ()> = preceded(tag(&b"\t"[..]), parser).parse(self.0);
        let (rest, value) = parsed.ok()?;
        matches!(rest.first(), None | Some(b'\t')).then(|| {
            self.0 = rest;
            value
        })
    }

    #[cold]
    fn fault(&self, field: &str, cause: impl Into<String>) -> Box<Fault> {
        if self.is_empty() {
            return Fault::of_field(field, "the line ends before this field; was the record cut?");
        }
        Fault::of_field(field, cause)
    }

    pub fn text(&mut self, field: &str) -> Parsed<&'a [u8]> {
        self.field(take_till(|byte| byte == b'\t')).ok_or_else(|| self.fault(field, "is missing"))
    }

    /// A field of known length, found without a search.
    pub fn text_of_length(&mut self, length: usize) -> Option<&'a [u8]> {
        let mut after = self.clone();
        let text =
            after.field(take(length)).filter(|text| memchr::memchr(b'\t', text).is_none())?;
        *self = after;
        Some(text)
    }

    #[inline(always)]
    pub fn number(&mut self, field: &str, range: RangeInclusive<i64>) -> Parsed<i64> {
        let before = self.clone();
        match self.field(signed) {
            Some(number) if range.contains(&number) => Ok(number),
            _ => Err(before.not_a_number(field, range)),
        }
    }

    #[cold]
    fn not_a_number(&self, field: &str, range: RangeInclusive<i64>) -> Box<Fault> {
        self.fault(field, format!("expected a number from {} to {}", range.start(), range.end()))
    }

    /// A 32-bit value, which one release prints as signed and another as unsigned.
    #[inline(always)]
    pub fn word(&mut self, field: &str) -> Parsed<u32> {
        Ok(self.number(field, i32::MIN.into()..=u32::MAX.into())? as u32)
    }

    #[inline(always)]
    pub fn kind(&mut self, field: &str) -> Parsed<i16> {
        Ok(self.number(field, i16::MIN.into()..=i16::MAX.into())? as i16)
    }

    #[inline(always)]
    pub fn length(&mut self, field: &str) -> Parsed<u16> {
        Ok(self.number(field, 0..=u16::MAX.into())? as u16)
    }

    pub fn count(&mut self, field: &str) -> Parsed<usize> {
        Ok(self.number(field, 0..=i16::MAX.into())? as usize)
    }

    /// `length` bytes in hex, or `-1` for none.
    #[inline]
    pub fn octets(&mut self, field: &str, length: u16, into: &mut Octets) -> Parsed<()> {
        let before = self.clone();
        let length = usize::from(length);
        let decoded = if length == 0 {
            into.clear();
            self.field(tag(&b"-1"[..])).is_some()
        } else {
            self.field(take(length * 2)).is_some_and(|hex| {
                into.resize(length, 0);
                const_hex::decode_to_slice(hex, into).is_ok()
            })
        };
        if decoded { Ok(()) } else { Err(before.not_octets(field, length)) }
    }

    #[cold]
    fn not_octets(&self, field: &str, length: usize) -> Box<Fault> {
        let digits = self.clone().text(field).map_or(0, <[u8]>::len);
        let cause = match length {
            0 => "expected -1, because the length field says 0".into(),
            _ if digits == length * 2 => "holds a character that is not a hex digit".into(),
            _ => format!(
                "has {digits} characters, but its length field asks for {} hex digits",
                length * 2
            ),
        };
        self.fault(field, cause)
    }
}
