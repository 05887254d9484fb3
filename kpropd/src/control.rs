//! The local socket through which commands ask a running daemon: one line of JSON each way.
//!
//! It sits in the daemon's folder, of mode 0700, so only who can read the keys can reach it.

use std::io::Write;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};

use crate::daemon::Shared;
use crate::folder::Folder;
use crate::status::Status;
use crate::verify::{self, Repair};

#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    Status,
    OwnLedger,
    Verify(Repair),
}

impl Request {
    fn patience(&self) -> Option<Duration> {
        match self {
            Self::Status | Self::OwnLedger => Some(Duration::from_secs(3)),
            Self::Verify(_) => None,
        }
    }
}

pub(crate) fn ask<T: DeserializeOwned>(database_name: &Path, request: &Request) -> Result<T> {
    let connected =
        Folder::of(database_name).with_socket_path(std::os::unix::net::UnixStream::connect);
    let mut socket = connected.context(
        "no daemon is running on this store; start its service, or `kreplica serve --follow`",
    )?;
    socket.set_read_timeout(request.patience())?;
    writeln!(socket, "{}", serde_json::to_string(request)?)?;
    let answer: Result<T, String> = serde_json::from_reader(std::io::BufReader::new(socket))
        .context("the daemon did not answer")?;
    answer.map_err(|message| anyhow!(message))
}

/// The caller holds the folder's lock, so a socket that is there is a dead daemon's.
pub(crate) fn bind(folder: &Folder) -> Result<UnixListener> {
    let bound = folder.with_socket_path(|path| {
        let _ = std::fs::remove_file(&path);
        UnixListener::bind(path)
    });
    bound.context("cannot make the control socket")
}

pub(crate) async fn serve(listener: UnixListener, shared: Arc<Shared>) {
    loop {
        match listener.accept().await {
            Ok((socket, _)) => shared.spawn(answer(socket, shared.clone())),
            Err(error) => {
                tracing::warn!("cannot accept a command: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn answer(mut socket: UnixStream, shared: Arc<Shared>) {
    let answer = async {
        let mut line = String::new();
        BufReader::new((&mut socket).take(4096)).read_line(&mut line).await?;
        anyhow::Ok(
            match serde_json::from_str(&line)
                .context("the daemon is older than this command; restart it")?
            {
                Request::OwnLedger => serde_json::to_value(shared.ledger.entries().own)?,
                Request::Verify(repair) => serde_json::to_value(
                    tokio::task::spawn_blocking(move || verify::run(&shared, repair)).await??,
                )?,
                Request::Status => serde_json::to_value(
                    tokio::task::spawn_blocking(move || Status::of_daemon(&shared)).await??,
                )?,
            },
        )
    };
    let answer = answer.await.map_err(|error| format!("{error:#}"));
    // A command that has gone away needs no answer.
    let _ = socket.write_all(&serde_json::to_vec(&answer).unwrap_or_default()).await;
}
