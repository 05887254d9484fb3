//! Decrypts Heimdal's keys and encrypts them as MIT does. MIT's library does both.

use anyhow::{Context as _, Result, bail, ensure};
use kreplica_dump::{Octets, PrincipalName};
use kreplica_krb5::{Context, MasterKey};
use zeroize::Zeroizing;

use crate::entry::{Key, Sealing};
use crate::key_files::{self, KeyFiles};

/// Heimdal seals with the letters "HDB" as the key usage. It also opens keys that have MIT's usage.
const USAGES: [i32; 2] = [0x48_4442, MIT_USAGE];
const MIT_USAGE: i32 = 0;
/// A master key of triple DES pads what it encrypts to this.
const BLOCK_BYTES: usize = 8;

/// A principal's key in the clear. It is wiped when dropped.
pub(crate) type ClearKey = Zeroizing<Vec<u8>>;

pub(crate) struct Rekeyer {
    context: Context,
    target: MasterKey,
    sources: Vec<MasterKey>,
    /// The name of Heimdal's master key file. `None` if `sources` are the stash's keys.
    source_file: Option<String>,
    has_unsealed: bool,
}

impl Rekeyer {
    pub fn new(files: KeyFiles<'_>) -> Result<Self> {
        let context = Context::new(None)?;
        let target = key_files::newest_in_stash(&context, files.stash)?;
        let sources = match files.heimdal {
            Some(path) => key_files::all_of_heimdal(&context, path)?,
            None => context.master_keys(files.stash)?,
        };
        let source_file = files.heimdal.map(|path| path.display().to_string());
        Ok(Self { context, target, sources, source_file, has_unsealed: false })
    }

    /// The name of MIT's master key. A stash from before MIT 1.7 has none, and no version.
    pub fn target_name(&self) -> Option<&PrincipalName> {
        self.target.name.as_ref()
    }

    pub fn target_version(&self) -> Option<u16> {
        self.target.version.and_then(|version| version.try_into().ok())
    }

    pub fn has_heimdals_file(&self) -> bool {
        self.source_file.is_some()
    }

    /// Gives a key of `length` bytes, or `None` if no master key decrypts it.
    pub fn open(&mut self, key: &Key, length: usize) -> Result<Option<ClearKey>> {
        let mut clear = match key.sealing {
            Sealing::Clear => key.bytes.clone(),
            Sealing::Sealed(_) => match self.unseal(key) {
                Some(clear) => clear,
                None => return Ok(None),
            },
        };
        let padding = if key.sealing == Sealing::Clear { 1 } else { BLOCK_BYTES };
        ensure!(
            (length..length + padding).contains(&clear.len()),
            "a key does not have the {length} bytes of its enctype; was the line edited?"
        );
        clear.truncate(length);
        Ok(Some(clear))
    }

    /// Decryption fails on any wrong key, so it is safe to try them all, whatever their versions.
    fn unseal(&mut self, key: &Key) -> Option<ClearKey> {
        let clear = USAGES.into_iter().find_map(|usage| {
            self.sources.iter().find_map(|master| self.context.decrypt(master, usage, &key.bytes))
        });
        self.has_unsealed |= clear.is_some();
        clear
    }

    /// Fails with the reason why [`Self::open`] gave `None` for `key`.
    pub fn refuse<T>(&self, key: &Key) -> Result<T> {
        let Some(file) = &self.source_file else {
            bail!(
                "its keys are sealed under another master key than the one in the stash; give \
                 Heimdal's master key file with --heimdal-key"
            );
        };
        let has_version = |version| self.sources.iter().any(|key| key.version == Some(version));
        match key.sealing {
            _ if !self.has_unsealed => bail!(
                "wrong master key: no key in {file} decrypts its keys; give the master key file of \
                 the Heimdal KDC that wrote this dump"
            ),
            Sealing::Sealed(Some(version)) if !has_version(version) => bail!(
                "its keys are sealed under version {version} of Heimdal's master key, which {file} \
                 lacks"
            ),
            _ => bail!(
                "the master key in {file} decrypts other keys, but not one of these; the line is \
                 damaged, or that key is sealed under another master key"
            ),
        }
    }

    /// The key as MIT stores it: its length, and then the key encrypted under the master key.
    pub fn seal(&self, clear: &ClearKey) -> Result<Octets> {
        let encrypted = self.context.encrypt(&self.target, MIT_USAGE, clear);
        let encrypted = encrypted.context("cannot encrypt under the master key in the stash")?;
        Ok([&(clear.len() as u16).to_le_bytes(), &encrypted[..]].concat().into())
    }
}
