//! A small certificate authority for the native link.

use std::fs::{self, DirBuilder};
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use kreplica_dump::PrivateFile;
use rcgen::{BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer};
use rcgen::{KeyPair, KeyUsagePurpose, PublicKeyData};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use time::{Duration, OffsetDateTime};
use x509_parser::prelude::{FromDer, X509Certificate};

use super::x509::{PublicKey, fingerprint, key_id, names_in, signer_id};
use crate::host;

/// The CA's certificate, in its own folder and in each host's.
pub const CA_CERTIFICATE: &str = "ca.pem";
/// The CA's key, in its own folder.
pub const CA_KEY: &str = "ca.key";
/// A host's certificate, in its folder.
pub const HOST_CERTIFICATE: &str = "cert.pem";
/// A host's key, in its folder.
pub const HOST_KEY: &str = "key.pem";

const CA_DAYS: u16 = 20 * 365;
const ELSEWHERE: &str = "run this command on the folder that holds the realm's ca.key, copy the \
    host's folder from there to the host, and send its daemon SIGHUP";

/// How long a host's certificate lasts, unless told otherwise.
pub const DEFAULT_DAYS: u16 = 5 * 365;

/// A CA, kept in a folder with one folder for each host.
pub struct Authority {
    folder: PathBuf,
    certificate: String,
    der: CertificateDer<'static>,
    issuer: Issuer<'static, KeyPair>,
}

impl Authority {
    /// Opens the CA in `folder`, making it if the folder has no certificates yet.
    pub fn open_or_create(folder: &Path) -> Result<Self> {
        if !folder.join(CA_CERTIFICATE).exists() && !folder.join(CA_KEY).exists() {
            // A host's folder with no CA beside it was copied from where the CA is.
            if let Some(copied) = host_folders(folder).first() {
                bail!(
                    "{} is from a CA that is not in {}, and the other hosts would not trust a new \
                     one; {ELSEWHERE}",
                    copied.display(),
                    folder.display()
                );
            }
            let key = KeyPair::generate()?;
            let mut params = params("kreplica CA", Vec::new(), CA_DAYS)?;
            params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
            params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
            write(&folder.join(CA_KEY), &key.serialize_pem())?;
            write(&folder.join(CA_CERTIFICATE), &params.self_signed(&key)?.pem())?;
        }
        Self::open(folder)
    }

