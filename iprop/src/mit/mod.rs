//! MIT's own replication protocols and log file: their encodings and their decisions.

mod convert;
pub mod kprop;
mod messages;
mod poller;
pub mod rpc;
pub mod ulog;
mod xdr;

pub use convert::{Leniency, Unfit};
pub use messages::{Attribute, MitUpdate, Procedure, Status, UpdatesReply, WireName};
pub use messages::{
    PROGRAM, VERSION, decode_position, decode_resync_reply, encode_position, encode_resync_reply,
};
pub use poller::{Poller, Step};
