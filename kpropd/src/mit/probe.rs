//! The poll by which `doctor` asks only whether it would be served.
//!
//! It is a `GET_UPDATES` from a time that no update can have. A stock kadmind checks its ACL and
//! answers that a full resync is needed. kreplica does the same, and records nothing.

use kreplica_dump::Position;
use kreplica_iprop::mit::{self, Procedure};

use super::rpc_server::Request;

const IMPOSSIBLE_MICROSECONDS: u32 = 1_000_000;

/// The arguments of the call. They keep the serial, because version 0.1.0 records it.
pub(crate) fn arguments(position: Position) -> Vec<u8> {
    mit::encode_position(Position { microseconds: IMPOSSIBLE_MICROSECONDS, ..position }).to_vec()
}

/// Whether a call only tries the link, and so says nothing about a replica.
pub(super) fn is_probe(request: &Request) -> bool {
    match Procedure::of(request.procedure) {
        Some(Procedure::Null) => true,
        Some(Procedure::GetUpdates) => mit::decode_position(&request.arguments)
            .is_ok_and(|position| position.microseconds == IMPOSSIBLE_MICROSECONDS),
        _ => false,
    }
}
