//! The new host's end of a join. It trusts only the CA whose fingerprint is in the token.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use kreplica_dump::Escaped;
use rcgen::{CertificateParams, KeyPair};
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{AlertDescription, CertificateError, ClientConfig, DigitallySignedStruct};
use rustls::{RootCertStore, SignatureScheme};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use zeroize::Zeroizing;

use super::token::Token;
use super::wire::proto::join_answer::Verdict;
use super::wire::proto::{JoinAnswer, JoinRequest};
use super::wire::{self, PROTOCOL};
use crate::access::x509;
use crate::host;

const PATIENCE: Duration = Duration::from_secs(10);
/// How often, and how long, a daemon that limits attempts is waited for.
const MAX_WAITS: u32 = 3;
const MAX_WAIT: Duration = Duration::from_secs(5);

/// A host that is about to join, and its new key, which never leaves it.
pub struct Guest(KeyPair);

/// What the inviting host gave.
pub struct Welcome {
    /// This host's certificate, in PEM.
    pub certificate: String,
    /// The CA's, which has the token's fingerprint.
    pub ca_certificate: String,
    /// The stash file.
    pub stash: Option<Zeroizing<Vec<u8>>>,
    /// The settings in the inviting host's `kdc.conf` that this host should share.
    pub realm_settings: BTreeMap<String, String>,
}

/// The token was certainly not used up by this attempt.
#[derive(Debug)]
pub struct Refused(String);

impl Guest {
    /// Makes a key.
    pub fn new() -> Result<Self> {
        Ok(Self(KeyPair::generate()?))
    }

    /// Goes on with the key of an earlier attempt. The parser's error could quote it.
    pub fn with_key(pem: &str) -> Option<Self> {
        KeyPair::from_pem(pem).ok().map(Self)
    }

    /// The private key, in PEM.
    pub fn key(&self) -> Zeroizing<String> {
        Zeroizing::new(self.0.serialize_pem())
    }

    /// Trades the token for a certificate.
    pub fn present(&self, token: &Token) -> Result<Welcome> {
        let signing_request = CertificateParams::default().serialize_request(&self.0)?;
        let request = JoinRequest {
            name: token.name.clone(),
            secret: token.secret.into(),
            signing_request: signing_request.der().to_vec(),
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let address = &token.address;
        for _ in 0..=MAX_WAITS {
            match runtime.block_on(ask(token, &request))? {
                Verdict::Welcome(welcome) => return Welcome::checked(welcome, token),
                Verdict::Refusal(words) => bail!(Refused(format!(
                    "{address} refused: {}; run `kreplica invite {}` there for a new token",
                    Escaped(words.as_bytes()),
                    token.name
                ))),
                Verdict::WaitMilliseconds(wait) => {
                    std::thread::sleep(Duration::from_millis(u64::from(wait) + 1).min(MAX_WAIT));
                }
            }
        }
        bail!(Refused(format!(
            "{address} has had too many wrong tokens from this address; try again in a minute"
        )))
    }
}

impl Welcome {
    fn checked(welcome: wire::proto::Welcome, token: &Token) -> Result<Self> {
        let stash = welcome.stash.map(Zeroizing::new);
        let ca = CertificateDer::from_pem_slice(welcome.ca_certificate.as_bytes());
        ensure!(
            ca.is_ok_and(|ca| x509::fingerprint(&ca) == token.fingerprint),
            "{} sent another CA than the token names",
            token.address
        );
        let shown = |text: String| Escaped(text.as_bytes()).to_string();
        let settings = welcome.realm_settings.into_iter();
        Ok(Self {
            certificate: welcome.certificate,
            ca_certificate: welcome.ca_certificate,
            stash,
            realm_settings: settings.map(|(name, value)| (shown(name), shown(value))).collect(),
        })
    }
}

impl std::fmt::Display for Refused {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.0)
    }
}

impl std::error::Error for Refused {}

