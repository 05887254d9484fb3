//! The decisions of one member of a cluster. Nothing here does I/O or reads a clock.
//!
//! etcd holds a [`Record`]: an epoch, its primary, and the in-sync set. It changes only by
//! compare-and-swap. The rules keep one thing true: **every member of the set has every confirmed
//! write.**
//!
//! 1. The primary confirms a write only when all the members that it waits for have it.
//! 2. It waits for a member before it asks to add it, and until it has seen it removed.
//! 3. It adds a member only when that has every write that any primary may have confirmed.
//! 4. Only a member of the set takes over, and it raises the epoch in the same swap.
//! 5. A member that has served an epoch never serves an older one.
//!
//! So a deposed primary waits for its successor, which no longer answers, and its swaps fail. No rule
//! depends on a lease or a clock. Those only decide when a member tries something.
//!
//! A [`Member`] takes [`Event`]s and gives [`Action`]s. The daemon performs them, and so does the
//! model checker in `model.rs`.
//!
//! This crate is internal to kreplica; its interface may change with any release.

#![forbid(unsafe_code)]

mod member;
#[cfg(test)]
mod model;
mod primary;
mod record;
mod rules;
#[cfg(test)]
mod tests;

pub use member::{Action, Event, Member, Objection, Role};
pub use primary::Primary;
pub use record::{Epoch, Record, Standing};
