//! The replica's end of a connection.

use std::io;

use anyhow::{Context, Result};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::io::AsyncBufReadExt;
use tokio::net::TcpStream;
use tonic::transport::Endpoint;

use super::proto::replication_client::ReplicationClient;
use crate::daemon::Shared;
use crate::ledger::Followed;

pub(super) type Client = ReplicationClient<tonic::transport::Channel>;

/// A batch, and the largest record that can end it.
const MAX_MESSAGE_BYTES: usize = 2 * kreplica_dump::MAX_RECORD_BYTES;
const WINDOW_BYTES: u32 = 4 << 20;

#[derive(Clone)]
pub(crate) struct Dialer {
    address: String,
    name: ServerName<'static>,
    /// The upstream as messages name it.
    pub label: String,
}

impl Dialer {
    pub fn new(shared: &Shared, address: &str, name: Option<&str>) -> Result<Self> {
        shared.identity()?;
        let host = address
            .rsplit_once(':')
            .filter(|(_, port)| port.parse::<u16>().is_ok())
            .map(|(host, _)| host.trim_matches(['[', ']']))
            .with_context(|| format!("the upstream {address:?} is not HOST:PORT"))?;
        let name = name.unwrap_or(host);
        crate::certs::check_name(name)?;
        let label = if name == host { address.into() } else { format!("{name} ({address})") };
        Ok(Self { address: address.into(), name: ServerName::try_from(name)?.to_owned(), label })
    }

    pub(super) fn upstream(&self) -> Followed {
        Followed { address: self.address.clone(), name: self.name.to_str().to_ascii_lowercase() }
    }

    pub(super) async fn connect(&self, shared: &Shared) -> Result<Client> {
        let socket = TcpStream::connect(&self.address).await?;
        socket.set_nodelay(true)?;
        let handshake = async {
            let mut stream =
                shared.identity()?.connector.connect(self.name.clone(), socket).await?;
            // In TLS 1.3 the server judges our certificate after our handshake has ended. Waiting
            // for its first bytes gets its verdict in words, where HTTP/2 would lose it.
            stream.fill_buf().await?;
            anyhow::Ok(stream)
        };
        let mut stream = Some(handshake.await.context(
            "TLS failed (both certificates must be from one CA, and --upstream-name must be the \
             name in the upstream's)",
        )?);
        // One connection only: the follower, not the channel, decides when to dial again.
        let connector = tower::service_fn(move |_| {
            std::future::ready(
                stream.take().map(TokioIo::new).ok_or(io::Error::from(io::ErrorKind::NotConnected)),
            )
        });
        let channel = Endpoint::from_static("http://kreplica")
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(2 * WINDOW_BYTES)
            .max_frame_size(1 << 20)
            .connect_with_connector(connector)
            .await
            .map_err(|error| super::innermost(&error))?;
        Ok(ReplicationClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES))
    }
}
