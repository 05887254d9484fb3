//! The two files of master keys: MIT's stash, and Heimdal's own.

use std::path::Path;

use anyhow::{Context as _, Result, bail, ensure};
use kreplica_dump::{Enctype, PrincipalName};
use kreplica_krb5::{Context, MasterKey, read_key_file};

use crate::extensions::encryption_key;

/// Single DES, which MIT's library no longer has.
const DES: std::ops::RangeInclusive<i32> = 1..=3;
const KERBEROS_4_KEY_BYTES: usize = 8;

/// Where the master keys are.
#[derive(Clone, Copy)]
pub struct KeyFiles<'a> {
    /// The MIT realm's stash.
    pub stash: &'a Path,
    /// Heimdal's master key file. Without it, the stash is tried on sealed keys.
    pub heimdal: Option<&'a Path>,
}

/// The newest master key in an MIT stash. A KDC can decrypt with any that `K/M` has.
pub(crate) fn newest_in_stash(context: &Context, path: &Path) -> Result<MasterKey> {
    let read = || {
        let keys = context.master_keys(path)?;
        let names: Vec<_> = keys.iter().filter_map(|key| key.name.clone()).collect();
        for name in names {
            ensure!(
                is_master_key_name(context, &name)?,
                "it is a keytab of {name}, not a stash; give the file that key_stash_file names in \
                 kdc.conf"
            );
        }
        let newest = keys.into_iter().max_by_key(|key| key.version);
        let newest = newest.context("it holds no master key; `kdb5_util stash` writes a stash")?;
        ensure!(context.can_encrypt(&newest), "MIT's library lacks the enctype of its master key");
        Ok(newest)
    };
    read().with_context(|| format!("cannot use the stash {}", path.display()))
}

fn is_master_key_name(context: &Context, name: &PrincipalName) -> Result<bool> {
    let realm = String::from_utf8_lossy(&name.realm()).into_owned();
    let configured = context.settings(&["realms", &realm, "master_key_name"])?;
    let without_realm = name.components().join(&b'/');
    Ok(without_realm == b"K/M" || configured.contains(&without_realm))
}

/// Every key in a file of any form that Heimdal reads as its master key.
pub(crate) fn all_of_heimdal(context: &Context, path: &Path) -> Result<Vec<MasterKey>> {
    let read = || {
        let bytes = read_key_file(path)?;
        let keys = match yasna::parse_der(&bytes, encryption_key) {
            Ok((enctype, key)) => vec![MasterKey::bare(enctype, key)],
            Err(_) => context.master_keys(path)?,
        };
        let usable = |key: &MasterKey| context.can_encrypt(key);
        match keys.first() {
            Some(_) if keys.iter().any(usable) => Ok(keys),
            Some(key) if !DES.contains(&key.enctype) => {
                bail!("MIT's library lacks its enctype, {}", Enctype(key.enctype as i16))
            }
            None if bytes.len() != KERBEROS_4_KEY_BYTES => {
                bail!("it holds no key; on Debian, the file is /var/lib/heimdal-kdc/m-key")
            }
            _ => bail!(
                "it is a single DES key, which MIT's library lacks; import the output of \
                 `kadmin -l dump --decrypt`, without --heimdal-key"
            ),
        }
    };
    read().with_context(|| format!("cannot use Heimdal's master key file {}", path.display()))
}
