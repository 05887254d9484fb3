//! What both ends of the link share: its messages, its time limits, and how a call fails.

use std::fmt;
use std::time::Duration;

use kreplica_dump::Escaped;
use tokio::sync::mpsc;

/// How often a server with nothing to say sends an empty batch.
pub(super) const HEARTBEAT: Duration = Duration::from_secs(5);
/// How long either end waits for the other before it gives the connection up.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);

#[allow(missing_docs, clippy::all)]
pub(crate) mod proto {
    include!(concat!(env!("OUT_DIR"), "/kreplica.replication.v1.rs"));
}

/// Where the server puts the messages of a streamed answer.
pub(super) type Outbox<T> = mpsc::Sender<Result<T, tonic::Status>>;

/// A failure of the link. It keeps the whole error, and shows only the words that help: the peer's
/// own, or the innermost cause.
#[derive(Debug)]
pub(crate) enum LinkError {
    Call(Box<tonic::Status>),
    Connection(tonic::transport::Error),
}

pub(crate) fn call_failed(status: tonic::Status) -> LinkError {
    LinkError::Call(Box::new(status))
}

impl fmt::Display for LinkError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let error = match self {
            Self::Call(status) => match std::error::Error::source(&**status) {
                Some(source) => source,
                None => return Escaped(status.message().as_bytes()).fmt(f),
            },
            Self::Connection(error) => error,
        };
        let cause = anyhow::Chain::new(error).last().unwrap_or(error).to_string();
        // rustls has a whole paragraph for a peer that has merely stopped.
        f.write_str(if cause.contains("close_notify") {
            "the connection was closed"
        } else {
            &cause
        })
    }
}

impl std::error::Error for LinkError {}

/// A peer's words, made safe to show.
pub(crate) fn printable(words: &str) -> String {
    Escaped(words.as_bytes()).to_string()
}
