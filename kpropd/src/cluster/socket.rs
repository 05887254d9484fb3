//! The local socket through which a program on this host gets its write confirmed.
//!
//! It sits in the daemon's folder, so only who can write the store can reach it.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use kreplica_cluster::Epoch;
use kreplica_iprop::write::request::Step;
use kreplica_iprop::write::{MAX_MESSAGE_BYTES, Request, Verdict};
use prost::Message;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::Instant;

use super::writes::{LONGEST_WRITE, Writes};
use crate::tasks::Tasks;

pub(super) async fn serve(listener: UnixListener, writes: Writes, tasks: Tasks) {
    loop {
        match listener.accept().await {
            Ok((socket, _)) => {
                let writes = writes.clone();
                // A writer that finds nothing to write just hangs up.
                tasks.spawn(async move { drop(converse(BufReader::new(socket), &writes).await) });
            }
            Err(error) => {
                tracing::warn!("cannot accept a write: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn converse(mut socket: BufReader<UnixStream>, writes: &Writes) -> Result<()> {
    let (Step::Admit(_), deadline) = receive(&mut socket).await? else {
        bail!("it did not ask first")
    };
    let admission = match writes.admit(deadline).await {
        Ok(admission) => admission,
        Err(refusal) => return send(&mut socket, &refusal).await,
    };
    send(&mut socket, &Verdict::done()).await?;
    // A program that is frozen in the middle of a write must not prevent a handover for ever.
    let mut admission = Some(admission);
    let request = {
        let mut request = std::pin::pin!(receive(&mut socket));
        match tokio::time::timeout(LONGEST_WRITE, &mut request).await {
            Ok(request) => request?,
            Err(_) => {
                admission.take();
                request.await?
            }
        }
    };
    let verdict = match request {
        (Step::Confirm(commit), deadline) => {
            let position = commit.position.unwrap_or_default().into();
            writes.confirm(position, Epoch(commit.epoch), deadline).await
        }
        (Step::Propose(proposal), deadline) => writes.propose(proposal, deadline).await,
        (Step::Admit(_), _) => bail!("it asked twice"),
    };
    send(&mut socket, &verdict).await
}

async fn receive(socket: &mut BufReader<UnixStream>) -> Result<(Step, Instant)> {
    let length = socket.read_u32().await? as usize;
    ensure!(length <= 2 * MAX_MESSAGE_BYTES, "the request is too large");
    let mut bytes = vec![0; length];
    socket.read_exact(&mut bytes).await?;
    let request = Request::decode(&bytes[..])?;
    let Some(step) = request.step else { bail!("the request is of a later release") };
    Ok((step, Instant::now() + Duration::from_millis(request.patience_milliseconds.into())))
}

async fn send(socket: &mut BufReader<UnixStream>, verdict: &Verdict) -> Result<()> {
    let mut message = (verdict.encoded_len() as u32).to_be_bytes().to_vec();
    verdict.encode(&mut message)?;
    Ok(socket.write_all(&message).await?)
}
