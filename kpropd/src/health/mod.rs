//! Whether a host is healthy. It is so only on recent proof, never for want of a known error.
//!
//! The daemon's parts report facts to [`Health`]. Those facts, with what the store and the ledger
//! say, make up the [`Evidence`]. [`judge()`] turns evidence and a time into a list of [`Finding`]s.
//! Nothing here reads a file or a socket, or knows the parts that report to it.

mod cluster;
mod evidence;
mod facts;
mod feeding;
mod finding;
mod judge;
mod lineage;
#[cfg(test)]
mod tests;

pub(crate) use evidence::{
    Certificate, DaemonState, Evidence, Kadmind, Lasting, Now, OtherDatabase, Promoted, Replica,
    ReplicaKind, Setup, Upstream,
};
pub(crate) use facts::{Facts, Health, LinkState, LockoutTask, Protocol};
pub(crate) use feeding::Feeding;
pub(crate) use finding::{Age, Finding, Place, Rebuild, Severity};
pub(crate) use judge::{MAX_RELAYED, certificate, is_connected, judge, relayed};
