//! This host's TLS identity. Both ends prove a certificate from the one CA; there is no other mode.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use kreplica_dump::Timestamp;
use parking_lot::Mutex;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate};

use super::certs::{CA_CERTIFICATE, HOST_CERTIFICATE, HOST_KEY};

#[derive(Clone)]
pub(crate) struct Identity {
    pub acceptor: TlsAcceptor,
    pub connector: TlsConnector,
    /// The first name in this host's certificate.
    pub name: String,
    /// When this host's certificate, or the CA's, runs out.
    pub expires: Timestamp,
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
}

impl Identity {
    pub fn read(folder: &Path) -> Result<Self> {
        Self::read_files(folder).with_context(|| {
            format!(
                "cannot use {} for TLS; give a host's folder from `kreplica certs`",
                folder.display()
            )
        })
    }

    fn read_files(folder: &Path) -> Result<Self> {
        let certificates = |name: &str| -> Result<Vec<_>> {
            let all = CertificateDer::pem_file_iter(folder.join(name)).and_then(Iterator::collect);
            let all: Vec<_> = all.context(name.to_owned())?;
            ensure!(!all.is_empty(), "{name} holds no certificate");
            Ok(all)
        };
        let authorities = certificates(CA_CERTIFICATE)?;
        let chain = certificates(HOST_CERTIFICATE)?;
        // The PEM error is dropped because it can quote a line of the key.
        let key = std::fs::read(folder.join(HOST_KEY)).context(HOST_KEY)?;
        let key =
            PrivateKeyDer::from_pem_slice(&key).ok().context("key.pem holds no private key")?;
        let last_authority = authorities.iter().filter_map(expiry).max();
        let expires =
            chain.iter().filter_map(expiry).chain(last_authority).min().unwrap_or_default();

        let name = chain
            .first()
            .map(names_in)
            .and_then(|names| names.into_iter().next())
            .context("cert.pem names no host")?;

        let mut roots = RootCertStore::empty();
        authorities.into_iter().try_for_each(|certificate| roots.add(certificate))?;
        let roots = Arc::new(roots);
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build()?;
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain.clone(), key.clone_key())?;
        let mut client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_root_certificates(roots)
            .with_client_auth_cert(chain, key)?;
        server.alpn_protocols = vec![b"h2".to_vec()];
        client.alpn_protocols = server.alpn_protocols.clone();
        // Every connection proves its certificate afresh.
        server.send_tls13_tickets = 0;
        Ok(Self {
            acceptor: Arc::new(server).into(),
            connector: Arc::new(client).into(),
            name,
            expires,
        })
    }
}

/// The host names and addresses that a certificate is for, in their canonical form.
pub(crate) fn names_in(certificate: &CertificateDer<'_>) -> Vec<String> {
    let Ok((_, certificate)) = X509Certificate::from_der(certificate) else { return Vec::new() };
    let Ok(Some(names)) = certificate.subject_alternative_name() else { return Vec::new() };
    let text = |name: &GeneralName<'_>| match *name {
        GeneralName::DNSName(name) => crate::host::canonical(name).ok(),
        GeneralName::IPAddress(bytes) => <[u8; 4]>::try_from(bytes)
            .map(IpAddr::from)
            .or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from))
            .ok()
            .map(|address| address.to_canonical().to_string()),
        _ => None,
    };
    names.value.general_names.iter().filter_map(text).collect()
}

fn expiry(certificate: &CertificateDer<'_>) -> Option<Timestamp> {
    let seconds = X509Certificate::from_der(certificate).ok()?.1.validity().not_after.timestamp();
    Some(Timestamp(seconds.clamp(0, u32::MAX.into()) as u32))
}
