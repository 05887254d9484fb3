//! Changing records.

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Instant;

use kreplica_dump::{Counters, Escaped, Format, Position, Record};
use kreplica_iprop::{Act, Change, Kind, LocalState, Name, Origin, Replicated, Time, Update};

use crate::counters::Scan;
use crate::daemon_link::DaemonLink;
use crate::files::Files;
use crate::history::recorder::{Old, Recorder};
use crate::history::retention;
use crate::history::span::UndoRoom;
use crate::kept::{Kept, Source};
use crate::lmdb::{Place, Writer};
use crate::log::LogWriter;
use crate::member_write::{MemberWrite, Version};
use crate::overwrite::Overwrite;
use crate::row::{Row, RowHeader, seal_of};
use crate::sums::Sums;
use crate::tables::{self, META, POLICIES, PRINCIPALS};
use crate::{Error, MAX_NAME_BYTES, Membership, Result, Retention, Role, State, Store, origin};

/// Changes that commit together with their log entries, or not at all if it is dropped.
///
/// It must end on the thread that began it. After an error, drop it.
pub struct Transaction<'s> {
    pub(crate) writer: Writer,
    pub(crate) files: Arc<Files>,
    pub(crate) state: State,
    pub(crate) log: LogWriter,
    pub(crate) history: Recorder,
    /// The sums of the records' checksums. They are `None` while unknown, until a walk of all
    /// records has found them.
    pub(crate) sums: Option<Sums>,
    pub(crate) kept: Kept,
    original: (State, Option<Sums>),
    pub(crate) author: Author,
    /// Present for an administrator's transaction on a member of a cluster.
    member: Option<MemberWrite>,
    counters: Scan,
    value: Vec<u8>,
    store: PhantomData<&'s Store>,
}

/// On whose behalf a transaction writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Author {
    /// An administrator of this host. On a replica, only local state may change. On a member of a
    /// cluster, the commit returns only once the cluster has confirmed it.
    Local,
    /// This host's own settings and bookkeeping. No replicated data may change.
    Upkeep,
    /// The upstream. The store must be a replica.
    Upstream,
}

/// What a put did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The record is new.
    Added,
    /// Its replicated part changed.
    Changed,
    /// Only its local state changed, so nothing was logged.
    ChangedLocally,
    /// The store had exactly this record already.
    Unchanged,
}

struct Written {
    outcome: Outcome,
    slot: u32,
    removes_value: bool,
}

impl Store {
    /// Begins a transaction, waiting for any other to end.
    pub fn begin(&self, author: Author) -> Result<Transaction<'_>> {
        loop {
            let is_member = author == Author::Local && self.state()?.membership.is_some();
            // The daemon is asked before the lock is taken, because it may need the lock to get ready.
            let link = is_member.then(|| DaemonLink::admit(self.database_name())).transpose()?;
            let deadline = link.as_ref().map(DaemonLink::last_start);
            let mut transaction = Transaction::begin(self.files(), author, deadline)?;
            // The store may have joined or left a cluster meanwhile.
            if author != Author::Local || transaction.state.membership.is_some() == is_member {
                transaction.member = link.map(|link| MemberWrite::new(link, &transaction.state));
                return Ok(transaction);
            }
        }
    }
}

