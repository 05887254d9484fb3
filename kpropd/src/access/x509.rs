//! What is read out of certificates.

use std::net::IpAddr;

use anyhow::{Context, Result};
use kreplica_dump::Timestamp;
use rcgen::{CertificateSigningRequestParams, PublicKeyData, SubjectPublicKeyInfo};
use rustls::pki_types::CertificateDer;
use sha2::{Digest, Sha256};
use x509_parser::prelude::{ASN1Time, FromDer, GeneralName, ParsedExtension, X509Certificate};

/// The public key that a certificate is asked for.
pub(crate) struct PublicKey(pub(super) SubjectPublicKeyInfo);

/// When a certificate is valid.
#[derive(Clone, Copy)]
pub(crate) struct Validity {
    pub from: Timestamp,
    pub until: Timestamp,
}

impl PublicKey {
    pub fn of_certificate(certificate: &CertificateDer<'_>) -> Result<Self> {
        Self::of_der(parse(certificate)?.public_key().raw)
    }

    /// The request's signature proves that its sender has the private key.
    pub fn of_signing_request(request: &[u8]) -> Result<Self> {
        let request = CertificateSigningRequestParams::from_der(&request.into())
            .context("the request for a certificate cannot be read")?;
        Self::of_der(&request.public_key.subject_public_key_info())
    }

    pub(super) fn of_der(key: &[u8]) -> Result<Self> {
        Ok(Self(SubjectPublicKeyInfo::from_der(key)?))
    }

    pub fn bytes(&self) -> &[u8] {
        self.0.der_bytes()
    }
}

impl Validity {
    pub fn of(certificate: &CertificateDer<'_>) -> Result<Self> {
        let certificate = parse(certificate)?;
        let time = |time: ASN1Time| Timestamp(time.timestamp().clamp(0, u32::MAX.into()) as u32);
        let validity = certificate.validity();
        Ok(Self { from: time(validity.not_before), until: time(validity.not_after) })
    }

    /// How many days it was made for. Our certificates also cover the day before they were made.
    pub fn days(self) -> u16 {
        let days = self.until.0.saturating_sub(self.from.0) / 86_400;
        days.saturating_sub(1).try_into().unwrap_or(u16::MAX)
    }
}

pub(crate) fn fingerprint(certificate: &CertificateDer<'_>) -> [u8; 32] {
    Sha256::digest(certificate).into()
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

/// The identifier of a certificate's own key.
pub(super) fn key_id(der: &CertificateDer<'_>) -> Option<Vec<u8>> {
    let (_, certificate) = X509Certificate::from_der(der).ok()?;
    certificate.extensions().iter().find_map(|extension| match extension.parsed_extension() {
        ParsedExtension::SubjectKeyIdentifier(id) => Some(id.0.to_vec()),
        _ => None,
    })
}

/// The identifier of the key that signed a certificate.
pub(super) fn signer_id(der: &CertificateDer<'_>) -> Option<Vec<u8>> {
    let (_, certificate) = X509Certificate::from_der(der).ok()?;
    certificate.extensions().iter().find_map(|extension| match extension.parsed_extension() {
        ParsedExtension::AuthorityKeyIdentifier(id) => Some(id.key_identifier.as_ref()?.0.to_vec()),
        _ => None,
    })
}

fn parse<'a>(certificate: &'a CertificateDer<'_>) -> Result<X509Certificate<'a>> {
    Ok(X509Certificate::from_der(certificate).context("a certificate cannot be read")?.1)
}
