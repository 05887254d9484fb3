//! The bytes of MIT's kprop and iprop protocols, and of its update log file.

pub mod kprop;
pub mod messages;
pub mod rpc;
pub mod ulog;
mod xdr;
