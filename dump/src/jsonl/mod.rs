//! Records as JSON objects, for editing with tools like jq.
//!
//! Nothing is said twice, so no edit can be overruled: a tagged value that has a field of its own
//! stays in `tl` only as a bare type, which keeps its place.

mod read;
mod write;

use serde_json::{Map, Value};

pub(crate) use self::read::{Nesting, read};
pub(crate) use self::write::{write_policy, write_principal};
use crate::error::Fault;
use crate::fields::Parsed;
use crate::{PrincipalName, Timestamp};

const VERSION: u32 = 1;

fn modifier_bytes(at: Timestamp, by: &PrincipalName) -> Vec<u8> {
    [&at.0.to_le_bytes(), by.as_bytes(), &[0]].concat()
}

fn strings_bytes(strings: &Map<String, Value>) -> Parsed<Vec<u8>> {
    let texts = strings.iter().flat_map(|(key, value)| [Some(key.as_str()), value.as_str()]);
    let terminated = texts
        .map(|text| text.filter(|text| !text.contains('\0')).map(|text| [text, "\0"].concat()));
    let all = terminated.collect::<Option<String>>();
    all.map(String::into_bytes)
        .ok_or_else(|| Fault::of_field("strings", "each value must be text, with no NUL"))
}
