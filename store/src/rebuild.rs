//! Replacing a damaged store with a new file, which keeps its role, settings and local state.
//!
//! The new store is built under another name, and takes the old one's place in one step. The
//! damaged file is set aside, never removed: it may hold the only copy of something.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use kreplica_dump::{Position, Record, Serial};
use kreplica_iprop::{LocalState, Name};

use crate::counters::CountersFile;
use crate::files::Files;
use crate::kept::Holder;
use crate::lmdb::{Certainty, Place, WriteTurn};
use crate::paths::{absolute, with_suffix};
use crate::side_file::{self, Owner};
use crate::tables::META;
use crate::{
    Author, Error, Membership, Result, Role, Salvage, State, Store, Transaction, file_path,
};

/// A store that is being built is named `database_name`, this suffix, and a number.
const UNFINISHED: &str = ".kreplica-new-";

/// A new store that will take the place of a damaged one. Dropping it changes nothing.
///
/// Meanwhile nobody writes the damaged store, and its KDC tells clients to try another.
pub struct Rebuild {
    database_name: PathBuf,
    new: Store,
    old_state: Option<(State, Certainty)>,
    _unfinished: Unfinished,
    _turn: WriteTurn,
}

/// Removes the files of stores that were being built beside a `database_name`.
struct Unfinished(PathBuf);

impl Rebuild {
    /// Starts a store with no records. Each principal gets its salvaged local state back when it
    /// arrives from the upstream, or in a load that keeps local state.
    pub fn begin(database_name: &Path) -> Result<Self> {
        let database_name = absolute(database_name)?;
        let path = file_path(&database_name, "");
        let turn = WriteTurn::wait(&path)?;
        turn.announce_replacement()?;
        let owner = Owner::of(&path.metadata().map_err(Error::file(&path))?);
        let salvage = Salvage::search(&database_name)?;
        let mut old_state = salvage.state.clone();
        // The other members have what a member has, so it is replaced as a replica is.
        if let Some((old, _)) = old_state.as_mut().filter(|(old, _)| old.membership.is_some()) {
            old.role = Role::without_primary();
        }
        let state = fresh_state(old_state.clone())?;

        // Beside the file itself, if the store's name is a link, so that it can be renamed.
        let resolved = path.canonicalize().map_err(Error::file(&path))?;
        let unfinished = Unfinished(resolved.with_extension(""));
        unfinished.remove_files();
        let new_name = with_suffix(&unfinished.0, &format!("{UNFINISHED}{:x}", state.id));
        let files = Files::open_or_create(&new_name, &state, Some(owner))?;
        let new = Store::new(new_name, files);
        let mut transaction = new.begin(Author::Upkeep)?;
        transaction.state.membership = state.membership;
        keep_local_state(transaction, salvage)?;
        Ok(Self { database_name, new, old_state, _unfinished: unfinished, _turn: turn })
    }

    /// The role that the damaged store had. `None` if its role and settings were lost; the new
    /// store is then standalone, with the settings of an older commit if there was one.
    pub fn old_role(&self) -> Option<&Role> {
        let (state, certainty) = self.old_state.as_ref()?;
        (*certainty == Certainty::Current).then_some(&state.role)
    }

    /// The new store, to be filled. No clone of it may be kept.
    pub fn store(&self) -> &Store {
        &self.new
    }

    /// Puts the new store in place. It gives the store, and the name that the damaged file now has.
    pub fn finish(self) -> Result<(Store, PathBuf)> {
        let database_name = self.database_name.clone();
        let (files, aside) = self.move_into_place()?;
        Ok((Store::new(database_name, files), aside))
    }

    /// As [`Self::finish`], where this process has the damaged store open. Every clone of `open`
    /// goes on with the new one.
    pub fn finish_under(self, open: &Store) -> Result<PathBuf> {
        let (files, aside) = self.move_into_place()?;
        open.replace_files(files);
        Ok(aside)
    }

