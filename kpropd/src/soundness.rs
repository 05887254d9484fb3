//! Checks the whole store for damage, and has a replica's damaged store replaced by a resync.
//!
//! The damaged store stays in place until the new one is whole. So a replica whose upstream is away
//! goes on answering for its sound records.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use kreplica_store::{Error, Rebuild, Role, Store};

use crate::daemon::Shared;

const CHECK_EVERY: Duration = Duration::from_secs(3600);
/// How often a damaged store is checked, to notice that an administrator has mended it.
const RECHECK_EVERY: Duration = Duration::from_secs(5);
/// How often to look whether a process that met damage has asked for a check.
const LOOK_EVERY: Duration = Duration::from_millis(250);
/// After a check, so many times its length pass before the next, however many are asked for.
const REST_FACTOR: u32 = 10;

/// Checks the store at the start, on a schedule and on request, until the daemon stops.
pub(crate) fn watch(shared: &Arc<Shared>) {
    let interval = shared.config.verify_every.map_or(CHECK_EVERY, |time| time.min(CHECK_EVERY));
    while !shared.stopping.is_cancelled() {
        let start = Instant::now();
        check(shared);
        shared.pause(start.elapsed() * REST_FACTOR);
        let is_due = || match shared.health.is_store_damaged() {
            true => start.elapsed() >= RECHECK_EVERY.min(interval),
            false => start.elapsed() >= interval,
        };
        while !is_due()
            && !shared.stopping.is_cancelled()
            && !kreplica_store::take_check_request(shared.store.database_name())
        {
            shared.pause(LOOK_EVERY);
        }
    }
}

fn check(shared: &Shared) {
    let _unreplaced = shared.replacing.lock();
    match shared.store.check() {
        Ok(()) => shared.health.store_sound(),
        Err(Error::Damaged(cause)) => {
            let is_news = !shared.health.is_store_damaged();
            shared.health.store_damaged(cause.clone());
            shared.damage_found.send_replace(());
            if is_news {
                tracing::error!("{}", Error::Damaged(cause));
                shared.wake.poll_now();
            }
        }
        Err(error) => tracing::warn!("cannot check the store for damage: {error}"),
    }
}

/// Runs `load`, which commits a full resync, on the store. If that is a damaged replica, `load` is
/// given a new store instead, which then takes its place.
pub(crate) fn resync<T>(shared: &Shared, load: impl FnOnce(&Store) -> Result<T>) -> Result<T> {
    let store = &shared.store;
    let is_damaged =
        || matches!(store.snapshot().and_then(|it| it.check()), Err(Error::Damaged(_)));
    let is_replica = matches!(store.state()?.role, Role::Replica { .. });
    if !(is_replica && shared.health.is_store_damaged() && is_damaged()) {
        let loaded = load(store).inspect_err(|error| shared.note_damage(error))?;
        // The load has proved every record, and the next check finds any other damage again.
        shared.health.store_sound();
        return Ok(loaded);
    }
    let _replacing = shared.replacing.lock();
    let rebuild = Rebuild::begin(store.database_name())?;
    let loaded = load(rebuild.store())?;
    // A dump that is older than the store is passed over.
    if rebuild.store().state()?.has_data() {
        report_replacement(&rebuild.finish_under(store)?);
        shared.health.store_sound();
    }
    Ok(loaded)
}

/// Replaces a replica's store that is too damaged to start on with an empty one, for a resync to
/// fill. Any other store may hold changes that no upstream has, and gives `damage` back.
pub(crate) fn replace_unusable(database_name: &Path, damage: anyhow::Error) -> Result<Store> {
    let rebuild = Rebuild::begin(database_name).with_context(|| format!("{damage:#}"))?;
    match rebuild.old_role() {
        Some(Role::Primary | Role::Standalone) => return Err(damage),
        Some(Role::Replica { .. }) => {}
        // As a replica, the new store takes no local changes, and its KDC sends clients elsewhere.
        None => rebuild.store().follow("its upstream", None)?,
    }
    tracing::error!("{damage:#}");
    let (store, aside) = rebuild.finish()?;
    report_replacement(&aside);
    Ok(store)
}

fn report_replacement(aside: &Path) {
    tracing::warn!(
        "the damaged store was replaced; its file is now {}, which holds keys and can be removed",
        aside.display()
    );
}
