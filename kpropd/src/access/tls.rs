//! This host's TLS identity. Both ends prove a certificate from the one CA. The only exception is an
//! invited host, which connects once to be given its certificate.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use kreplica_dump::Timestamp;
use parking_lot::Mutex;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::TlsConnector;

use super::certs::{self, CA_CERTIFICATE, HOST_CERTIFICATE, HOST_KEY};
use super::x509::{Validity, names_in};

#[derive(Clone)]
pub(crate) struct Identity {
    pub server: Arc<ServerConfig>,
    pub connector: TlsConnector,
    pub certificate: CertificateDer<'static>,
    /// The first name in this host's certificate.
    pub name: String,
    /// When this host's certificate, or the CA's, runs out.
    pub expires: Timestamp,
    folder: PathBuf,
    verifier: Arc<dyn ClientCertVerifier>,
    /// Asks for no certificate, and sends the CA's with this host's.
    guest_server: Arc<ServerConfig>,
}

/// The identity in force, which a reload replaces. Clones share it.
#[derive(Clone)]
pub(crate) struct Credentials(Arc<Mutex<Option<Identity>>>);

impl Credentials {
    pub fn new(identity: Option<Identity>) -> Self {
        Self(Arc::new(Mutex::new(identity)))
    }

    pub fn identity(&self) -> Result<Identity> {
        let identity = self.0.lock().clone();
        identity.context(
            "the native link has no plaintext mode; give --tls a folder from `kreplica certs`",
        )
    }

    pub fn replace(&self, identity: Identity) {
        *self.0.lock() = Some(identity);
    }

    /// Puts a renewed certificate in this host's folder and in force, and gives when it runs out.
    /// One that the other hosts would not take in the old one's place is refused.
    pub fn renew(&self, pem: &str) -> Result<Timestamp> {
        let mut current = self.0.lock();
        let old = current.as_ref().context("there is no certificate to renew")?;
        let certificate = CertificateDer::from_pem_slice(pem.as_bytes())
            .context("the new certificate cannot be read")?;
        let until = Validity::of(&certificate)?.until;
        ensure!(until > Validity::of(&old.certificate)?.until, "the new one ends no later");
        let new = Identity::with_chain(&old.folder, vec![certificate])?;
        ensure!(new.name == old.name, "the new certificate is for {}", new.name);
        new.verifier
            .verify_client_cert(&new.certificate, &[], UnixTime::now())
            .context("the new certificate is not valid here")?;
        certs::write(&new.folder.join(HOST_CERTIFICATE), pem)?;
        *current = Some(new);
        Ok(until)
    }
}

impl Identity {
    pub fn read(folder: &Path) -> Result<Self> {
        let chain = certificates(folder, HOST_CERTIFICATE);
        chain.and_then(|chain| Self::with_chain(folder, chain)).with_context(|| {
            format!(
                "cannot use {} for TLS; give a host's folder from `kreplica certs`",
                folder.display()
            )
        })
    }

    /// The server's settings for a peer that has no certificate yet.
    pub fn for_guests(&self, protocol: &[u8]) -> Arc<ServerConfig> {
        let mut server = ServerConfig::clone(&self.guest_server);
        server.alpn_protocols = vec![protocol.into()];
        Arc::new(server)
    }

    /// The folder's key and CAs, with these certificates. It fails if they are for another key.
    fn with_chain(folder: &Path, chain: Vec<CertificateDer<'static>>) -> Result<Self> {
        let authorities = certificates(folder, CA_CERTIFICATE)?;
        // The PEM error is dropped because it can quote a line of the key.
        let key = std::fs::read(folder.join(HOST_KEY)).context(HOST_KEY)?;
        let key =
            PrivateKeyDer::from_pem_slice(&key).ok().context("key.pem holds no private key")?;
        let last_authority = authorities.iter().filter_map(expiry).max();
        let expires =
            chain.iter().filter_map(expiry).chain(last_authority).min().unwrap_or_default();

        let certificate = chain.first().context("cert.pem holds no certificate")?.clone();
        let name = names_in(&certificate).into_iter().next().context("cert.pem names no host")?;
        let with_authorities = [&chain[..], &authorities[..]].concat();

        let mut roots = RootCertStore::empty();
        authorities.into_iter().try_for_each(|certificate| roots.add(certificate))?;
        let roots = Arc::new(roots);
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build()?;
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_client_cert_verifier(verifier.clone())
            .with_single_cert(chain.clone(), key.clone_key())?;
        let mut guest_server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_no_client_auth()
            .with_single_cert(with_authorities, key.clone_key())?;
        let mut client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_root_certificates(roots)
            .with_client_auth_cert(chain, key)?;
        server.alpn_protocols = vec![b"h2".to_vec()];
        client.alpn_protocols = server.alpn_protocols.clone();
        // Every connection proves its certificate afresh.
        server.send_tls13_tickets = 0;
        guest_server.send_tls13_tickets = 0;
        Ok(Self {
            server: Arc::new(server),
            connector: Arc::new(client).into(),
            certificate,
            name,
            expires,
            folder: folder.into(),
            verifier,
            guest_server: Arc::new(guest_server),
        })
    }
}

fn certificates(folder: &Path, name: &str) -> Result<Vec<CertificateDer<'static>>> {
    let all = CertificateDer::pem_file_iter(folder.join(name)).and_then(Iterator::collect);
    let all: Vec<_> = all.context(name.to_owned())?;
    ensure!(!all.is_empty(), "{name} holds no certificate");
    Ok(all)
}

fn expiry(certificate: &CertificateDer<'_>) -> Option<Timestamp> {
    Validity::of(certificate).ok().map(|validity| validity.until)
}
