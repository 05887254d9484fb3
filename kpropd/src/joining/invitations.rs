//! The invitations that are open: one file for each invited name, in a folder beside the CA.
//!
//! A file holds the hash of its secret, never the secret. The first key that it is used for claims
//! it. Until that key's host connects with its certificate, the same key may ask again, so that a
//! `join` which was cut off can be repeated.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use kreplica_dump::{PrivateFile, Timestamp};
use serde::{Deserialize, Serialize};

use super::token::{self, Token};
use crate::access::certs::Authority;
use crate::control::{self, NoDaemon, Request};
use crate::host;

/// How long a token is good.
const LASTS: Duration = Duration::from_secs(3600);

/// No host's folder can have this name.
const FOLDER: &str = ".invitations";
const FORMAT: u32 = 1;

/// What a new host is offered.
pub struct Invitation {
    /// The name that its certificate will have.
    pub name: String,
    /// Where it reaches this host's daemon, as `HOST:PORT`.
    pub address: String,
    /// The name in this host's certificate.
    pub upstream_name: String,
    /// The realm.
    pub realm: String,
    /// The stash file to send it.
    pub stash: Option<PathBuf>,
    /// The settings in `kdc.conf` that it should share with this host.
    pub realm_settings: BTreeMap<String, String>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Stored {
    format: u32,
    token_id: String,
    expires: u32,
    /// The id of the public key that has claimed it.
    claimed_by: Option<String>,
    pub stash: Option<PathBuf>,
    pub realm_settings: BTreeMap<String, String>,
}

/// The invitations of one CA, locked against other processes.
pub(super) struct Invitations {
    folder: PathBuf,
    _lock: File,
}

/// Why a secret opens nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Objection {
    Unknown,
    Expired,
    Used,
}

impl Invitation {
    /// Opens the invitation, in the place of any earlier one for that name, and gives its token.
    pub fn open(self, authority: &Authority) -> Result<Token> {
        let mut secret = [0; 32];
        getrandom::fill(&mut secret).map_err(|error| anyhow!("no random numbers: {error}"))?;
        let token = Token {
            address: self.address,
            upstream_name: self.upstream_name,
            name: host::canonical(&self.name)?,
            realm: self.realm,
            has_stash: self.stash.is_some(),
            fingerprint: authority.fingerprint(),
            secret,
        };
        let stored = Stored {
            format: FORMAT,
            token_id: token.id(),
            expires: Timestamp::now().0.saturating_add(LASTS.as_secs().try_into()?),
            claimed_by: None,
            stash: self.stash,
            realm_settings: self.realm_settings,
        };
        let folder = authority.folder().join(FOLDER);
        let written = DirBuilder::new().recursive(true).mode(0o700).create(&folder);
        written.with_context(|| format!("cannot make {}", folder.display()))?;
        let invitations = Invitations::lock(authority.folder())
            .with_context(|| format!("cannot lock {}", folder.display()))?;
        invitations.remove_expired();
        invitations.write(&token.name, &stored)?;
        Ok(token)
    }
}

/// Has the store's daemon read its settings again, and checks that it will then admit `name`.
/// Gives whether a daemon is running.
pub fn announce(database_name: &Path, name: &str) -> Result<bool> {
    match control::ask::<()>(database_name, &Request::Admit(name.into())) {
        Err(error) if error.downcast_ref::<NoDaemon>().is_some() => Ok(false),
        asked => asked.map(|()| true),
    }
}

/// Whether any invitation of the CA in this folder is open.
pub(super) fn any_open(ca: &Path) -> bool {
    let now = Timestamp::now().0;
    files(&ca.join(FOLDER)).any(|path| read(&path).is_some_and(|stored| now < stored.expires))
}

impl Invitations {
    /// `None` if nobody was ever invited.
    pub fn lock(ca: &Path) -> Option<Self> {
        let folder = ca.join(FOLDER);
        let lock = File::open(&folder).ok()?;
        lock.lock().ok()?;
        Some(Self { folder, _lock: lock })
    }

    /// The invitation that a secret opens for this key. It is not claimed yet.
    pub fn find(&self, name: &str, secret: &[u8], key: &[u8]) -> Result<Stored, Objection> {
        let name = host::canonical(name).map_err(|_| Objection::Unknown)?;
        // Only hashes are compared, so the time that it takes says nothing about the secret.
        let stored = read(&self.folder.join(name))
            .filter(|stored| stored.token_id == token::id_of(secret))
            .ok_or(Objection::Unknown)?;
        if Timestamp::now().0 >= stored.expires {
            return Err(Objection::Expired);
        }
        if stored.claimed_by.as_ref().is_some_and(|id| *id != token::id_of(key)) {
            return Err(Objection::Used);
        }
        Ok(stored)
    }

    /// Makes the invitation good for this key alone.
    pub fn claim(&self, name: &str, stored: &mut Stored, key: &[u8]) -> Result<()> {
        stored.claimed_by = Some(token::id_of(key));
        self.write(&host::canonical(name)?, stored)
    }

    /// Ends the invitation for a canonical name, if this key has claimed it.
    pub fn close(&self, name: &str, key: &[u8]) -> Result<()> {
        let path = self.folder.join(name);
        if read(&path).is_some_and(|stored| stored.claimed_by == Some(token::id_of(key))) {
            fs::remove_file(&path).with_context(|| format!("cannot remove {}", path.display()))?;
        }
        Ok(())
    }

    /// A file that stays does no harm.
    fn remove_expired(&self) {
        let now = Timestamp::now().0;
        for path in files(&self.folder) {
            if read(&path).is_some_and(|stored| now >= stored.expires) {
                let _ = fs::remove_file(path);
            }
        }
    }

    fn write(&self, name: &str, stored: &Stored) -> Result<()> {
        let path = self.folder.join(name);
        let attempt = || {
            let mut file = PrivateFile::create(&path)?;
            file.write_all(&serde_json::to_vec_pretty(stored)?)?;
            file.commit()
        };
        attempt().with_context(|| format!("cannot write {}", path.display()))
    }
}

impl std::fmt::Display for Objection {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(match self {
            Self::Unknown => "the token is wrong, has been used, or was replaced by a later one",
            Self::Expired => "the token has expired",
            Self::Used => "the token has been used by another host",
        })
    }
}

fn files(folder: &Path) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// A file that cannot be read, or is of another format, invites nobody.
fn read(path: &Path) -> Option<Stored> {
    let stored: Stored = serde_json::from_slice(&fs::read(path).ok()?).ok()?;
    (stored.format == FORMAT).then_some(stored)
}
