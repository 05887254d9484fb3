//! Tells what kind of file this is from its first lines.

use nom::branch::alt;
use nom::bytes::complete::tag;
use nom::character::complete::{space1, u32 as number};
use nom::combinator::{all_consuming, value};
use nom::sequence::preceded;
use nom::{IResult, Parser};

use crate::{Format, Header, Position, Serial, Timestamp};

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
    if line == b"{" || line.starts_with(b"{\"") || line.starts_with(b"{ ") {
        return Opening::Header(Format::Jsonl.into());
    }
    let starts = |prefixes: &[&str]| prefixes.iter().any(|p| line.starts_with(p.as_bytes()));
    Opening::Refused(if starts(&["k\0d\0b\0", "\0k\0d\0b", "i\0p\0r\0", "\0i\0p\0r"]) {
        "this is UTF-16 without a byte-order mark; save it as UTF-8"
    } else if line.contains(&0) {
        "this is a binary file, perhaps the database itself; make a dump of it with \
         `kdb5_util dump FILE` or `kreplica dump FILE`"
    } else if line.contains(&b'\r') {
        "lines end in a carriage return alone; mend them with `tr '\\r' '\\n'`"
    } else if starts(&["princ\t", "policy\t", "princ ", "policy "]) {
        MISSING
    } else if starts(&["OpenV*Secure"]) {
        "this is an OpenV*Secure dump, which holds no keys; dump the database again without -ov"
    } else if starts(&["kdb5_util load_dump", "kdb5_edit load_dump", "iprop ", "ipropx "]) {
        "the header names no known format; kreplica reads dump versions 4 to 7, iprop and ipropx 1"
    } else if is_heimdal(line) {
        "this is a Heimdal dump; have Heimdal write MIT's format with `kadmin -l dump -f MIT`"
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

/// Heimdal writes a name, a space, then keys that open with `kvno:`.
fn is_heimdal(line: &[u8]) -> bool {
    let mut words = line.split(|&byte| byte == b' ');
    words.next().is_some_and(|name| name.contains(&b'@'))
        && words.next().is_some_and(|keys| keys.first().is_some_and(u8::is_ascii_digit))
}
