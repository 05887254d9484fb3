//! Lets one host join.

use std::fs::File;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail, ensure};
use kreplica_kpropd::certs::{self, Authority};
use kreplica_kpropd::joining::{self, Invitation, Token};
use kreplica_kpropd::{Config, Listen, canonical_host_name};
use kreplica_krb5::{Context, KdcConfig};
use kreplica_store::{Store, is_same_store};

use crate::host::Options;
use crate::settings_file::SettingsFile;
use crate::{files, realm};

/// The choices of `kreplica invite`.
pub struct Invite {
    /// The name that the new host's certificate will have.
    pub name: String,
    /// How it gets the stash file.
    pub stash: Stash,
}

/// How a new host gets the stash file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stash {
    /// With its certificate.
    Sent,
    /// From the administrator.
    ByHand,
}

/// An invitation that is open.
pub struct Invited {
    /// What the new host needs.
    pub token: Token,
    /// Whether the daemon that will admit it is running.
    pub is_daemon_running: bool,
}

impl Invite {
    /// Adds the name to the allow list, and opens the invitation.
    pub fn run(self, options: &Options) -> Result<Invited> {
        let name = canonical_host_name(&self.name)?;
        let path = &std::path::absolute(&options.settings)?;
        let is_set_up = path.exists() && !kreplica_kpropd::read_lines(path)?.is_empty();
        ensure!(is_set_up, "{} has no settings; run `kreplica init` first", path.display());
        let config = (options.read_settings)(path)?;
        if let Some(database) = &options.database {
            let is_same = is_same_store(database, &config.database_name);
            ensure!(is_same, "{} is not for the store at {}", path.display(), database.display());
        }
        let (authority, upstream_name, listen) = inviting_parts(&config, options)?;
        ensure!(name != upstream_name, "{name} is this host's own name; give the new host's");

        let store = Store::open(&config.database_name)?;
        let realm = store.snapshot()?.realm()?.context("the store holds no realm yet")?;
        let realm = String::from_utf8(realm).context("the realm's name is not UTF-8")?;
        if let Some(given) = options.realm.as_ref().filter(|given| **given != realm) {
            bail!("{} is for {realm}, not for {given}", path.display());
        }
        let context = Context::new(Some(&realm))?;
        let kdc = KdcConfig::of(&context)?;
        let stash = match self.stash {
            Stash::Sent => Some(usable_stash(&context, &kdc, &store)?),
            Stash::ByHand => None,
        };
        let invitation = Invitation {
            name: name.clone(),
            address: address(listen, &upstream_name),
            realm_settings: realm::shared_settings(&kdc)?,
            upstream_name,
            realm,
            stash,
        };

        if !listen.allow.contains(&name)? {
            allow(path, &name)?;
        }
        let is_daemon_running = joining::announce_invitation(&config.database_name, &name)?;
        Ok(Invited { token: invitation.open(&authority)?, is_daemon_running })
    }
}

fn allow(settings: &Path, name: &str) -> Result<()> {
    // Two invitations at once must not lose each other's line.
    let folder = File::open(settings.parent().unwrap_or(settings))?;
    folder.lock()?;
    let mut file = SettingsFile::read(settings)?;
    file.add("allow", name);
    files::replace(settings, file.text().as_bytes())
}

/// The CA, this host's name, and its listener.
fn inviting_parts<'c>(
    config: &'c Config,
    options: &Options,
) -> Result<(Authority, String, &'c Listen)> {
    let path = options.settings.display();
    let (Some(ca), Some(tls)) = (&config.ca, &config.tls) else {
        bail!(
            "{path} has no `ca`, so this host cannot make certificates; invite from the host where \
             `kreplica init` was run, or put the CA's ca.pem and ca.key in {} here, and name that \
             folder in `ca`",
            options.settings.with_file_name("tls").display()
        );
    };
    let listen = config.listen.as_ref().with_context(|| {
        format!("{path} has no `listen`; add `listen = 0.0.0.0:7540`, and restart the daemon")
    })?;
    ensure!(
        ca.join(certs::CA_KEY).exists(),
        "{} is missing; bring it back for as long as the invitation is open",
        ca.join(certs::CA_KEY).display()
    );
    let authority = Authority::open(ca)?;
    let name = authority.name_in(tls)?;
    Ok((authority, name, listen))
}

/// Where the new host finds the listener: by this host's name, unless it has just one address.
fn address(listen: &Listen, own_name: &str) -> String {
    match listen.address.parse::<SocketAddr>() {
        Ok(all) if all.ip().is_unspecified() && own_name.contains(':') => {
            format!("[{own_name}]:{}", all.port())
        }
        Ok(all) if all.ip().is_unspecified() => format!("{own_name}:{}", all.port()),
        _ => listen.address.clone(),
    }
}

fn usable_stash(context: &Context, kdc: &KdcConfig<'_>, store: &Store) -> Result<PathBuf> {
    let stash = std::path::absolute(kdc.stash_file()?)?;
    realm::require_opens(context, &stash, store).context("cannot send the stash file")?;
    Ok(stash)
}
