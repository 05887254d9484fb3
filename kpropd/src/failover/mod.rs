//! Changing which host is the primary, without losing a change that only one host has.

mod commands;
pub(crate) mod divergence;
mod saved;

pub(crate) use commands::save_own_changes;
pub use commands::{demote, promote};
pub use saved::Saved;
pub(crate) use saved::{
    demoted_dumps, diverged_dumps, save_diverged, save_unconfirmed, unconfirmed_dumps,
    was_demoted_without_fork,
};
