//! Records as JSON objects, for editing with tools like jq.
//!
//! Each fact appears once, so that a second copy cannot overrule an edit. A tagged value that has a
//! field of its own appears in `tl` only as a bare type, which marks its place in the list.

mod framing;
mod plain;
mod read;
mod value;
mod write;

use std::borrow::Cow;

pub(crate) use self::framing::{Array, BadArray, Nesting, opens_array};
pub(crate) use self::write::{write_policy, write_principal};
use crate::Record;
use crate::fields::Parsed;

const VERSION: u32 = 1;

pub(crate) fn read(text: &[u8]) -> Parsed<Record> {
    match plain::read(text) {
        Some(principal) => Ok(Record::Principal(principal)),
        None => read::read(text),
    }
}

/// Whether a line is a policy's, and the name on it, if it starts as the writer starts a line.
pub(crate) fn skim(line: &[u8]) -> Option<(bool, Cow<'_, [u8]>)> {
    let principal = line.strip_prefix(br#"{"type":"principal","version":1,"name":""#);
    let rest = principal.or(line.strip_prefix(br#"{"type":"policy","version":1,"name":""#))?;
    let end = memchr::memchr2(b'"', b'\\', rest)?;
    let name = match rest[end] {
        b'"' => rest[..end].into(),
        _ => match read::read(line).ok()? {
            Record::Principal(principal) => principal.name.as_bytes().to_vec().into(),
            Record::Policy(policy) => policy.name.as_bytes().to_vec().into(),
        },
    };
    Some((principal.is_none(), name))
}
