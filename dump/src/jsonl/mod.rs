//! Records as JSON objects, for editing with tools like jq.
//!
//! Each fact appears once, so that a second copy cannot overrule an edit. A tagged value that has a
//! field of its own appears in `tl` only as a bare type, which marks its place in the list.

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
