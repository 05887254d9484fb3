//! `promote` and `demote`. They change only the store's role; a running daemon follows that.

use anyhow::{Context, Result, bail, ensure};
use kreplica_store::{Role, Snapshot, Store};

use super::saved::{self, Saved};
use crate::control;
use crate::ledger::ThisHost;

/// Makes the store the primary.
pub fn promote(store: &Store) -> Result<()> {
    ensure!(store.state()?.has_data(), "this replica has no data until its first full resync ends");
    Ok(store.promote()?)
}

/// Makes the store read-only and ready to follow, and saves what the new primary may lack.
/// `None` if it is known to lack nothing.
pub fn demote(store: &Store) -> Result<Option<Saved>> {
    store.state()?.require_no_cluster()?;
    if let Role::Replica { upstream, .. } = store.state()?.role {
        bail!("this store is already a replica of {upstream}");
    }
    let this_host = control::read_ledger(store.database_name());
    let snapshot = store.demote()?;
    save_own_changes(store, &snapshot, &this_host)
        .context("the store is demoted, but its changes are not saved; run demote again")
}

/// Saves the changes of a demoted store that the promoted host may lack. Doing so twice writes the
/// same file twice.
pub(crate) fn save_own_changes(
    store: &Store,
    snapshot: &Snapshot,
    this_host: &ThisHost,
) -> Result<Option<Saved>> {
    let fork = this_host.promoted_replica.as_ref().and_then(|replica| replica.fork());
    match fork {
        Some(fork) if fork == snapshot.state().history.head => Ok(None),
        Some(_) => saved::save_diverged(store, snapshot, fork).map(Some),
        None => saved::save_demoted(store, snapshot).map(Some),
    }
}
