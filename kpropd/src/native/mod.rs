//! The native link: gRPC over mutual TLS, as `proto/replication.proto` describes it.

mod dial;
mod follower;
mod history;
mod listener;
mod lockout;
mod service;
mod snapshot;
mod verify;

use std::time::Duration;

pub(crate) use dial::Dialer;
pub(crate) use follower::follow;
pub(crate) use history::watch_former_upstream;
pub(crate) use listener::serve;
pub(crate) use verify::compare;

/// How often a server with nothing to say sends an empty batch.
const HEARTBEAT: Duration = Duration::from_secs(5);
/// How long either end waits for the other before it gives the connection up.
const PATIENCE: Duration = Duration::from_secs(30);

#[allow(missing_docs, clippy::all)]
mod proto {
    include!(concat!(env!("OUT_DIR"), "/kreplica.replication.v1.rs"));
}

/// A call's failure in words: the peer's own, or the innermost cause.
fn describe(status: tonic::Status) -> anyhow::Error {
    match std::error::Error::source(&status) {
        Some(source) => innermost(source),
        None => anyhow::anyhow!("{}", kreplica_dump::Escaped(status.message().as_bytes())),
    }
}

fn innermost(error: &(dyn std::error::Error + 'static)) -> anyhow::Error {
    let cause = anyhow::Chain::new(error).last().unwrap_or(error).to_string();
    // rustls has a paragraph for what is only a peer that has stopped.
    anyhow::anyhow!(if cause.contains("close_notify") {
        "the connection was closed".into()
    } else {
        cause
    })
}
