//! Changing which host is the primary, without losing a change that only one host has.

use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fmt, fs};

use anyhow::{Context, Result, ensure};
use kreplica_dump::{Format, Patterns, Position, PrivateFile, Writer};
use kreplica_store::{Order, Role, Snapshot, Store, file_path};

use crate::status::own_ledger;

/// What a demoted store calls its upstream until it has one.
const NOT_YET_KNOWN: &str = "the host that was promoted";
/// Marks a dump of changes that replication has undone. It is a problem for as long as it exists.
const DIVERGED: &str = "-diverged-";

/// A dump that holds a host's own changes.
#[derive(Debug)]
pub struct Saved {
    path: PathBuf,
    /// How many records it holds, and how many were deleted. `None` if it is the whole database.
    counts: Option<(usize, usize)>,
}

impl Saved {
    /// A file that cannot be removed stays in status, where the operator sees it.
    pub(crate) fn discard(self) {
        let _ = (
            fs::remove_file(self.path.with_added_extension("deleted")),
            fs::remove_file(self.path),
        );
    }
}

impl fmt::Display for Saved {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.path.display();
        match self.counts {
            None => write!(f, "the whole database is saved in {path}"),
            Some((changed, 0)) => write!(f, "{changed} changed records are saved in {path}"),
            Some((changed, deleted)) => write!(
                f,
                "{changed} changed records are saved in {path}, and {deleted} deleted names in {path}.deleted"
            ),
        }
    }
}

/// Makes the store the primary. A running daemon goes on as one.
pub fn promote(store: &Store) -> Result<()> {
    ensure!(store.state()?.has_data(), "this replica has no data until its first full resync ends");
    Ok(store.change_role(|_| Ok(Role::Primary))?)
}

/// Whether the store was demoted and has not followed anyone since.
pub(crate) fn is_demoted(role: &Role) -> bool {
    matches!(role, Role::Replica { upstream, .. } if upstream == NOT_YET_KNOWN)
}

/// Makes the store read-only and ready to follow, and saves what the new primary may lack.
/// `None` if it is known to lack nothing. A running daemon stops.
pub fn demote(store: &Store) -> Result<Option<Saved>> {
    if let Role::Replica { upstream, .. } = store.state()?.role {
        ensure!(upstream == NOT_YET_KNOWN, "this store is already a replica of {upstream}");
    }
    let fork = own_ledger(store).rival.and_then(|rival| rival.fork());
    store.change_role(|_| {
        Ok(Role::Replica { upstream: NOT_YET_KNOWN.into(), primary: NOT_YET_KNOWN.into() })
    })?;
    let snapshot = store.snapshot()?;
    let saved = match fork {
        Some(fork) if fork == snapshot.state().history.head => return Ok(None),
        Some(_) => save_diverged(store, &snapshot, fork),
        None => save(store, &snapshot, None, "-demoted-"),
    };
    saved.map(Some).context("the store is demoted, but its changes are not saved; run demote again")
}

/// Saves the records that changed after `fork`, or all if that is unknown or too long ago.
pub(crate) fn save_diverged(
    store: &Store,
    snapshot: &Snapshot,
    fork: Option<Position>,
) -> Result<Saved> {
    save(store, snapshot, fork, DIVERGED)
}

fn save(store: &Store, snapshot: &Snapshot, fork: Option<Position>, mark: &str) -> Result<Saved> {
    let head = snapshot.state().history.head;
    let path =
        file_path(store.database_name(), &format!("{mark}{}-{}.dump", head.seconds.0, head.serial));
    let create = |path: &Path| {
        PrivateFile::create(path).with_context(|| format!("cannot write {}", path.display()))
    };
    let Some(names) = fork.map(|fork| snapshot.names_changed_after(fork)).transpose()?.flatten()
    else {
        snapshot
            .write_dump(create(&path)?, Format::V7, &Patterns::default(), Order::Ascending)?
            .0
            .commit()?;
        return Ok(Saved { path, counts: None });
    };
    let (mut writer, mut deleted) = (Writer::new(create(&path)?, Format::V7), Vec::new());
    for name in &names {
        match snapshot.get(name)? {
            Some(record) => writer.write(&record)?,
            None => deleted.push(format!("{name}\n")),
        }
    }
    if !deleted.is_empty() {
        let mut list = create(&path.with_added_extension("deleted"))?;
        list.write_all(deleted.concat().as_bytes())?;
        list.commit()?;
    }
    writer.finish()?.commit()?;
    Ok(Saved { path, counts: Some((names.len() - deleted.len(), deleted.len())) })
}

/// The files of undone changes that nobody has cleared away.
pub(crate) fn diverged_dumps(database_name: &Path) -> Vec<PathBuf> {
    let start = file_path(database_name, DIVERGED);
    let entries = start.parent().and_then(|folder| folder.read_dir().ok()).into_iter().flatten();
    let is_ours = |path: &PathBuf| {
        path.as_os_str().as_bytes().starts_with(start.as_os_str().as_bytes())
            && path.extension().is_some_and(|ending| ending == "dump" || ending == "deleted")
    };
    entries.flatten().map(|entry| entry.path()).filter(is_ours).collect()
}
