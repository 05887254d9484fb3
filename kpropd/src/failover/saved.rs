//! The dumps that keep a host's own changes before replication undoes them.

use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fmt, fs};

use anyhow::{Context, Result};
use kreplica_dump::{Format, Patterns, Position, PrivateFile, Writer};
use kreplica_store::{Order, Snapshot, Store, file_path};

/// Marks a dump of changes that replication has undone. It is a problem for as long as it exists.
const DIVERGED: &str = "-diverged-";
/// Marks the whole dump of a demoted store that could not tell which changes were its own.
const DEMOTED: &str = "-demoted-";

/// Marks a dump of changes that a cluster never confirmed, and that a failover has undone.
const UNCONFIRMED: &str = "-unconfirmed-";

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
        let _ = fs::remove_file(self.path.with_added_extension("deleted"));
        let _ = fs::remove_file(self.path);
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

/// Saves the records that changed after `fork`, or all if that is unknown or too long ago.
pub(crate) fn save_diverged(
    store: &Store,
    snapshot: &Snapshot,
    fork: Option<Position>,
) -> Result<Saved> {
    save(store, snapshot, fork, DIVERGED)
}

/// As [`save_diverged`], for changes that nobody was told of.
pub(crate) fn save_unconfirmed(
    store: &Store,
    snapshot: &Snapshot,
    fork: Option<Position>,
) -> Result<Saved> {
    save(store, snapshot, fork, UNCONFIRMED)
}

/// Saves the whole database, for a demoted host that cannot tell what the new primary lacks.
pub(super) fn save_demoted(store: &Store, snapshot: &Snapshot) -> Result<Saved> {
    save(store, snapshot, None, DEMOTED)
}

/// Whether [`save_demoted`] has saved the store as it is now.
pub(crate) fn was_demoted_without_fork(store: &Store, snapshot: &Snapshot) -> bool {
    path_for(store, snapshot, DEMOTED).exists()
}

fn path_for(store: &Store, snapshot: &Snapshot, mark: &str) -> PathBuf {
    let head = snapshot.state().history.head;
    file_path(store.database_name(), &format!("{mark}{}-{}.dump", head.seconds.0, head.serial))
}

fn save(store: &Store, snapshot: &Snapshot, fork: Option<Position>, mark: &str) -> Result<Saved> {
    let path = path_for(store, snapshot, mark);
    let create = |path: &Path| {
        PrivateFile::create(path).with_context(|| format!("cannot write {}", path.display()))
    };
    let Some(names) = fork.map(|fork| snapshot.names_changed_after(fork)).transpose()?.flatten()
    else {
        snapshot
            .write_dump(create(&path)?, Format::V7, &Patterns::default(), Order::Ascending)?
            .0
            .commit()?;
        store.give_to_owner(&path);
        return Ok(Saved { path, counts: None });
    };
    let mut writer = Writer::new(create(&path)?, Format::V7);
    let mut deleted = Vec::new();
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
        store.give_to_owner(&path.with_added_extension("deleted"));
    }
    writer.finish()?.commit()?;
    store.give_to_owner(&path);
    Ok(Saved { path, counts: Some((names.len() - deleted.len(), deleted.len())) })
}

/// The files of undone changes that nobody has cleared away.
pub(crate) fn diverged_dumps(database_name: &Path) -> Vec<PathBuf> {
    files_with(database_name, DIVERGED)
}

/// The whole dumps from demotions that nobody has cleared away.
pub(crate) fn demoted_dumps(database_name: &Path) -> Vec<PathBuf> {
    files_with(database_name, DEMOTED)
}

/// The files of changes that were never confirmed, and that nobody has cleared away.
pub(crate) fn unconfirmed_dumps(database_name: &Path) -> Vec<PathBuf> {
    files_with(database_name, UNCONFIRMED)
}

fn files_with(database_name: &Path, mark: &str) -> Vec<PathBuf> {
    let start = file_path(database_name, mark);
    let entries = start.parent().and_then(|folder| folder.read_dir().ok()).into_iter().flatten();
    let is_ours = |path: &PathBuf| {
        path.as_os_str().as_bytes().starts_with(start.as_os_str().as_bytes())
            && path.extension().is_some_and(|ending| ending == "dump" || ending == "deleted")
    };
    entries.flatten().map(|entry| entry.path()).filter(is_ours).collect()
}
