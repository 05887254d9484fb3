//! Connecting to one node of etcd.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use hyper::Uri;
use hyper_util::rt::TokioIo;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tonic::transport::Channel;

use crate::config::EtcdSettings;
use crate::host;

const USUAL_PORT: u16 = 2379;

#[derive(Clone)]
pub(super) struct Endpoint {
    pub url: String,
    host: String,
    port: u16,
    security: Security,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Security {
    Tls,
    Loopback,
}

impl Endpoint {
    pub fn parse(url: &str) -> Result<Self> {
        ensure!(
            !url.contains('@'),
            "an --etcd URL has a user in it; log in with --etcd-cert instead"
        );
        let malformed = || format!("--etcd {url:?} is not https://HOST:PORT");
        let uri: Uri = url.parse().ok().with_context(malformed)?;
        let authority = uri.authority().filter(|_| uri.path() == "/").with_context(malformed)?;
        let host = host::without_brackets(authority.host());
        let is_loopback =
            host == "localhost" || host.parse().is_ok_and(|it: IpAddr| it.is_loopback());
        let security = match uri.scheme_str() {
            Some("https") => Security::Tls,
            Some("http") if is_loopback => Security::Loopback,
            Some("http") => bail!(
                "--etcd {url} is plain HTTP, which is accepted only for loopback, because whoever can \
                 write to etcd chooses the primary; use https, with --etcd-ca"
            ),
            _ => bail!(malformed()),
        };
        let has_port = authority.as_str() != authority.host();
        let port =
            if has_port { authority.port_u16().with_context(malformed)? } else { USUAL_PORT };
        Ok(Self { url: url.into(), host: host.into(), port, security })
    }

    /// Fails if the settings lack what this endpoint needs.
    pub fn check(&self, settings: &EtcdSettings) -> Result<()> {
        if self.security == Security::Tls { connector(settings).map(drop) } else { Ok(()) }
    }

    /// The certificates are read for each connection, so that renewing them needs no reload.
    pub async fn connect(&self, settings: &EtcdSettings) -> Result<Channel> {
        let socket = self.open_socket().await?;
        if self.security == Security::Loopback {
            return channel(socket).await;
        }
        let name = ServerName::try_from(self.host.clone())?;
        let handshake = async {
            let mut stream = connector(settings)?.connect(name, socket).await?;
            // The server may judge our certificate only after our side of the handshake has ended.
            stream.fill_buf().await?;
            anyhow::Ok(stream)
        };
        channel(handshake.await.context("TLS failed (check --etcd-ca and --etcd-cert)")?).await
    }

    async fn open_socket(&self) -> Result<TcpStream> {
        let Self { host, port, .. } = self.clone();
        let mut addresses =
            tokio::task::spawn_blocking(move || host::addresses(&host, port)).await??;
        addresses.retain(|it: &SocketAddr| self.security == Security::Tls || it.ip().is_loopback());
        let socket = TcpStream::connect(&addresses[..]).await?;
        socket.set_nodelay(true)?;
        Ok(socket)
    }
}

/// A channel over one connection. The client, not the channel, decides where to connect next.
async fn channel(stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static) -> Result<Channel> {
    let mut stream = Some(TokioIo::new(stream));
    let connector = tower::service_fn(move |_| {
        std::future::ready(stream.take().ok_or(io::Error::from(io::ErrorKind::NotConnected)))
    });
    Ok(Channel::from_static("http://etcd").connect_with_connector(connector).await?)
}

/// etcd 3.4 has no TLS 1.3, so 1.2 is allowed here, unlike on the native link.
fn connector(settings: &EtcdSettings) -> Result<TlsConnector> {
    let ca = settings.ca.as_deref().context("an https --etcd needs --etcd-ca")?;
    let mut roots = RootCertStore::empty();
    certificates(ca)?.into_iter().try_for_each(|certificate| roots.add(certificate))?;
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots);
    let mut config = match &settings.client {
        Some((certificate, key)) => builder
            .with_client_auth_cert(certificates(certificate)?, private_key(key)?)
            .context("cannot use --etcd-cert with --etcd-key")?,
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(Arc::new(config).into())
}

/// The errors of the PEM reader are dropped here and below, because they can quote a line of a key.
fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let text = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let all = CertificateDer::pem_slice_iter(&text).collect::<Result<Vec<_>, _>>().ok();
    all.filter(|all| !all.is_empty())
        .with_context(|| format!("{} holds no certificate", path.display()))
}

fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    let text = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let key = PrivateKeyDer::from_pem_slice(&text).ok();
    key.with_context(|| format!("{} holds no private key", path.display()))
}
