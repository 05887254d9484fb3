//! Tells what kind of file this is from its first lines.

use nom::branch::alt;
use nom::bytes::complete::tag;
use nom::character::complete::{space1, u32 as number};
use nom::combinator::{all_consuming, value};
use nom::sequence::preceded;
use nom::{IResult, Parser};

use crate::{Format, Header, Position, Serial, Timestamp, heimdal, jsonl};

/// What a line at the top of a file turns out to be.
pub(crate) enum Opening {
    Header(Header),
    /// Proof that the file is no usable dump, with the reason.
    Refused(&'static str),
    /// Possibly a message that `kdb5_util` printed before the header.
    Other,
}

pub(crate) const MISSING: &str = "there is no dump header, as happens after grep; put the \
    original's first line back (today it is `kdb5_util load_dump version 7`)";

pub(crate) fn classify(line: &[u8]) -> Opening {
    if let Ok((_, header)) = all_consuming(header).parse(line) {
        return Opening::Header(header);
    }
    let object = line.trim_ascii_start().strip_prefix(b"{");
    let is_json =
        object.is_some_and(|rest| matches!(rest.first(), None | Some(b'"' | b' ' | b'\t')));
    // An array is not read by lines, so it does not matter how they end.
    if (is_json && !line.contains(&b'\r')) || jsonl::opens_array(line) {
        return Opening::Header(Format::Jsonl.into());
    }
    let starts = |prefixes: &[&str]| prefixes.iter().any(|p| line.starts_with(p.as_bytes()));
    Opening::Refused(if starts(&["k\0d\0b\0", "i\0p\0r\0", "{\0", "[\0"]) {
        "this is UTF-16 without a byte-order mark; mend it with \
         `iconv -f UTF-16LE -t UTF-8 <FILE >NEW`"
    } else if starts(&["\0k\0d\0b", "\0i\0p\0r", "\0{\0", "\0[\0"]) {
        "this is UTF-16 without a byte-order mark; mend it with \
         `iconv -f UTF-16BE -t UTF-8 <FILE >NEW`"
    } else if line.contains(&0) {
        "this is a binary file, perhaps the database itself; make a dump of it with \
         `kdb5_util dump FILE` or `kreplica dump FILE`"
    } else if line.contains(&b'\r') {
        "lines end in a carriage return alone; mend them with `tr '\\r' '\\n' <FILE >NEW`"
    } else if starts(&["princ\t", "policy\t", "princ ", "policy "]) {
        MISSING
    } else if starts(&["OpenV*Secure"]) {
        "this is an OpenV*Secure dump, which holds no keys; dump the database again without -ov"
    } else if starts(&["kdb5_util load_dump", "kdb5_edit load_dump", "iprop ", "ipropx "]) {
        "the header names no known format; kreplica reads dump versions 4 to 7, iprop and ipropx 1"
    } else if is_ldif(line) {
        "this is LDIF, an export of an LDAP directory, which kreplica does not read; make a dump \
         with `kdb5_util dump FILE` on a KDC that uses the directory"
    } else if heimdal::is_text_dump(line) {
        heimdal::TEXT_DUMP
    } else {
        return Opening::Other;
    })
}

fn header(input: &[u8]) -> IResult<&[u8], Header> {
    let plain = alt((
        value(Format::B7, tag("4")),
        value(Format::R13, tag("5")),
        value(Format::V6, tag("6")),
        value(Format::V7, tag("7")),
    ));
    let iprop = alt((
        value(Format::Ipropx, tag("ipropx 1")),
        value(Format::Iprop, tag("ipropx 0")),
        value(Format::Iprop, tag("iprop")),
    ));
    let field = || preceded(space1, number);
    alt((
        preceded(tag("kdb5_util load_dump version "), plain).map(Header::from),
        (iprop, field(), field(), field()).map(|(format, serial, seconds, microseconds)| Header {
            format,
            position: Position {
                serial: Serial(serial),
                seconds: Timestamp(seconds),
                microseconds,
            },
        }),
    ))
    .parse(input)
}

/// LDIF opens with ldapsearch's comment, a version, or the first entry's name.
fn is_ldif(line: &[u8]) -> bool {
    line == b"# extended LDIF"
        || line.eq_ignore_ascii_case(b"version: 1")
        || line.get(..3).is_some_and(|start| start.eq_ignore_ascii_case(b"dn:"))
}
