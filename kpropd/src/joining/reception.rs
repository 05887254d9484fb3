//! The inviting daemon's end of a join.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, anyhow, ensure};
use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::pki_types::CertificateDer;
use rustls::server::ClientHello;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::watch;

use super::attempts::Attempts;
use super::invitations::{self, Invitations, Objection};
use super::wire::proto::join_answer::Verdict;
use super::wire::proto::{JoinAnswer, JoinRequest, Welcome};
use super::wire::{self, MAX_STASH_BYTES, PROTOCOL};
use crate::access::certs::{self, Authority};
use crate::access::x509::PublicKey;
use crate::access::{AllowList, Identity};

#[derive(Clone)]
pub(crate) struct Reception {
    /// The folder of the CA, if this host holds its key.
    ca: watch::Receiver<Option<PathBuf>>,
    allowed: watch::Receiver<AllowList>,
    attempts: Arc<Mutex<Attempts>>,
}

impl Reception {
    pub fn new(ca: watch::Receiver<Option<PathBuf>>, allowed: watch::Receiver<AllowList>) -> Self {
        Self { ca, allowed, attempts: Arc::default() }
    }

    /// The TLS settings that ask for no certificate. A peer gets them only if it has come to join,
    /// and only while an invitation is open.
    pub fn settings_for(
        &self,
        hello: &ClientHello<'_>,
        identity: &Identity,
    ) -> Option<Arc<ServerConfig>> {
        hello.alpn()?.find(|protocol| *protocol == PROTOCOL)?;
        let ca = self.ca.borrow().clone()?;
        invitations::any_open(&ca).then(|| identity.for_guests(PROTOCOL))
    }

    /// Answers the one request of a peer that got those settings.
    pub async fn receive(
        &self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin,
        address: SocketAddr,
    ) -> Result<()> {
        let request: JoinRequest = wire::receive(&mut stream).await?;
        let reception = self.clone();
        let verdict = tokio::task::spawn_blocking(move || reception.judge(&request, address));
        wire::send(&mut stream, &JoinAnswer { verdict: Some(verdict.await?) }).await?;
        Ok(stream.shutdown().await?)
    }

    /// Ends the invitation of a host that has connected with the certificate that it was given.
    pub fn arrived(&self, name: &str, certificate: &CertificateDer<'_>) {
        let Some(ca) = self.ca.borrow().clone() else { return };
        let Ok(key) = PublicKey::of_certificate(certificate) else { return };
        let closed = Invitations::lock(&ca).map(|open| open.close(name, key.bytes()));
        if let Some(Err(error)) = closed {
            tracing::warn!("the invitation of {name} stays open until it expires: {error:#}");
        }
    }

    /// Attempts are judged one at a time, so that many at once cannot outrun the limit.
    fn judge(&self, request: &JoinRequest, address: SocketAddr) -> Verdict {
        let mut attempts = self.attempts.lock();
        if let Some(wait) = attempts.wait(address.ip(), Instant::now()) {
            tracing::warn!("refused {address}: it has made too many attempts to join");
            return Verdict::WaitMilliseconds(wait.as_millis().try_into().unwrap_or(u32::MAX));
        }
        match self.admit(request) {
            Ok(welcome) => {
                let stash = if welcome.stash.is_some() { " and the stash file" } else { "" };
                tracing::warn!("gave {} at {address} a certificate{stash}", request.name);
                Verdict::Welcome(welcome)
            }
            Err(error) => {
                attempts.refused(address.ip(), Instant::now());
                tracing::warn!("refused {address}, which asked to join: {error:#}");
                Verdict::Refusal(format!("{error:#}"))
            }
        }
    }

    /// Without the secret, a peer learns only that it lacks the secret.
    fn admit(&self, request: &JoinRequest) -> Result<Welcome> {
        let unknown = || anyhow!(Objection::Unknown);
        let JoinRequest { name, secret, signing_request } = request;
        let key = PublicKey::of_signing_request(signing_request)?;
        let ca = self.ca.borrow().clone().ok_or_else(unknown)?;
        let invitations = Invitations::lock(&ca).ok_or_else(unknown)?;
        let mut invitation =
            invitations.find(name, secret, key.bytes()).map_err(|objection| anyhow!(objection))?;
        ensure!(self.allowed.borrow().contains(name), "{name} has been taken off the allow list");
        let authority = Authority::open(&ca)?;
        let welcome = Welcome {
            certificate: authority.sign(name, &key, certs::DEFAULT_DAYS)?,
            ca_certificate: authority.certificate().into(),
            stash: invitation.stash.as_deref().map(read_stash).transpose()?,
            realm_settings: invitation.realm_settings.clone().into_iter().collect(),
        };
        invitations.claim(name, &mut invitation, key.bytes())?;
        Ok(welcome)
    }
}

fn read_stash(path: &Path) -> Result<Vec<u8>> {
    let stash = std::fs::read(path)
        .with_context(|| format!("the daemon cannot read the stash file {}", path.display()))?;
    ensure!(stash.len() <= MAX_STASH_BYTES, "{} is larger than 32 KiB", path.display());
    Ok(stash)
}
