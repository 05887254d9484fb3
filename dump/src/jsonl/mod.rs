//! Records as JSON objects, for editing with tools like jq.
//!
//! Nothing is said twice, so no edit can be overruled: a tagged value that has a field of its own
//! stays in `tl` only as a bare type, which keeps its place.

mod framing;
mod read;
mod value;
mod write;

pub(crate) use self::framing::{Array, Nesting, opens_array};
pub(crate) use self::read::read;
pub(crate) use self::write::{write_policy, write_principal};
use crate::{PrincipalName, Timestamp};

const VERSION: u32 = 1;

fn modifier_bytes(at: Timestamp, by: &PrincipalName) -> Vec<u8> {
    [&at.0.to_le_bytes(), by.as_bytes(), &[0]].concat()
}
