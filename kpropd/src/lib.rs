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
pub mod failover;
mod folder;
mod gate;
mod health;
mod host;
mod ledger;
mod lockouts;
mod metrics;
pub mod mit;
mod native;
mod observe;
mod realm_keys;
mod soundness;
pub mod status;
mod supervise;
mod survey;
mod text;
mod tls;
pub mod verify;

pub use allow::Allow;
pub use config::{
    Config, IpropListen, IpropUpstream, Lifetime, Listen, MitUpstream, Pushes, ResyncExt, Upstream,
};
pub use daemon::Daemon;
pub use text::read_lines;
