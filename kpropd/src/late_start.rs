//! Starts MIT's servers that failed because they were started before the store had data.
//!
//! MIT's own units are left as they are, so a KDC that has data waits for nothing.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context as _, Result};
use kreplica_krb5::{Context, KdcConfig};
use kreplica_store::{State, Store};

use crate::mit::settings::uses_module;
use crate::realm_keys;
use crate::units::{Activity, Service, Unit};

const LOOK_EVERY: Duration = Duration::from_millis(500);

/// Waits until the default realm's KDC can start, and then starts it if it is enabled and has
/// failed. On a member of a cluster it does the same for kadmind.
pub fn start_failed_servers() -> Result<()> {
    if Service::Kdc.unit()?.is_none() {
        return Ok(());
    }
    let context = Context::new(None)?;
    let config = match KdcConfig::of(&context) {
        Ok(config) if uses_module(&config)? => config,
        _ => {
            tracing::info!("kdc.conf does not put a default realm on the store");
            return Ok(());
        }
    };
    let state = wait_for_data(&context, &config.database_name()?, &config.stash_file()?);
    start_if_failed(Service::Kdc)?;
    if state.membership.is_some() {
        start_if_failed(Service::Kadmind)?;
    }
    Ok(())
}

fn wait_for_data(context: &Context, database_name: &Path, stash: &Path) -> State {
    let mut last_cause = String::new();
    loop {
        let cause = match require_usable(context, database_name, stash) {
            Ok(state) => return state,
            Err(error) => format!("{error:#}"),
        };
        if cause != last_cause {
            tracing::info!("the KDC cannot start yet: {cause}");
            last_cause = cause;
        }
        std::thread::sleep(LOOK_EVERY);
    }
}

/// A KDC starts by opening the master key's principal with the stash file.
fn require_usable(context: &Context, database_name: &Path, stash: &Path) -> Result<State> {
    let snapshot = Store::open(database_name)?.snapshot()?.require_data()?;
    let name = realm_keys::master_key(context.realm()?.as_bytes());
    let key = snapshot.principal(&name)?.and_then(|master| master.keys.into_iter().next());
    let key = key.with_context(|| format!("the store has no {name}"))?;
    let refusal = || format!("the stash {} does not open {name}", stash.display());
    let opens = context.stash_opens(stash, &key).with_context(refusal)?;
    opens.then(|| snapshot.state().clone()).with_context(refusal)
}

fn start_if_failed(service: Service) -> Result<()> {
    let has_failed = |unit: &Unit| unit.is_enabled && unit.activity == Activity::Failed;
    if let Some(unit) = settled(service)?.filter(has_failed) {
        let name = unit.name;
        tracing::info!("the store has data, so starting {name}, which had failed");
        unit.start().with_context(|| format!("cannot start {name}; see `journalctl -u {name}`"))?;
    }
    Ok(())
}

/// A server that is starting may have looked at the store just before the data came.
fn settled(service: Service) -> Result<Option<Unit>> {
    loop {
        match service.unit()? {
            Some(Unit { activity: Activity::Starting, .. }) => std::thread::sleep(LOOK_EVERY),
            unit => return Ok(unit),
        }
    }
}
