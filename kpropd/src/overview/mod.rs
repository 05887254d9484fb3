//! The tree of hosts below this one, as `status --all` and the web page show it.
//!
//! Each replica sends its upstream a report every two seconds: its own state, and the tree below
//! it. Members of a cluster ask each other for theirs. So showing the tree calls no other host.
//!
//! A tree is a flat list, in which each host is followed by those below it. Nothing recurses on a
//! peer's data.
//!
//! | Module | Job |
//! |---|---|
//! | `host` | What is known of one host. |
//! | `tree` | Joins the neighbours' reports into one tree, and decides each host's state. |
//! | `wire` | Encodes a report, and holds a peer's to the limits. |
//! | `reports` | Keeps the neighbours' last reports, and hands this host's own to the links. |

mod host;
mod reports;
#[cfg(test)]
mod tests;
mod tree;
mod wire;

pub use host::{Host, Link, Note, State};
pub(crate) use reports::{Reports, pauses};
pub use tree::Overview;
pub(crate) use tree::{Account, Neighbour};
pub(crate) use wire::{MAX_MESSAGE_BYTES, proto};
