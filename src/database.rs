//! The `-d` option.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context, Result};
use kreplica_dump::{Escaped, PrincipalName};
use kreplica_store::{Snapshot, Store};

#[derive(clap::Args, Clone, Default)]
pub struct Database {
    /// The realm's database_name; the store's files sit beside it
    #[arg(short = 'd', long = "database", value_name = "DB")]
    pub name: PathBuf,
}

impl Database {
    pub fn name(&self) -> Result<PathBuf> {
        Ok(self.name.clone())
    }

    pub fn open(&self) -> Result<Store> {
        Ok(Store::open(&self.name()?)?)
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
