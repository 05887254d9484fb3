//! The replica's end of a connection.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::io::AsyncBufReadExt;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tonic::transport::{Channel, Endpoint};

use super::wire::LinkError;
use super::wire::proto::replication_client::ReplicationClient;
use crate::access::Credentials;
use crate::config::NativeUpstream;
use crate::host;
use crate::ledger::LastUpstream;
use crate::tasks::Tasks;

pub(crate) type Client = ReplicationClient<Channel>;

/// A batch, and the largest record that can end it.
const MAX_MESSAGE_BYTES: usize = 2 * kreplica_dump::MAX_RECORD_BYTES;
/// Enough to fill 1 Gbit/s at a round trip of 130 ms.
const WINDOW_BYTES: u32 = 16 << 20;
/// How long each address has to accept the connection, and then to finish the handshakes.
const CONNECT_PATIENCE: Duration = Duration::from_secs(5);
const HANDSHAKE_PATIENCE: Duration = Duration::from_secs(10);
/// Replaces both of those where another host could be tried. It also limits the wait for a ping.
const SHORT_PATIENCE: Duration = Duration::from_secs(3);
/// How long such a connection may be quiet before it is pinged.
const PING_AFTER: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) struct Dialer {
    credentials: Credentials,
    host: String,
    port: u16,
    name: ServerName<'static>,
    is_impatient: bool,
    /// The upstream as messages name it.
    pub label: String,
}

impl Dialer {
    pub fn new(credentials: &Credentials, upstream: &NativeUpstream) -> Result<Self> {
        credentials.identity()?;
        let address = &upstream.address;
        let (host, port) = address
            .rsplit_once(':')
            .and_then(|(host, port)| Some((host::without_brackets(host), port.parse().ok()?)))
            .with_context(|| format!("the upstream {address:?} is not HOST:PORT"))?;
        let name = host::canonical(upstream.name.as_deref().unwrap_or(host))?;
        let is_same = host::canonical(host).is_ok_and(|host| host == name);
        let label = if is_same { address.into() } else { format!("{name} ({address})") };
        Ok(Self {
            credentials: credentials.clone(),
            host: host.into(),
            port,
            name: ServerName::try_from(name)?,
            is_impatient: false,
            label,
        })
    }

    /// Makes it give up within seconds on a host that is frozen or cut off.
    pub(super) fn impatient(self) -> Self {
        Self { is_impatient: true, ..self }
    }

    pub(super) fn upstream(&self) -> LastUpstream {
        let host = host::canonical(&self.host).unwrap_or_else(|_| self.host.clone());
        let host = if host.contains(':') { format!("[{host}]") } else { host };
        let address = format!("{host}:{}", self.port);
        LastUpstream { address, name: self.name.to_str().into(), others: Vec::new() }
    }

    /// As [`Self::connect`], on a worker thread.
    pub(super) fn connect_blocking(&self, tasks: &Tasks) -> Result<Client> {
        tasks.wait(Duration::MAX, self.connect())?
    }

    /// Connects to the first address that proves to be the upstream. Each address has its own
    /// time limits, so the caller needs none.
    pub(super) async fn connect(&self) -> Result<Client> {
        self.channel().await.map(client)
    }

    /// As [`Self::connect`], for any service.
    pub async fn channel(&self) -> Result<Channel> {
        let host = self.host.clone();
        let port = self.port;
        let addresses = tokio::task::spawn_blocking(move || host::addresses(&host, port)).await??;
        let mut failures = Vec::new();
        for address in addresses {
            match self.connect_to(address).await {
                Ok(client) => return Ok(client),
                Err(error) => failures.push((address, error)),
            }
        }
        Err(host::all_failed(failures))
    }

    async fn connect_to(&self, address: SocketAddr) -> Result<Channel> {
        let silence = |time: Duration| format!("the peer was silent for {} s", time.as_secs());
        let limit = |usual| if self.is_impatient { SHORT_PATIENCE } else { usual };
        let socket = timeout(limit(CONNECT_PATIENCE), TcpStream::connect(address)).await;
        let socket = socket.ok().with_context(|| silence(limit(CONNECT_PATIENCE)))??;
        let client = timeout(limit(HANDSHAKE_PATIENCE), self.shake_hands(socket)).await;
        client.ok().with_context(|| silence(limit(HANDSHAKE_PATIENCE)))?
    }

    async fn shake_hands(&self, socket: TcpStream) -> Result<Channel> {
        socket.set_nodelay(true)?;
        let handshake = async {
            let mut stream =
                self.credentials.identity()?.connector.connect(self.name.clone(), socket).await?;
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
        let mut endpoint = Endpoint::from_static("http://kreplica");
        if self.is_impatient {
            endpoint =
                endpoint.http2_keep_alive_interval(PING_AFTER).keep_alive_timeout(SHORT_PATIENCE);
        }
        let channel = endpoint
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(2 * WINDOW_BYTES)
            .max_frame_size(1 << 20)
            .connect_with_connector(connector)
            .await
            .map_err(LinkError::Connection)?;
        Ok(channel)
    }
}

pub(crate) fn client(channel: Channel) -> Client {
    ReplicationClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES)
}
