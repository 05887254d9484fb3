//! The native link: gRPC over mutual TLS, as `proto/replication.proto` describes it.
//!
//! The upstream's end is `listener` and `service`. The replica's end is `follower`, which does what
//! `following` decides, with one of its `upstreams`, and takes updates through `batches`. `resync`
//! carries the calls that are built on `difference`. Most other files hold both ends of one call.

mod batches;
mod departure;
mod dial;
mod difference;
mod follower;
mod following;
mod listener;
mod locate;
mod old_primary;
mod renewal;
mod reporting;
mod resync;
mod service;
mod shared_lockout;
mod snapshot;
mod upstreams;
mod verify;
mod wire;

pub(crate) use batches::split_after_last_commit;
pub(crate) use departure::{announce_moves, forget_the_departed};
pub(crate) use dial::{Client, Dialer, client};
pub(crate) use follower::Follower;
pub(crate) use following::Call;
pub(crate) use listener::Listener;
pub(crate) use locate::Asker;
pub(crate) use old_primary::OldPrimarySearch;
pub(crate) use renewal::{Renewer, Signer};
pub(crate) use resync::{Caller, forget_cut_resync};
pub(crate) use service::{Peer, Service};
pub(crate) use shared_lockout::follow as exchange_lockout;
pub(crate) use upstreams::Upstreams;
pub(crate) use verify::{Comparison, compare};
pub(crate) use wire::{PATIENCE, call_failed, printable};
