//! The kreplica daemon. It has at most one upstream and any number of downstreams; primary,
//! relay and replica are configurations of it.
//!
//! This crate is internal to kreplica; its interface may change with any release.

#![forbid(unsafe_code)]

mod allow;
pub mod certs;
mod commits;
mod config;
mod control;
mod daemon;
pub mod doctor;
mod folder;
mod gate;
mod ledger;
mod lockouts;
pub mod mit;
mod native;
mod observe;
pub mod status;
mod text;
mod tls;

pub use allow::Allow;
pub use config::{
    Config, IpropListen, IpropUpstream, Lifetime, Listen, MitUpstream, Pushes, ResyncExt, Upstream,
};
pub use daemon::Daemon;