async fn ask(token: &Token, request: &JoinRequest) -> Result<Verdict> {
    let mut stream = connect(token).await.map_err(|error| Refused(format!("{error:#}")))?;
    let exchange = async {
        wire::send(&mut stream, request).await?;
        wire::receive::<JoinAnswer>(&mut stream).await
    };
    let answer = timeout(PATIENCE, exchange).await.unwrap_or_else(|_| Err(silence()));
    let answer = answer.with_context(|| format!("{} gave no answer", token.address))?;
    answer.verdict.context("the answer is from a newer kreplica; upgrade this host")
}

/// Connects to the first address that proves to be the inviting host.
async fn connect(token: &Token) -> Result<TlsStream<TcpStream>> {
    let address = &token.address;
    let (host, port) = address.rsplit_once(':').context("the token has no port")?;
    let found = host::addresses(host, port.parse()?)
        .with_context(|| format!("cannot find {host}; add it to the DNS or to /etc/hosts"))?;
    let connector = connector(token)?;
    let name = ServerName::try_from(token.upstream_name.clone())?;
    let mut failures = Vec::new();
    for place in found {
        let attempt = async {
            let socket = TcpStream::connect(place).await.map_err(|error| {
                anyhow!(
                    "{error}; check that its daemon runs, and that the port is open to this host"
                )
            })?;
            connector.connect(name.clone(), socket).await.map_err(|error| explain(error, token))
        };
        match timeout(PATIENCE, attempt).await.unwrap_or_else(|_| Err(silence())) {
            Ok(stream) => return Ok(stream),
            Err(error) => failures.push((place, error)),
        }
    }
    Err(host::all_failed(failures).context(format!("cannot join {address}")))
}

fn silence() -> anyhow::Error {
    anyhow!("it was silent for {} s; check that the port is open to this host", PATIENCE.as_secs())
}

fn explain(error: std::io::Error, token: &Token) -> anyhow::Error {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::AlertReceived(AlertDescription::NoApplicationProtocol)) => anyhow!(
            "no invitation is open there, so the token has been used or has expired; run `kreplica \
             invite {}` there for a new one",
            token.name
        ),
        Some(rustls::Error::InvalidCertificate(CertificateError::UnknownIssuer)) => anyhow!(
            "its CA does not have the token's fingerprint, so it is not the host that made the \
             token, and the secret was not sent"
        ),
        Some(rustls::Error::InvalidCertificate(fault)) => anyhow!(
            "its certificate is not valid here ({fault}), so the secret was not sent; check both \
             hosts' clocks"
        ),
        _ => anyhow!(error).context("TLS failed"),
    }
}

fn connector(token: &Token) -> Result<TlsConnector> {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let verifier = PinnedCa { fingerprint: token.fingerprint, provider: provider.clone() };
    let mut config = ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_no_client_auth();
    config.alpn_protocols = vec![PROTOCOL.into()];
    Ok(Arc::new(config).into())
}

/// Finds the CA among the certificates that the server sends, by its fingerprint. Everything else
/// is rustls's usual check, with that CA as the only root.
#[derive(Debug)]
struct PinnedCa {
    fingerprint: [u8; 32],
    provider: Arc<CryptoProvider>,
}

impl ServerCertVerifier for PinnedCa {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let ca = others.iter().find(|other| x509::fingerprint(other) == self.fingerprint);
        let mut roots = RootCertStore::empty();
        roots.add(ca.ok_or(CertificateError::UnknownIssuer)?.clone())?;
        WebPkiServerVerifier::builder_with_provider(roots.into(), self.provider.clone())
            .build()
            .map_err(|error| rustls::Error::General(error.to_string()))?
            .verify_server_cert(certificate, &[], name, ocsp, now)
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(rustls::PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let algorithms = &self.provider.signature_verification_algorithms;
        rustls::crypto::verify_tls13_signature(message, certificate, signature, algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}