    fn move_into_place(self) -> Result<(Files, PathBuf)> {
        let state = self.new.state()?;
        if let Some((old, _)) =
            self.old_state.filter(|_| state.mit_position.is_some() && state.has_data())
        {
            // A replica of a stock primary has serials of its own. Were they to start again, the
            // hosts below would take their data for changes that this one has lost.
            let mut transaction = self.new.begin(Author::Upkeep)?;
            let serial = Serial(old.history.head.serial.0.saturating_add(1));
            transaction.adopt_position(Position::now(serial));
            transaction.commit()?;
        }
        let path = file_path(&self.database_name, "");
        let files = self.new.files();
        drop(self.new);
        let database = Arc::into_inner(files).and_then(|files| Arc::into_inner(files.database));
        let mut database = database.ok_or_else(|| Error::AlreadyOpen(path.clone()))?;
        let aside = side_file::aside(&path.canonicalize().map_err(Error::file(&path))?);
        database.take_place_of(&path, &aside)?;
        // The old counters file refers to the old store's slots, and its counts have been copied
        // into the new store.
        let counters_path = file_path(&self.database_name, "-counters");
        let _ = fs::remove_file(&counters_path);
        let counters = CountersFile::open(counters_path, state.id, database.owner()?)?;
        let files =
            Files { database_name: self.database_name, database: Arc::new(database), counters };
        files.make_placeholder();
        Ok((files, aside))
    }
}

/// The old store's role and settings, with no position. A primary's serials therefore start again,
/// and its replicas save their data before they resync: they may hold what the primary has lost.
fn fresh_state(old: Option<(State, Certainty)>) -> Result<State> {
    let new = State::new()?;
    let Some((old, certainty)) = old else { return Ok(new) };
    let role = if certainty == Certainty::Current { old.role } else { Role::Standalone };
    let is_replica = matches!(role, Role::Replica { .. });
    Ok(State {
        role,
        log_limit: old.log_limit,
        full_resyncs: old.full_resyncs,
        mit_position: old.mit_position.filter(|_| is_replica).map(|_| Position::default()),
        sharing: old.sharing,
        membership: old
            .membership
            .map(|old| Membership::new(&old.cluster, old.epoch))
            .transpose()?,
        ..new
    })
}

fn keep_local_state(mut transaction: Transaction<'_>, mut salvage: Salvage) -> Result<()> {
    transaction.set_retention(salvage.retention.unwrap_or_default())?;
    let Transaction { writer, kept, .. } = &mut transaction;
    for (key, value) in &salvage.kept {
        writer.put(&META, key, value, Place::Anywhere)?;
    }
    let is_whole = salvage.expected() == Some(salvage.found());
    let mut local = LocalState::default();
    salvage.for_each(|record| {
        let Record::Principal(_) = record else { return Ok(()) };
        local.assign(record);
        kept.add_salvaged(writer, Holder::Name(Name::of(record).as_bytes()), &local)
    })?;
    // If no record was lost, these are the cells of principals that were deleted.
    for (checksum, counters) in salvage.unclaimed_counters().filter(|_| !is_whole) {
        let local = LocalState { counters, ..LocalState::default() };
        kept.add_salvaged(writer, Holder::NameChecksum(checksum), &local)?;
    }
    transaction.commit().map(drop)
}

impl Unfinished {
    fn remove_files(&self) {
        let start = with_suffix(&self.0, UNFINISHED);
        let start = start.as_os_str().as_encoded_bytes();
        let entries = self.0.parent().and_then(|folder| folder.read_dir().ok());
        for path in entries.into_iter().flatten().flatten().map(|entry| entry.path()) {
            if path.as_os_str().as_encoded_bytes().starts_with(start) {
                // One that stays is removed by the next rebuild.
                let _ = fs::remove_file(path);
            }
        }
    }
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        self.remove_files();
    }
}
