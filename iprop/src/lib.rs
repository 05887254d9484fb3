//! What replication is made of: records split into a replicated and a local part, updates, and
//! the decisions of the protocols. Nothing here does I/O.
//!
//! This crate is internal to kreplica; its interface may change with any release.

#![forbid(unsafe_code)]

mod backoff;
mod codec;
mod history;
mod local;
pub mod lockout;
pub mod mit;
mod name;
mod replicated;
mod update;

pub use backoff::Backoff;
pub use codec::Malformed;
pub use history::{History, ResyncReason};
pub use local::LocalState;
pub use name::{Kind, Name};
pub use replicated::{Replicated, merge_into};
pub use update::{Change, Update};

/// The protobuf messages of `proto/update.proto`.
#[allow(missing_docs)]
pub mod proto {
    include!(concat!(env!("OUT_DIR"), "/kreplica.update.v1.rs"));
}
