//! The upstream's end of a connection: TLS, the peer's name, and the limits on strangers.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use anyhow::anyhow;
use hyper::{Request, Response};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio_rustls::LazyConfigAcceptor;
use tokio_stream::wrappers::ReceiverStream;
use tonic::body::Body;
use tonic::server::NamedService;
use tonic::transport::server::{Connected, Server};
use tower::ServiceExt;

use super::renewal::Signer;
use super::service::{Peer, Service};
use super::wire::proto::replication_server::ReplicationServer;
use super::wire::{HEARTBEAT, PATIENCE};
use crate::access::gate::{self, Gate, Stranger};
use crate::access::{AllowList, Credentials, names_in};
use crate::joining::Reception;
use crate::joining::proto::certificates_server::{self, CertificatesServer};

/// A replica sends positions and little else.
const MAX_REQUEST_BYTES: usize = 1 << 20;

/// A member forwards each of its programs' writes as a call of its own.
const MAX_CALLS: u32 = 64;

/// Everything that answers on the native port, but for a cluster.
pub(crate) struct Listener {
    pub socket: TcpListener,
    pub gate: Gate,
    pub credentials: Credentials,
    pub service: Service,
    pub signer: Signer,
    pub reception: Reception,
}

/// Decides what a new connection may do.
#[derive(Clone)]
struct Door {
    credentials: Credentials,
    allowed: watch::Receiver<AllowList>,
    reception: Reception,
}

impl Listener {
    /// `members` answers the calls that only the members of a cluster make.
    pub async fn serve<M>(self, members: Option<M>)
    where
        M: tower::Service<Request<Body>, Response = Response<Body>, Error = Infallible>,
        M: NamedService + Clone + Send + 'static,
        M::Future: Send,
    {
        let Self { socket: listener, gate, credentials, service, signer, reception } = self;
        let door = Door { credentials, allowed: service.allowed.clone(), reception };
        let tasks = service.tasks.clone();
        let (connections, incoming) = mpsc::channel(16);
        let service = ReplicationServer::new(service).max_decoding_message_size(MAX_REQUEST_BYTES);
        let signer = CertificatesServer::new(signer).max_decoding_message_size(MAX_REQUEST_BYTES);
        let service = tower::service_fn(move |request: Request<Body>| {
            let called = request.uri().path().split('/').nth(1);
            let members = members.clone().filter(|_| called == Some(M::NAME));
            let is_of_signer = called == Some(certificates_server::SERVICE_NAME);
            let signer = signer.clone();
            let service = service.clone();
            async move {
                match members {
                    Some(members) => members.oneshot(request).await,
                    None if is_of_signer => signer.oneshot(request).await,
                    None => service.oneshot(request).await,
                }
            }
        });
        let server = Server::builder()
            .http2_keepalive_interval(Some(HEARTBEAT * 2))
            .http2_keepalive_timeout(Some(PATIENCE))
            .max_concurrent_streams(MAX_CALLS)
            .serve_with_incoming(service, ReceiverStream::new(incoming));
        let accept = async {
            loop {
                let (socket, address, stranger) = gate.accept(&listener).await;
                let connections = connections.clone();
                let handshake = door.clone().handshake(socket, address, stranger);
                tasks.spawn(async move {
                    match handshake.await {
                        Ok(Some(connection)) => {
                            drop(connections.send(io::Result::Ok(connection)).await);
                        }
                        Ok(None) => {}
                        Err(error) => tracing::warn!("refused {address}: TLS failed: {error}"),
                    }
                });
            }
        };
        tokio::select! {
            Err(error) = server => tracing::error!("the native listener failed: {error}"),
            () = accept => {}
        }
    }
}

impl Door {
    /// `None` for a peer that came to join. It has been answered, and never reaches the calls.
    async fn handshake(
        self,
        socket: TcpStream,
        address: SocketAddr,
        stranger: Stranger,
    ) -> anyhow::Result<Option<Connection>> {
        let socket = Metered { socket, stranger: Some((stranger, gate::MAX_BYTES)) };
        let start = LazyConfigAcceptor::new(Default::default(), socket).await?;
        let identity = self.credentials.identity()?;
        if let Some(settings) = self.reception.settings_for(&start.client_hello(), &identity) {
            self.reception.receive(start.into_stream(settings).await?, address).await?;
            return Ok(None);
        }
        let mut stream = start.into_stream(identity.server).await?;
        let (socket, session) = stream.get_mut();
        let certificate = session.peer_certificates().and_then(<[_]>::first);
        let certificate = certificate.ok_or_else(|| anyhow!("it has no certificate"))?.clone();
        let names = names_in(&certificate);
        // A peer that is not allowed stays connected within the gate's limits, so that its call can
        // be refused in words.
        if let Some(name) = names.iter().find(|name| self.allowed.borrow().contains(name)) {
            socket.stranger = None;
            let name = name.clone();
            let certificate = certificate.clone();
            tokio::task::spawn_blocking(move || self.reception.arrived(&name, &certificate));
        }
        let certificate = certificate.into();
        let peer = Peer { names, certificate, address, hearing: Default::default() };
        Ok(Some(Connection { stream, peer }))
    }
}

/// A socket that reads only so many bytes from a stranger.
struct Metered {
    socket: TcpStream,
    stranger: Option<(Stranger, usize)>,
}

struct Connection {
    stream: tokio_rustls::server::TlsStream<Metered>,
    peer: Peer,
}

impl Connected for Connection {
    type ConnectInfo = Peer;

    fn connect_info(&self) -> Peer {
        self.peer.clone()
    }
}

impl AsyncRead for Metered {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.socket).poll_read(cx, buffer))?;
        if let Some((_, allowance)) = &mut self.stranger {
            let left = allowance.checked_sub(buffer.filled().len() - before);
            *allowance =
                left.ok_or_else(|| io::Error::other("it sent 64 KiB without authenticating"))?;
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

macro_rules! write_through {
    ($wrapper:ty, $inner:ident) => {
        impl AsyncWrite for $wrapper {
            fn poll_write(
                mut self: Pin<&mut Self>,
                cx: &mut Context<'_>,
                bytes: &[u8],
            ) -> Poll<io::Result<usize>> {
                Pin::new(&mut self.$inner).poll_write(cx, bytes)
            }

            fn poll_write_vectored(
                mut self: Pin<&mut Self>,
                cx: &mut Context<'_>,
                slices: &[io::IoSlice<'_>],
            ) -> Poll<io::Result<usize>> {
                Pin::new(&mut self.$inner).poll_write_vectored(cx, slices)
            }

            fn is_write_vectored(&self) -> bool {
                self.$inner.is_write_vectored()
            }

            fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
                Pin::new(&mut self.$inner).poll_flush(cx)
            }

            fn poll_shutdown(
                mut self: Pin<&mut Self>,
                cx: &mut Context<'_>,
            ) -> Poll<io::Result<()>> {
                Pin::new(&mut self.$inner).poll_shutdown(cx)
            }
        }
    };
}

write_through!(Metered, socket);
write_through!(Connection, stream);
