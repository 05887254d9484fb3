//! The local socket through which commands ask a running daemon: one line of JSON each way.
//!
//! It sits in the daemon's folder, of mode 0700, so only who can read the keys can reach it.

use std::io::Write;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};

use crate::folder::Folder;
use crate::ledger::ThisHost;
use crate::tasks::Tasks;

pub(crate) const SOCKET: &str = "control";
/// How a daemon of any release starts its answer to a request that it does not know.
pub(crate) const OLDER_DAEMON: &str = "the daemon is older than this command; restart it";

#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    Status,
    Overview,
    #[serde(rename = "OwnLedger")]
    Ledger,
    Verify(Repair),
    Cluster(ClusterCommand),
    /// Reload the settings, which must then let this invited host join.
    Admit(String),
}

/// What an operator asks of a member of a cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ClusterCommand {
    /// Ask every member how far it has come.
    Status,
    /// Start the cluster.
    Init,
    /// Make this member the primary.
    Switch(String),
    /// Make the member that is asked the primary, whatever it lacks.
    ForcePrimary,
    /// Hand the primary's office over, if this member has it and another can take it.
    MakeWay,
}

/// Nothing listens on the socket.
#[derive(Debug)]
pub(crate) struct NoDaemon;

impl std::fmt::Display for NoDaemon {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(
            "no daemon is running on this store; start its service, or `kreplica serve --follow`",
        )
    }
}

/// Whether a verification puts right what differs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Repair {
    /// It is only named.
    No,
    /// It is replaced with the upstream's.
    Yes,
}

impl Request {
    fn patience(&self) -> Option<Duration> {
        match self {
            Self::Status | Self::Overview | Self::Ledger => Some(Duration::from_secs(3)),
            Self::Cluster(_) | Self::Admit(_) => Some(Duration::from_secs(30)),
            Self::Verify(_) => None,
        }
    }
}

pub(crate) fn ask<T: DeserializeOwned>(database_name: &Path, request: &Request) -> Result<T> {
    let connected =
        Folder::of(database_name).with_socket_path(SOCKET, std::os::unix::net::UnixStream::connect);
    let mut socket = connected.context(NoDaemon)?;
    socket.set_read_timeout(request.patience())?;
    writeln!(socket, "{}", serde_json::to_string(request)?)?;
    let answer: Result<T, String> = serde_json::from_reader(std::io::BufReader::new(socket))
        .context("the daemon did not answer")?;
    answer.map_err(|message| anyhow!(message))
}

/// What the ledger says of this host, from the daemon or else from the ledger's file.
pub(crate) fn read_ledger(database_name: &Path) -> ThisHost {
    let from_file = || Folder::of(database_name).read_ledger().unwrap_or_default().this_host;
    ask(database_name, &Request::Ledger).unwrap_or_else(|_| from_file())
}

/// `answer` may block.
pub(crate) async fn serve(
    listener: UnixListener,
    tasks: Tasks,
    answer: impl Fn(Request) -> Result<Value> + Clone + Send + 'static,
) {
    loop {
        match listener.accept().await {
            Ok((socket, _)) => tasks.spawn(converse(socket, answer.clone())),
            Err(error) => {
                tracing::warn!("cannot accept a command: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn converse(
    mut socket: UnixStream,
    answer: impl Fn(Request) -> Result<Value> + Send + 'static,
) {
    let answer = async {
        let mut line = String::new();
        BufReader::new((&mut socket).take(4096)).read_line(&mut line).await?;
        let request = serde_json::from_str(&line).context(OLDER_DAEMON)?;
        tokio::task::spawn_blocking(move || answer(request)).await?
    };
    let answer = answer.await.map_err(|error| format!("{error:#}"));
    // A command that has gone away needs no answer.
    let _ = socket.write_all(&serde_json::to_vec(&answer).unwrap_or_default()).await;
}
