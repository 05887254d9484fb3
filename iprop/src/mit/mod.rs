//! Replication with stock MIT hosts.
//!
//! `wire` has the encodings, and knows nothing of kreplica's model. `convert` translates between
//! the two. `poller` decides what a replica asks a stock primary next.

mod convert;
mod poller;
mod wire;

pub use convert::{Leniency, Unfit};
pub use poller::{Poller, Step};
pub use wire::messages::{Attribute, MitUpdate, Procedure, Status, UpdatesReply, WireName};
pub use wire::messages::{
    PROGRAM, VERSION, decode_position, decode_resync_reply, encode_position, encode_resync_reply,
};
pub use wire::{kprop, rpc, ulog};
