//! Account lockout as MIT krb5 ships it, as pure functions of state, policy, event and time.
//!
//! No lock is stored. An account is locked while its counters and its policy say so.
//!
//! This crate is internal to kreplica; its interface may change with any release.

#![forbid(unsafe_code)]

mod account;
mod duration;

pub use account::{Account, Attempt, Lock, Rules, Switches};
pub use duration::Seconds;