impl Transaction<'_> {
    pub(crate) fn begin(
        files: Arc<Files>,
        author: Author,
        deadline: Option<Instant>,
    ) -> Result<Self> {
        let mut writer = Writer::begin_by(&files.database, deadline)?;
        let state = State::read(&writer.base)?;
        if author == Author::Upstream && !matches!(state.role, Role::Replica { .. }) {
            return Err(Error::NotReplica);
        }
        let sums = Sums::read(&writer.base)?;
        Ok(Self {
            kept: Kept::new(&writer.base)?,
            history: Recorder::begin(&mut writer, &state)?,
            writer,
            files,
            original: (state.clone(), sums),
            state,
            log: LogWriter::new((author == Author::Local).then(|| origin::here(Act::Edit))),
            sums,
            author,
            member: None,
            counters: Scan::default(),
            value: Vec::new(),
            store: PhantomData,
        })
    }

    /// The role and position. The position moves when the transaction commits.
    pub fn state(&self) -> &State {
        &self.state
    }

    /// How many principals or policies there are.
    pub fn count(&self, kind: Kind) -> Result<u64> {
        self.writer.count(tables::of(kind))
    }

    /// A record as this transaction sees it.
    pub fn get(&mut self, name: &Name) -> Result<Option<Record>> {
        let value = stored(&mut self.writer, name.kind(), name.as_bytes())?;
        value.map(|value| self.files.record(name, value)).transpose()
    }

    /// Fails if a record is no longer in the version that was read.
    pub fn expect(&mut self, name: &Name, read: &Version) -> Result<()> {
        if self.version(name)? == *read { Ok(()) } else { Err(Error::Conflict(name.to_string())) }
    }

    pub(crate) fn version(&mut self, name: &Name) -> Result<Version> {
        version(&mut self.writer, name)
    }

    /// Adds or replaces a record, and logs it if its replicated part changes.
    pub fn put(&mut self, record: &Record, overwrite: Overwrite) -> Result<Outcome> {
        let replicated = Replicated::of(record).map_err(Error::Unfit)?;
        let mut local = LocalState::default();
        local.assign(record);
        Ok(self.put_parts(&replicated, &local, overwrite, Place::Anywhere)?.0)
    }

    /// Removes a record with its local state, and logs that. False if there was none.
    pub fn delete(&mut self, name: &Name) -> Result<bool> {
        if self.member.is_some() && self.version(name).is_ok_and(|it| it != Version(None)) {
            self.note_for_cluster(name, || Change::Delete(name.clone()), None)?;
        }
        let existed = self.remove(name)?;
        if existed {
            self.log_change(false, || Change::Delete(name.clone()))?;
        }
        Ok(existed)
    }

    /// Applies the native upstream's next update, and logs it under the upstream's position.
    pub fn apply(&mut self, update: &Update) -> Result<()> {
        self.check_author()?;
        self.log.append(&mut self.writer, &mut self.state, update)?;
        let origin = update.origin.as_deref();
        let is_undo = origin.is_some_and(|origin| origin.act == Act::Undo);
        self.kept.source = if is_undo { Source::Undo } else { Source::Updates };
        self.apply_unlogged(&update.change, origin)?;
        if update.ends_commit {
            self.history.end_commit(&mut self.writer, update.position, origin)?;
        }
        Ok(())
    }

    pub(crate) fn apply_unlogged(
        &mut self,
        change: &Change,
        origin: Option<&Origin>,
    ) -> Result<()> {
        match change {
            Change::Put(record) => {
                self.write(record, &LocalState::default(), Overwrite::NOTHING, Place::Anywhere)?;
            }
            Change::Delete(name) => drop(self.remove(name)?),
        }
        self.history.date(&mut self.writer, self.state.history.head, origin)
    }

    /// Says what kind of work this host's changes are, if they are not plain edits.
    pub fn set_act(&mut self, act: Act) {
        self.log.origin = Some(Arc::new(origin::here(act)));
    }

    /// Empties the log and takes the native upstream's position. Changes are not logged.
    pub fn adopt_position(&mut self, position: Position) {
        let time = |position: Position| (position.seconds, position.microseconds);
        if self.state.has_data() && time(position) > time(self.state.history.head) {
            self.kept.source = Source::NewerDump;
        }
        self.log.restart_at(position);
    }

    /// Notes where in a stock primary's log the store will stand, and so where the changes
    /// that follow come from.
    pub fn set_mit_position(&mut self, position: Position) {
        self.state.mit_position = Some(position);
        self.log.mit_position = Some(position);
    }

    /// Notes that this transaction is a full resync from a dump of `format`.
    pub fn count_full_resync(&mut self, format: Format) {
        self.state.full_resyncs += 1;
        self.state.has_short_policies = crate::short_formats::is_short(format);
    }

    /// Changes the size of the log. The oldest entries go at the commit.
    pub fn set_log_limit(&mut self, bytes: u64) {
        self.state.log_limit = bytes;
        self.history.span.undo_room = UndoRoom::default();
    }

    /// How much history is kept.
    pub fn retention(&self) -> Retention {
        self.history.span.retention
    }

    /// Changes how much history is kept. No record may have been changed before this.
    pub fn set_retention(&mut self, retention: Retention) -> Result<()> {
        let span = &mut self.history.span;
        let old = std::mem::replace(&mut span.retention, retention);
        if retention.limit < old.limit {
            span.largest_commit = 0;
        }
        if retention.keep.0 > 0 {
            return Ok(());
        }
        retention::clear(span, &mut self.writer)?;
        self.log.restart_at(self.state.history.head);
        Ok(())
    }

    /// Makes the changes durable and visible, and gives the new state. On a member of a cluster,
    /// [`Error::Uncertain`] is the one error after which they may have been made.
    pub fn commit(mut self) -> Result<State> {
        let Some(mut member) = self.member.take() else { return self.commit_here() };
        let first = member.first.take();
        if member.forwards_to().is_some() && first.is_some() {
            return self.forward(member);
        }
        if member.forwards_to().is_some() && self.log.has_changes() {
            return Err(Error::OnlyOnPrimary(member.forwards_to().unwrap_or_default().into()));
        }
        self.ensure_logged(first)?;
        let has_changes = self.log.has_changes();
        let state = self.commit_here()?;
        if has_changes {
            member.confirm(&state)?;
        }
        Ok(state)
    }

    /// A write that changes nothing is logged too. Its confirmation then proves that what it read was
    /// current, which a deposed primary cannot know.
    pub(crate) fn ensure_logged(&mut self, first: Option<Change>) -> Result<()> {
        let first = first.filter(|_| !self.log.has_changes());
        first.map_or(Ok(()), |change| {
            self.log.record(&mut self.writer, &mut self.state, false, || change)
        })
    }

    /// Drops this transaction, has the primary make its changes, and then sets its local state.
    fn forward(self, mut member: MemberWrite) -> Result<State> {
        let files = self.files.clone();
        let origin = self.log.origin.clone();
        drop(self);
        let local_changes = member.propose(origin.as_deref())?;
        let set_local_state = || {
            let mut transaction =
                Self::begin(files.clone(), Author::Upkeep, Some(member.last_start()))?;
            for change in &local_changes {
                let Some(record) = transaction.get(&change.name)? else { continue };
                let replicated = Replicated::of(&record).map_err(Error::Unfit)?;
                transaction.write(&replicated, &change.state, change.overwrite, Place::Anywhere)?;
            }
            transaction.commit_here()
        };
        // The change itself stands, so the caller must not be told that it failed.
        set_local_state().or_else(|error| {
            tracing::warn!(
                "the change was made, but this member's failure counts were not set: {error}"
            );
            State::read(&files.database.read()?.image)
        })
    }

    fn note_for_cluster(
        &mut self,
        name: &Name,
        change: impl Fn() -> Change,
        local: Option<(&LocalState, Overwrite)>,
    ) -> Result<()> {
        let Some(member) = &mut self.member else { return Ok(()) };
        member.note(change, local, || version(&mut self.writer, name))
    }

    /// Fails on a member of a cluster that would have to send the changes to its primary.
    pub(crate) fn require_primary(&self) -> Result<()> {
        let primary = self.member.as_ref().and_then(MemberWrite::forwards_to);
        primary.map_or(Ok(()), |primary| Err(Error::OnlyOnPrimary(primary.into())))
    }

    /// Commits in this store alone.
    pub(crate) fn commit_here(mut self) -> Result<State> {
        let origin = self.log.origin.clone();
        let undo_bytes = self.log.finish(&mut self.writer, &mut self.state)?;
        let now = Time::now();
        if undo_bytes > 0 {
            self.history.span.make_undo_room(undo_bytes, now);
        }
        self.history.span.log_bounds(now).trim(&mut self.writer, &mut self.state)?;
        self.history.end_commit(&mut self.writer, self.state.history.head, origin.as_deref())?;
        self.history.finish(&mut self.writer)?;
        let (original_state, original_sums) = self.original;
        if self.state.membership != original_state.membership {
            Membership::write(self.state.membership.as_ref(), &mut self.writer)?;
        }
        if self.state != original_state {
            self.writer.put(&META, State::KEY, &self.state.encode(), Place::Anywhere)?;
        }
        if self.writer.has_changes() || self.sums != original_sums {
            Sums::write(self.sums, &mut self.writer)?;
        }
        self.writer.commit()?;
        Ok(self.state)
    }

    /// Checks every record and adds up their checksums. No record may have been changed before
    /// this.
    pub(crate) fn prove_records(&mut self) -> Result<()> {
        self.sums = Some(Sums::find(&self.writer.base)?);
        self.writer.note_walked(&PRINCIPALS);
        self.writer.note_walked(&POLICIES);
        Ok(())
    }

    /// As [`Self::put`], for a record that is split already. It also gives the record's slot.
    pub(crate) fn put_parts(
        &mut self,
        replicated: &Replicated,
        local: &LocalState,
        overwrite: Overwrite,
        place: Place,
    ) -> Result<(Outcome, u32)> {
        let change = || Change::Put(replicated.clone());
        self.note_for_cluster(replicated.name(), change, Some((local, overwrite)))?;
        let Written { outcome, slot, removes_value } =
            self.write(replicated, local, overwrite, place)?;
        if matches!(outcome, Outcome::Added | Outcome::Changed) {
            self.log_change(removes_value, change)?;
        }
        Ok((outcome, slot))
    }

    fn write(
        &mut self,
        replicated: &Replicated,
        local: &LocalState,
        overwrite: Overwrite,
        place: Place,
    ) -> Result<Written> {
        let kind = replicated.name().kind();
        let name = replicated.name().as_bytes();
        if name.len() > MAX_NAME_BYTES {
            let start = Escaped(&name[..60]).to_string();
            return Err(Error::NameTooLong { start, length: name.len() });
        }
        let returning = self.returning_state(replicated)?;
        let (local, overwrite) = match &returning {
            Some(kept) if overwrite == Overwrite::NOTHING => (kept, Overwrite::ALL),
            _ => (local, overwrite),
        };
        let old_value = match place {
            Place::Anywhere => stored(&mut self.writer, kind, name)?,
            Place::Last => None,
        };
        let old_seal = old_value.map(seal_of);
        let old = old_value.map(|value| Row::decode(name, value)).transpose()?;
        let old_tagged = old.as_ref().map_or(&[][..], |old| old.tagged);
        let tagged = if overwrite.tagged { &local.tagged } else { old_tagged };
        let header = match &old {
            Some(old) if kind == Kind::Principal && overwrite.touches_counters() => {
                let current = self.counters.get(&self.files.counters, name, &old.header)?;
                match overwrite.counters(current.counters, local.counters) {
                    same if same == current.counters => old.header,
                    baseline => {
                        let generation = current.generation.saturating_add(1);
                        RowHeader { generation, baseline, ..old.header }
                    }
                }
            }
            Some(old) => old.header,
            None => {
                let slot = self.state.next_slot;
                self.state.next_slot = slot.checked_add(1).ok_or(Error::OutOfSlots)?;
                let baseline = overwrite.counters(Counters::default(), local.counters);
                RowHeader { slot, generation: 0, baseline }
            }
        };
        let outcome = match &old {
            None => Outcome::Added,
            Some(old) if old.body != replicated.body() => Outcome::Changed,
            Some(old) if old.header != header || old.tagged != tagged => Outcome::ChangedLocally,
            Some(_) => {
                return Ok(Written {
                    outcome: Outcome::Unchanged,
                    slot: header.slot,
                    removes_value: false,
                });
            }
        };
        if self.history.is_on() && outcome != Outcome::ChangedLocally {
            let old = match &old {
                Some(old) => {
                    Old::Row(old, logins(&mut self.counters, &self.files, replicated.name(), old)?)
                }
                None => Old::Absent,
            };
            self.history.note(replicated.name(), old, false);
        }
        let replaced = old.filter(|_| outcome == Outcome::Changed);
        let removes_value = replaced
            .as_ref()
            .map_or(Ok(false), |old| replicated.removes_value_of(old.body))
            .map_err(Error::damaged)?;
        Row { header, tagged, body: replicated.body() }.encode(name, &mut self.value);
        if let Some(old) = replaced
            && (kind, self.author) == (Kind::Principal, Author::Upstream)
            && self.counters.get(&self.files.counters, name, &header)?.counters.fail_auth_count > 0
        {
            let old =
                Replicated::decode(replicated.name().clone(), old.body).map_err(Error::damaged)?;
            self.kept.note_change(&mut self.writer, &old, replicated)?;
        }
        self.writer.put(tables::of(kind), name, &self.value, place)?;
        if let Some(sums) = &mut self.sums {
            sums.replace(kind, old_seal, Some(seal_of(&self.value)));
        }
        Ok(Written { outcome, slot: header.slot, removes_value })
    }

    /// The local state that was kept for a principal that now returns.
    fn returning_state(&mut self, arriving: &Replicated) -> Result<Option<LocalState>> {
        if arriving.name().kind() != Kind::Principal {
            return Ok(None);
        }
        let Some(kept) = self.kept.take(&mut self.writer, arriving)? else { return Ok(None) };
        // Failures that have been counted since are never lowered.
        let present = self.get(arriving.name())?.and_then(Record::into_principal);
        let count = kept.counters.fail_auth_count;
        Ok(present.is_none_or(|it| it.counters.fail_auth_count < count).then_some(kept))
    }

    fn remove(&mut self, name: &Name) -> Result<bool> {
        let kind = name.kind();
        match stored(&mut self.writer, kind, name.as_bytes()) {
            Ok(None) => return Ok(false),
            Ok(Some(value)) => {
                if let Some(sums) = &mut self.sums {
                    sums.replace(kind, Some(seal_of(value)), None);
                }
                let row = Row::decode(name.as_bytes(), value)?;
                let counters = logins(&mut self.counters, &self.files, name, &row)?;
                self.history.note(name, Old::Row(&row, counters), true);
                if (self.author == Author::Upstream || self.state.membership.is_some())
                    && let Record::Principal(principal) = self.files.record(name, value)?
                {
                    self.kept.add_removed(&mut self.writer, principal)?;
                }
            }
            // An administrator may delete a record that fails its checksum. The deletion proves
            // the pages around it, and fails if the damage is to those.
            Err(Error::Damaged(_)) if self.author == Author::Local => {
                self.sums = None;
                self.history.note(name, Old::Unknown, true);
            }
            Err(error) => return Err(error),
        }
        self.writer.delete(tables::of(kind), name.as_bytes())
    }

    /// Every change to replicated data passes here, or through `apply`.
    fn log_change(&mut self, removes_value: bool, change: impl FnOnce() -> Change) -> Result<()> {
        self.check_author()?;
        self.log.record(&mut self.writer, &mut self.state, removes_value, change)?;
        let position = self.log.position(&self.state);
        self.history.date(&mut self.writer, position, self.log.origin.as_deref())
    }

    /// Fails if this transaction may change only local state.
    pub fn check_author(&self) -> Result<()> {
        match (self.state.role.primary(), self.author) {
            (Some(primary), Author::Local) if self.member.is_none() => {
                Err(Error::Replica(primary.into()))
            }
            (_, Author::Upkeep) => Err(Error::NotReplica),
            _ => Ok(()),
        }
    }
}

fn version(writer: &mut Writer, name: &Name) -> Result<Version> {
    let value = stored(writer, name.kind(), name.as_bytes())?;
    let row = value.map(|value| Row::decode(name.as_bytes(), value)).transpose()?;
    Ok(Version::of_body(row.map(|row| row.body)))
}

/// A stored record's counters. A policy has none.
fn logins(scan: &mut Scan, files: &Files, name: &Name, row: &Row<'_>) -> Result<Counters> {
    Ok(match name.kind() {
        Kind::Principal => scan.get(&files.counters, name.as_bytes(), &row.header)?.counters,
        Kind::Policy => Counters::default(),
    })
}

/// A record's stored value, as a transaction sees it.
pub(crate) fn stored<'w>(
    writer: &'w mut Writer,
    kind: Kind,
    name: &[u8],
) -> Result<Option<&'w [u8]>> {
    if name.len() > MAX_NAME_BYTES {
        return Ok(None);
    }
    writer.get(tables::of(kind), name)
}
