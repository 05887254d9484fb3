//! What replication is made of. Nothing here does I/O.
//!
//! - `model` is kreplica's own: records split into a replicated and a local part, updates, and
//!   positions in a log. It knows nothing of MIT's protocols, and is exported from the root.
//! - [`mit`] has MIT's wire formats, their translation to and from the model, and the decisions of
//!   a replica that polls a stock primary.
//! - [`shared_lockout`] encodes the lockout events that KDCs exchange.
//! - [`mod@write`] has the messages by which a cluster confirms a write.
//!
//! This crate is internal to kreplica; its interface may change with any release.

#![forbid(unsafe_code)]

mod backoff;
mod malformed;
pub mod mit;
mod model;
pub mod shared_lockout;
pub mod write;

pub use backoff::Backoff;
pub use malformed::Malformed;
pub use model::{Act, Origin, Time, When, merge_into, proto};
pub use model::{Change, History, Kind, LocalState, Name, Replicated, ResyncReason, Update};
