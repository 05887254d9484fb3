//! MIT's own protocols, in both directions.
//!
//! The Kerberos libraries block, and their contexts stay on one thread, so each connection has a
//! thread of its own.

pub mod acl;
mod acl_check;
mod apply;
mod feed;
mod follow;
mod kadmind;
mod poll;
pub(crate) mod probe;
mod receive;
mod replay;
mod replica;
mod rpc_client;
mod rpc_server;
mod send;
pub mod settings;
mod setup;
mod socket;

pub(crate) use acl_check::acl_faults;
pub(crate) use feed::{Feed, is_fed};
pub(crate) use follow::{feeding, start as start_following};
pub(crate) use replica::StockReplica;
pub(crate) use rpc_client::Client;
pub use send::Push;
pub(crate) use setup::examine as examine_setup;
pub use socket::connect;
