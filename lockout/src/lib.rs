//! Account lockout as MIT krb5 ships it, as pure functions of state, policy, event and time.
//!
//! An account is locked while its counters and its policy say so. [`View`] adds what the other
//! KDCs of a realm have shared.
//!
//! This crate is internal to kreplica; its interface may change with any release.

#![forbid(unsafe_code)]

mod account;
mod duration;
mod shared_lockout;

pub use account::{Account, Attempt, Lock, Rules, Switches};
pub use duration::Seconds;
pub use shared_lockout::{Event, EventKind, Events, Mode, Origin, Stamp};
pub use shared_lockout::{LAPSED, MAX_AHEAD, Sharing, View};
