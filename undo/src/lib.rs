//! What people do with a store's history: read it, and put records back as they were.
//!
//! An undo is first a [`Plan`], which is made from a snapshot and can be shown for as long as an
//! administrator needs. Applying it is one ordinary commit.
//!
//! This crate is internal to kreplica; its interface may change with any release.

#![forbid(unsafe_code)]

mod error;
mod key_change;
mod listing;
mod master_key;
mod plan;
mod step;

pub use error::{Error, Result};
pub use key_change::KeyChange;
pub use listing::{Listed, Listing};
pub use master_key::MasterKeyName;
pub use plan::{Applied, Notice, Plan};
pub use step::Step;
