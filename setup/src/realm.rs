//! What all of a realm's KDCs must have in common besides the database.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context as _, Result, ensure};
use kreplica_krb5::{Context, KdcConfig};
use kreplica_store::Store;

use crate::host::Host;

/// The settings in `kdc.conf` that change what a KDC answers, or what a promoted one would write.
const SHARED: [&str; 8] = [
    "default_principal_flags",
    "disable_pac",
    "master_key_name",
    "master_key_type",
    "max_life",
    "max_renewable_life",
    "restrict_anonymous_to_tgt",
    "supported_enctypes",
];

/// Those that are set.
pub(crate) fn shared_settings(config: &KdcConfig<'_>) -> Result<BTreeMap<String, String>> {
    let mut settings = BTreeMap::new();
    for name in SHARED {
        settings.extend(config.realm_text(name)?.map(|value| (name.into(), value)));
    }
    Ok(settings)
}

/// A line for each that the inviting host has otherwise.
pub(crate) fn differences(
    config: &KdcConfig<'_>,
    theirs: &BTreeMap<String, String>,
) -> Result<Vec<String>> {
    let ours = shared_settings(config)?;
    let shown =
        |value: Option<&String>| value.map_or("not set".into(), |value| format!("`{value}`"));
    let differing = SHARED.into_iter().filter(|&name| ours.get(name) != theirs.get(name));
    let line = |name| {
        format!(
            "check kdc.conf: {name} is {} here, but {} on the inviting host",
            shown(ours.get(name)),
            shown(theirs.get(name))
        )
    };
    Ok(differing.map(line).collect())
}

/// Fails unless the host's stash file opens the keys in its store.
pub(crate) fn require_stash(host: &Host) -> Result<()> {
    let store = host.store()?.context("there is no store")?;
    host.with_config(|context, _| require_opens(context, &host.stash, &store))
}

pub(crate) fn require_opens(context: &Context, stash: &Path, store: &Store) -> Result<()> {
    ensure!(stash.exists(), "there is no stash file at {}", stash.display());
    let name = kreplica_kpropd::master_key_name(context.realm()?.as_bytes());
    let master = store.snapshot()?.principal(&name)?;
    let key = master.and_then(|master| master.keys.into_iter().next());
    let key = key.with_context(|| format!("the store has no {name}"))?;
    let opens = context.stash_opens(stash, &key);
    ensure!(
        opens.with_context(|| stash.display().to_string())?,
        "the stash file {} does not open {name}",
        stash.display()
    );
    Ok(())
}
