//! Both ends of renewing a certificate.
//!
//! The key stays the same, so a renewal replaces one file, and a crash cannot part a certificate
//! from its key. A certificate from any other CA than the signer's is left alone.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use kreplica_dump::Timestamp;
use rustls::pki_types::CertificateDer;
use tokio::sync::watch;
use tonic::{Code, Request, Response, Status};

use super::dial::Dialer;
use super::service::Peer;
use super::wire::call_failed;
use crate::access::certs::Authority;
use crate::access::x509::{PublicKey, Validity};
use crate::access::{AllowList, Credentials, Identity};
use crate::config::{NativeUpstream, Upstream};
use crate::joining::proto::certificates_client::CertificatesClient;
use crate::joining::proto::certificates_server::Certificates;
use crate::joining::proto::{RenewRequest, Renewal};
use crate::ledger::Ledger;

/// A certificate is due when a third of its life is left, and at the latest with this many days
/// left, which is before status warns of it.
const LATEST_DAYS_LEFT: u32 = 45;
/// A renewed certificate lasts as long as the old one did, and at least so long that it is not due.
const MIN_DAYS: u16 = 90;
const DAY: u32 = 86_400;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const CHECK_EVERY: Duration = Duration::from_secs(3600);
const PATIENCE: Duration = Duration::from_secs(30);

/// Answers the hosts that ask for a renewal.
#[derive(Clone)]
pub(crate) struct Signer {
    /// The folder of the CA, if this host holds its key.
    pub ca: watch::Receiver<Option<PathBuf>>,
    pub allowed: watch::Receiver<AllowList>,
}

/// Keeps this host's certificate fresh.
pub(crate) struct Renewer {
    pub credentials: Credentials,
    /// It is sent again with each reload, which may have brought another certificate.
    pub ca: watch::Receiver<Option<PathBuf>>,
    pub upstream: watch::Receiver<Option<Upstream>>,
    /// It has the addresses of a cluster's members.
    pub ledger: Ledger,
}

#[tonic::async_trait]
impl Certificates for Signer {
    async fn renew(&self, request: Request<RenewRequest>) -> Result<Response<Renewal>, Status> {
        let peer: &Peer =
            request.extensions().get().ok_or_else(|| Status::unauthenticated("no certificate"))?;
        let name = peer.names.iter().find(|name| self.allowed.borrow().contains(name));
        let name =
            name.ok_or_else(|| Status::permission_denied("this host is not allowed there"))?;
        let ca = self.ca.borrow().clone();
        let ca = ca.ok_or_else(|| Status::unimplemented("its daemon has no `ca` setting"))?;
        let certificate = Authority::open(&ca)
            .and_then(|authority| sign_again(&authority, name, &peer.certificate))
            .map_err(|error| Status::failed_precondition(format!("{error:#}")))?;
        tracing::info!("renewed the certificate of {name}");
        Ok(Response::new(Renewal { certificate }))
    }
}

impl Renewer {
    pub async fn run(mut self) {
        let mut retry = FIRST_RETRY;
        loop {
            let pause = match self.renew_if_due().await {
                Ok(()) => {
                    retry = FIRST_RETRY;
                    CHECK_EVERY
                }
                Err(error) => {
                    tracing::warn!("cannot renew the certificate: {error:#}");
                    let pause = retry;
                    retry = (retry * 2).min(CHECK_EVERY);
                    pause
                }
            };
            tokio::select! {
                () = tokio::time::sleep(pause) => {}
                Ok(()) = self.ca.changed() => {}
                Ok(()) = self.upstream.changed() => {}
            }
        }
    }

    async fn renew_if_due(&self) -> Result<()> {
        let Ok(identity) = self.credentials.identity() else { return Ok(()) };
        if !is_due(Validity::of(&identity.certificate)?, Timestamp::now()) {
            return Ok(());
        }
        let Some(certificate) = self.obtain(&identity).await? else { return Ok(()) };
        let expires = self.credentials.renew(&certificate)?;
        tracing::info!("renewed this host's certificate, which now lasts until {expires}");
        Ok(())
    }

    /// `None` if no host that this one knows holds the CA's key.
    async fn obtain(&self, identity: &Identity) -> Result<Option<String>> {
        let ca = self.ca.borrow().clone();
        if let Some(ca) = ca {
            let authority = Authority::open(&ca)?;
            return sign_again(&authority, &identity.name, &identity.certificate).map(Some);
        }
        let mut failure = None;
        for host in self.hosts_to_ask(&identity.name) {
            let dialer = Dialer::new(&self.credentials, &host)?;
            match ask(&dialer).await.context(dialer.label) {
                Ok(None) => {}
                Ok(renewed) => return Ok(renewed),
                Err(error) => failure = Some(error),
            }
        }
        failure.map_or(Ok(None), Err)
    }

    fn hosts_to_ask(&self, own_name: &str) -> Vec<NativeUpstream> {
        if let Some(Upstream::Native(hosts)) = &*self.upstream.borrow() {
            return hosts.clone();
        }
        let members = self.ledger.this_host().member_addresses.into_iter();
        let others = members.filter(|(name, _)| name != own_name);
        others.map(|(name, address)| NativeUpstream { address, name: Some(name) }).collect()
    }
}

/// `None` if that daemon holds no CA, or is from before renewals.
async fn ask(dialer: &Dialer) -> Result<Option<String>> {
    let mut client = CertificatesClient::new(dialer.channel().await?);
    let answer = tokio::time::timeout(PATIENCE, client.renew(RenewRequest {})).await;
    match answer.ok().context("it did not answer")? {
        Ok(renewal) => Ok(Some(renewal.into_inner().certificate)),
        Err(status) if status.code() == Code::Unimplemented => Ok(None),
        Err(status) => Err(call_failed(status).into()),
    }
}

fn sign_again(authority: &Authority, name: &str, old: &CertificateDer<'_>) -> Result<String> {
    if !authority.has_signed(old) {
        bail!("it is from another CA than the one in {}", authority.folder().display());
    }
    let days = Validity::of(old)?.days().max(MIN_DAYS);
    authority.sign(name, &PublicKey::of_certificate(old)?, days)
}

fn is_due(validity: Validity, now: Timestamp) -> bool {
    let days_left = validity.until.0.saturating_sub(now.0) / DAY;
    days_left < LATEST_DAYS_LEFT.max(u32::from(validity.days()) / 3)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn first_day_due(days: u32) -> u32 {
        let validity = Validity { from: Timestamp(0), until: Timestamp((days + 1) * DAY) };
        (0..).find(|day| is_due(validity, Timestamp((day + 1) * DAY))).unwrap()
    }

    #[test]
    fn a_certificate_is_due_with_a_third_left_and_always_before_status_warns() {
        assert_eq!(first_day_due(1825), 1218);
        assert_eq!(first_day_due(MIN_DAYS.into()), 46);
        assert_eq!(first_day_due(10), 0);
    }
}
