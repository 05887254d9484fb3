//! The kreplica daemon. It has at most one upstream and any number of downstreams; primary,
//! relay and replica are roles of it, which it can change while it runs.
//!
//! `daemon` wires the parts together and gives each only what it uses. No part knows `daemon`, and
//! each module uses only those below it:
//!
//! | Layer | Modules |
//! |---|---|
//! | Wiring, and the commands that look at a whole host | `daemon`, `doctor`, `late_start` |
//! | Status and metrics | `monitoring` |
//! | A member of a cluster | `cluster` |
//! | The links | `verify`, `native`, `mit`, `etcd` |
//! | Inviting a host | `joining` |
//! | Work on this host's store | `failover`, `soundness`, `shared_lockout`, `backup`, `commits`, `expiry` |
//! | What the parts report to, and run on | `overview`, `ledger`, `health`, `control`, `tasks`, `access`, `confirmed`, `cluster_status`, `config`, `fault`, `units` |
//!
//! This crate is internal to kreplica; its interface may change with any release.

#![forbid(unsafe_code)]

mod access;
mod backup;
pub mod cluster;
pub mod cluster_status;
mod commits;
mod config;
mod confirmed;
mod control;
mod daemon;
pub mod doctor;
mod etcd;
mod expiry;
pub mod failover;
mod fault;
mod folder;
mod health;
mod host;
pub mod joining;
mod late_start;
mod ledger;
pub mod mit;
mod monitoring;
mod native;
mod outlet;
pub mod overview;
mod realm_keys;
mod shared_lockout;
mod soundness;
mod tasks;
mod text;
pub mod units;
pub mod verify;

pub use access::{Allow, certs};
pub use config::{
    ClusterSettings, Config, EtcdSettings, IpropListen, IpropUpstream, Lifetime, Listen,
    MitUpstream, NativeUpstream, Pushes, ResyncExt, Upstream,
};
pub use daemon::{Daemon, Settings};
pub use fault::may_pass;
pub use host::canonical as canonical_host_name;
pub use late_start::start_failed_servers;
pub use monitoring::status;
pub use realm_keys::{master_key as master_key_name, missing as missing_realm_keys};
pub use text::{read as read_text, read_lines};
