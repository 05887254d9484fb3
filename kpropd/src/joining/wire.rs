//! The messages of joining, and how the one exchange of a host with no certificate is framed.

use anyhow::{Context, Result, ensure};
use prost::Message;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use zeroize::Zeroizing;

/// The protocol that a host with no certificate names in its TLS hello.
pub(super) const PROTOCOL: &[u8] = b"kreplica-join/1";

pub(super) const MAX_STASH_BYTES: usize = 32 << 10;
const MAX_MESSAGE_BYTES: usize = 2 * MAX_STASH_BYTES;

#[allow(missing_docs, clippy::all)]
pub(crate) mod proto {
    include!(concat!(env!("OUT_DIR"), "/kreplica.joining.v1.rs"));
}

pub(super) async fn send(
    stream: &mut (impl AsyncWrite + Unpin),
    message: &impl Message,
) -> Result<()> {
    let bytes = Zeroizing::new(message.encode_to_vec());
    stream.write_u32(bytes.len().try_into()?).await?;
    stream.write_all(&bytes).await?;
    Ok(stream.flush().await?)
}

pub(super) async fn receive<M: Message + Default>(
    stream: &mut (impl AsyncRead + Unpin),
) -> Result<M> {
    let length = stream.read_u32().await.context("the connection was closed")? as usize;
    ensure!(length <= MAX_MESSAGE_BYTES, "the peer's message is larger than 64 KiB");
    let mut bytes = Zeroizing::new(vec![0; length]);
    stream.read_exact(&mut bytes).await.context("the connection was closed")?;
    M::decode(&bytes[..]).ok().context("the peer's message cannot be read")
}
