//! Finds where a replica differs from its upstream, and sends only that. Resyncs, verification and
//! repair all use it.
//!
//! The replica cuts its records into `ranges` and sends a digest of each. The `upstream` hashes the
//! same ranges of its own snapshot as they arrive, and answers with `spans`: the records of each
//! range that differs, compressed. Both walk their store once, at the same time, and there is one
//! round trip. A new replica has a single range, so it is sent everything.
//!
//! The answer ends with a digest of the digests of all ranges and spans. The `replica` works out the
//! same from what it has stored, and so proves that it equals the snapshot before it commits.
//!
//! Spans that have arrived are kept in a `spool`. After a cut, the replica applies those first and
//! describes the result, so the upstream sends only the rest, and what has changed since.

mod ranges;
mod replica;
mod spans;
mod spool;
#[cfg(test)]
mod tests;
mod upstream;

pub(super) use ranges::Cutter;
pub(super) use replica::{Answer, apply_leap, apply_resync};
pub(super) use spool::Spool;
pub(super) use upstream::{Sent, send_changed, send_differences};

#[allow(missing_docs, clippy::all)]
pub(crate) mod proto {
    include!(concat!(env!("OUT_DIR"), "/kreplica.difference.v1.rs"));
}