    /// Opens the CA in `folder`.
    pub fn open(folder: &Path) -> Result<Self> {
        let read = |path: &Path| {
            fs::read_to_string(path).map_err(|error| {
                anyhow!("there is no CA here: cannot read {}: {error}; {ELSEWHERE}", path.display())
            })
        };
        let key_path = folder.join(CA_KEY);
        let key =
            KeyPair::from_pem(&read(&key_path)?).with_context(|| key_path.display().to_string())?;
        let certificate_path = folder.join(CA_CERTIFICATE);
        let certificate = read(&certificate_path)?;
        let is_of_key = |der: &CertificateDer<'_>| {
            X509Certificate::from_der(der).is_ok_and(|(_, parsed)| {
                parsed.public_key().subject_public_key.data == key.public_key_raw()
            })
        };
        let der = certificates(&certificate_path).into_iter().next().filter(is_of_key);
        let der = der.with_context(|| {
            format!(
                "{} is not the certificate of {}; restore both from one backup",
                certificate_path.display(),
                key_path.display()
            )
        })?;
        let issuer = Issuer::from_ca_cert_der(&der, key)
            .with_context(|| certificate_path.display().to_string())?;
        Ok(Self { folder: folder.into(), certificate, der, issuer })
    }

    /// The folder for `name`: the one that it has, under any spelling, or else a new one. A folder
    /// from another CA is an error.
    pub fn folder_of(&self, name: &str) -> Result<PathBuf> {
        let canonical = host::canonical(name)?;
        ensure!(
            ![CA_CERTIFICATE, CA_KEY].contains(&canonical.as_str()),
            "{name} is the name of the CA's own file"
        );
        let is_same_host = |folder: &PathBuf| {
            let name = folder.file_name().unwrap_or_default().to_string_lossy();
            host::canonical(&name).is_ok_and(|name| name == canonical)
        };
        let mut folder = self.folder.join(name);
        if !folder.exists() {
            folder = host_folders(&self.folder).into_iter().find(is_same_host).unwrap_or(folder);
        }
        ensure!(
            !self.is_foreign(&folder),
            "{} belongs to another CA than the one in {}, so it is left alone; {ELSEWHERE}",
            folder.display(),
            self.folder.display()
        );
        Ok(folder)
    }

    /// Whether `name` has a certificate here.
    pub fn has_issued(&self, name: &str) -> bool {
        self.folder_of(name).is_ok_and(|folder| folder.join(HOST_CERTIFICATE).exists())
    }

    /// Writes a new key and certificate for `name`, and gives the folder that they are in.
    pub fn issue(&self, name: &str, days: u16) -> Result<PathBuf> {
        let folder = self.folder_of(name)?;
        let key = KeyPair::generate()?;
        let certificate =
            self.sign(name, &PublicKey::of_der(&key.subject_public_key_info())?, days)?;
        // A host may trust a second CA too, while the realm changes over.
        if !certificates(&folder.join(CA_CERTIFICATE)).contains(&self.der) {
            write(&folder.join(CA_CERTIFICATE), &self.certificate)?;
        }
        write(&folder.join(HOST_KEY), &key.serialize_pem())?;
        write(&folder.join(HOST_CERTIFICATE), &certificate)?;
        Ok(folder)
    }

    /// The name in the certificate in a host's folder, which must be from this CA.
    pub fn name_in(&self, folder: &Path) -> Result<String> {
        let path = folder.join(HOST_CERTIFICATE);
        let own = certificates(&path).into_iter().next().filter(|it| self.has_signed(it));
        own.and_then(|own| names_in(&own).into_iter().next()).with_context(|| {
            format!("{} is not from the CA in {}", path.display(), self.folder.display())
        })
    }

    /// A host's certificate for a key, in PEM.
    pub(crate) fn sign(&self, name: &str, key: &PublicKey, days: u16) -> Result<String> {
        let name = host::canonical(name)?;
        let mut params = params(&name, vec![name.clone()], days)?;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        params.use_authority_key_identifier_extension = true;
        Ok(params.signed_by(&key.0, &self.issuer)?.pem())
    }

    pub(crate) fn has_signed(&self, certificate: &CertificateDer<'_>) -> bool {
        let Ok((_, own)) = X509Certificate::from_der(&self.der) else { return false };
        X509Certificate::from_der(certificate)
            .is_ok_and(|(_, other)| other.verify_signature(Some(own.public_key())).is_ok())
    }

    pub(crate) fn folder(&self) -> &Path {
        &self.folder
    }

    /// The CA's certificate, in PEM.
    pub(crate) fn certificate(&self) -> &str {
        &self.certificate
    }

    pub(crate) fn fingerprint(&self) -> [u8; 32] {
        fingerprint(&self.der)
    }

    /// Whether a host's folder trusts only other CAs, or has a certificate from one.
    fn is_foreign(&self, folder: &Path) -> bool {
        let trusted = certificates(&folder.join(CA_CERTIFICATE));
        let signer = certificates(&folder.join(HOST_CERTIFICATE)).first().and_then(signer_id);
        let has_other_signer = signer.zip(key_id(&self.der)).is_some_and(|(its, ours)| its != ours);
        has_other_signer || (!trusted.is_empty() && !trusted.contains(&self.der))
    }
}

/// Refuses what a certificate cannot name: anything but a host name or an IP address.
pub fn check_name(name: &str) -> Result<()> {
    host::canonical(name).map(drop)
}

/// The folders in `folder` that hold a certificate.
fn host_folders(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut folders: Vec<_> = entries.map(|entry| entry.path()).collect();
    folders
        .retain(|folder| folder.join(HOST_CERTIFICATE).exists() && !folder.join(CA_KEY).exists());
    folders.sort();
    folders
}

/// The certificates that can be read from a file.
fn certificates(path: &Path) -> Vec<CertificateDer<'static>> {
    let text = fs::read(path).unwrap_or_default();
    CertificateDer::pem_slice_iter(&text).map_while(Result::ok).collect()
}

fn params(common_name: &str, names: Vec<String>, days: u16) -> Result<CertificateParams> {
    let mut params = CertificateParams::new(names)?;
    let now = OffsetDateTime::now_utc();
    params.distinguished_name.push(DnType::CommonName, common_name);
    // A host whose clock is behind must accept it too.
    params.not_before = now - Duration::days(1);
    params.not_after = now + Duration::days(days.into());
    Ok(params)
}

pub(super) fn write(path: &Path, text: &str) -> Result<()> {
    let attempt = || {
        DirBuilder::new().recursive(true).mode(0o700).create(path.parent().unwrap_or(path))?;
        let mut file = PrivateFile::create(path)?;
        file.write_all(text.as_bytes())?;
        file.commit()
    };
    attempt().with_context(|| format!("cannot write {}", path.display()))
}
