//! A small certificate authority for the native link.

use std::fs::{self, DirBuilder};
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use kreplica_dump::PrivateFile;
use rcgen::{BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer};
use rcgen::{KeyPair, KeyUsagePurpose};
use rustls::pki_types::ServerName;
use time::{Duration, OffsetDateTime};

pub(crate) const CA_CERTIFICATE: &str = "ca.pem";
pub(crate) const HOST_CERTIFICATE: &str = "cert.pem";
pub(crate) const HOST_KEY: &str = "key.pem";
const CA_KEY: &str = "ca.key";
const CA_DAYS: u16 = 20 * 365;

/// How long a host's certificate lasts, unless told otherwise.
pub const DEFAULT_DAYS: u16 = 5 * 365;

/// A CA, kept in a folder with one folder for each host.
pub struct Authority {
    folder: PathBuf,
    certificate: String,
    issuer: Issuer<'static, KeyPair>,
}

impl Authority {
    /// Opens the CA in `folder`, making it if there is none.
    pub fn open_or_create(folder: &Path) -> Result<Self> {
        let (certificate_path, key_path) = (folder.join(CA_CERTIFICATE), folder.join(CA_KEY));
        if !certificate_path.exists() && !key_path.exists() {
            let (key, mut params) =
                (KeyPair::generate()?, params("kreplica CA", Vec::new(), CA_DAYS)?);
            params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
            params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
            write(&key_path, &key.serialize_pem())?;
            write(&certificate_path, &params.self_signed(&key)?.pem())?;
        }
        let read = |path: &Path| {
            fs::read_to_string(path).with_context(|| {
                format!("cannot read {}; is this the folder where the CA was made?", path.display())
            })
        };
        let key =
            KeyPair::from_pem(&read(&key_path)?).with_context(|| key_path.display().to_string())?;
        let certificate = read(&certificate_path)?;
        let issuer = Issuer::from_ca_cert_pem(&certificate, key)
            .with_context(|| certificate_path.display().to_string())?;
        Ok(Self { folder: folder.into(), certificate, issuer })
    }

    /// Whether `name` has a certificate here.
    pub fn has_issued(&self, name: &str) -> bool {
        self.folder.join(name).join(HOST_CERTIFICATE).exists()
    }

    /// Writes a new key and certificate for `name`, and gives the folder that they are in.
    pub fn issue(&self, name: &str, days: u16) -> Result<PathBuf> {
        check_name(name)?;
        ensure!(
            ![CA_CERTIFICATE, CA_KEY].contains(&name),
            "{name} is the name of the CA's own file"
        );
        let (key, mut params) = (KeyPair::generate()?, params(name, vec![name.into()], days)?);
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        params.use_authority_key_identifier_extension = true;
        let folder = self.folder.join(name);
        write(&folder.join(CA_CERTIFICATE), &self.certificate)?;
        write(&folder.join(HOST_KEY), &key.serialize_pem())?;
        write(&folder.join(HOST_CERTIFICATE), &params.signed_by(&key, &self.issuer)?.pem())?;
        Ok(folder)
    }
}

/// Refuses what a certificate cannot name: anything but a host name or an IP address.
pub fn check_name(name: &str) -> Result<()> {
    if ServerName::try_from(name).is_err() || name.ends_with('.') {
        bail!("{name:?} is not a host name or an IP address");
    }
    Ok(())
}

fn params(common_name: &str, names: Vec<String>, days: u16) -> Result<CertificateParams> {
    let (mut params, now) = (CertificateParams::new(names)?, OffsetDateTime::now_utc());
    params.distinguished_name.push(DnType::CommonName, common_name);
    // A host whose clock is behind must accept it too.
    params.not_before = now - Duration::days(1);
    params.not_after = now + Duration::days(days.into());
    Ok(params)
}

fn write(path: &Path, text: &str) -> Result<()> {
    let attempt = || {
        DirBuilder::new().recursive(true).mode(0o700).create(path.parent().unwrap_or(path))?;
        let mut file = PrivateFile::create(path)?;
        file.write_all(text.as_bytes())?;
        file.commit()
    };
    attempt().with_context(|| format!("cannot write {}", path.display()))
}
