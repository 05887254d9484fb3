//! Trades a token for a certificate, and keeps what came until the join has ended.
//!
//! A token is good once, but a join can fail or be killed afterwards. So the new key and everything
//! that the primary gave stay in a folder of their own, and the same token finds them there.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use kreplica_kpropd::certs::{CA_CERTIFICATE, HOST_CERTIFICATE, HOST_KEY};
use kreplica_kpropd::joining::{Guest, Refused, Token};
use zeroize::Zeroizing;

use crate::files;
use crate::host::Host;

const STASH: &str = "stash";
/// It is written last, so it shows that the rest is there.
const REALM_SETTINGS: &str = "realm-settings.json";

#[derive(Clone)]
pub(crate) struct Admission {
    folder: PathBuf,
}

impl Admission {
    pub fn of(host: &Host, token: &Token) -> Self {
        Self { folder: all_folders(host).join(&token.id()[..16]) }
    }

    /// Removes what any token has brought.
    pub fn discard_all(host: &Host) -> Result<()> {
        let folder = all_folders(host);
        if folder.exists() {
            fs::remove_dir_all(&folder)
                .with_context(|| format!("cannot remove {}", folder.display()))?;
        }
        Ok(())
    }

    pub fn is_complete(&self) -> bool {
        self.folder.join(REALM_SETTINGS).exists()
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    pub fn obtain(&self, token: &Token) -> Result<()> {
        let key = self.folder.join(HOST_KEY);
        let earlier = fs::read_to_string(&key).ok().map(Zeroizing::new);
        let earlier = earlier.and_then(|pem| Guest::with_key(&pem));
        let is_first_attempt = earlier.is_none();
        let guest = earlier.map_or_else(Guest::new, Ok)?;
        files::replace(&key, guest.key().as_bytes())?;
        let welcome = guest.present(token).inspect_err(|error| {
            if is_first_attempt && error.is::<Refused>() {
                // The key was never certified, so it is harmless if it stays.
                let _ = fs::remove_dir_all(&self.folder);
                let _ = self.folder.parent().map(fs::remove_dir);
            }
        })?;
        let keep = |name: &str, bytes: &[u8]| files::replace(&self.folder.join(name), bytes);
        keep(HOST_CERTIFICATE, welcome.certificate.as_bytes())?;
        keep(CA_CERTIFICATE, welcome.ca_certificate.as_bytes())?;
        if let Some(stash) = &welcome.stash {
            keep(STASH, stash)?;
        }
        keep(REALM_SETTINGS, &serde_json::to_vec(&welcome.realm_settings)?)
    }

    pub fn install_certificate(&self, folder: &Path) -> Result<()> {
        let names = [CA_CERTIFICATE, HOST_KEY, HOST_CERTIFICATE];
        names.into_iter().try_for_each(|name| self.install(name, &folder.join(name)))
    }

    pub fn install_stash(&self, path: &Path) -> Result<()> {
        self.install(STASH, path)
    }

    pub fn realm_settings(&self) -> Result<BTreeMap<String, String>> {
        Ok(serde_json::from_slice(&self.read(REALM_SETTINGS)?)?)
    }

    fn install(&self, name: &str, path: &Path) -> Result<()> {
        files::replace(path, &self.read(name)?)
    }

    fn read(&self, name: &str) -> Result<Zeroizing<Vec<u8>>> {
        let path = self.folder.join(name);
        fs::read(&path)
            .map(Zeroizing::new)
            .with_context(|| format!("cannot read {}", path.display()))
    }
}

pub(crate) fn all_folders(host: &Host) -> PathBuf {
    host.tls().join(".joining")
}
