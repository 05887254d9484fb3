//! Tools that work on a dump alone, with no KDC, master key or root. All of them stream.
//!
//! This crate is internal to kreplica; its interface may change with any release.

#![forbid(unsafe_code)]

pub mod census;
pub mod diff;
pub mod flaws;
pub mod ldif;
pub mod tabdump;

use kreplica_dump::{Principal, TlData};

/// The version of the master key that a principal's keys are under, if its record says.
pub fn master_key_version(principal: &Principal) -> Option<u16> {
    let bytes = principal.tl(TlData::MASTER_KEY_VERSION)?.try_into().ok()?;
    Some(u16::from_le_bytes(bytes)).filter(|&version| version != 0)
}
