//! The `-d` option, and what `kdc.conf` says without it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context as _, Result};
use kreplica_dump::{Escaped, PrincipalName};
use kreplica_iprop::{Kind, Name};
use kreplica_krb5::{Context, KdcConfig};
use kreplica_lockout::Switches;
use kreplica_store::{Snapshot, Store};

#[derive(clap::Args, Clone, Default)]
pub struct Database {
    /// The realm's database_name, which the names of the store's files start with [default: from kdc.conf]
    #[arg(id = "database", short = 'd', long = "database", value_name = "DB", global = true)]
    pub name: Option<PathBuf>,
    /// The realm to look up in kdc.conf [default: the default realm]
    #[arg(short = 'r', long, global = true)]
    pub realm: Option<String>,
}

impl Database {
    pub fn name(&self) -> Result<PathBuf> {
        let configured = || self.with_config(|config| Ok(config.database_name()?));
        self.name
            .clone()
            .map_or_else(configured, Ok)
            .context("cannot find the database; give it with -d")
    }

    /// Takes the value of MIT's `-x`.
    pub fn take_argument(&mut self, argument: &OsStr) -> Result<()> {
        let name = argument.as_bytes().strip_prefix(b"dbname=");
        let name = name.with_context(|| {
            format!("the store has no argument {}; it takes dbname=PATH", argument.display())
        })?;
        self.name = Some(OsStr::from_bytes(name).into());
        Ok(())
    }

    pub fn open(&self) -> Result<Store> {
        let store = Store::open(&self.name()?)?;
        // On a host with no daemon and no changes, nothing else drops old keys. A failure must not
        // stop the command, which reports any damage in its own way.
        let _ = store.expire_all();
        Ok(store)
    }

    /// The KDC's lockout settings, if `kdc.conf` is about this store.
    pub fn switches(&self, store: &Store) -> Switches {
        let read = |config: &KdcConfig<'_>| {
            let is_this_store =
                kreplica_store::is_same_store(&config.database_name()?, store.database_name());
            Ok(Switches {
                disable_lockout: is_this_store && config.module_flag("disable_lockout")?,
                disable_last_success: is_this_store
                    && config.module_flag("disable_last_success")?,
            })
        };
        self.with_config(read).unwrap_or_default()
    }

    pub fn with_config<T>(&self, read: impl FnOnce(&KdcConfig<'_>) -> Result<T>) -> Result<T> {
        read(&KdcConfig::of(&Context::new(self.realm.as_deref())?)?)
    }
}

/// A name from the command line. Without a realm, it is in the realm of the store's master key.
pub fn principal_name(snapshot: &Snapshot, text: &OsStr) -> Result<PrincipalName> {
    let parsed = PrincipalName::parse(text.as_bytes()).or_else(|error| match snapshot.realm() {
        Ok(Some(realm)) => PrincipalName::parse(&[text.as_bytes(), b"@", &realm].concat()),
        _ => Err(error),
    });
    parsed.with_context(|| format!("cannot use the name {}", Escaped(text.as_bytes())))
}

/// What a name from the command line can mean: a principal, and then a policy.
pub fn possible_names(snapshot: &Snapshot, text: &OsStr) -> Result<Vec<Name>> {
    let policy = Name::parse(Kind::Policy, text.as_bytes());
    match (principal_name(snapshot, text), policy) {
        (Ok(principal), policy) => {
            Ok([Name::Principal(principal)].into_iter().chain(policy).collect())
        }
        (Err(_), Ok(policy)) => Ok(vec![policy]),
        (Err(error), Err(_)) => Err(error),
    }
}
