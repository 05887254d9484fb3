//! Changing records. `rows` writes them, `updates` applies an upstream's changes, and `commit`
//! ends the transaction.

mod commit;
mod rows;
mod updates;

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Instant;

use kreplica_dump::{Format, Position, Record};
use kreplica_iprop::{Act, Change, Kind, LocalState, Name, Replicated};

use crate::counters::Scan;
use crate::daemon_link::DaemonLink;
use crate::files::Files;
use crate::history::recorder::Recorder;
use crate::history::retention;
use crate::history::span::UndoRoom;
use crate::kept::{Kept, Source};
use crate::lmdb::{Place, Writer};
use crate::log::LogWriter;
use crate::member_write::{MemberWrite, Version};
use crate::overwrite::Overwrite;
use crate::stored_row::{stored, version};
use crate::sums::Sums;
use crate::tables::{self, POLICIES, PRINCIPALS};
use crate::write_behind::WriteBehind;
use crate::{Error, Result, Retention, Role, State, Store, origin};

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
    /// Present in a transaction that writes much.
    write_behind: Option<WriteBehind>,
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
            write_behind: None,
            store: PhantomData,
        })
    }

    /// The role and position. The position moves when the transaction commits.
    pub fn state(&self) -> &State {
        &self.state
    }

    /// Syncs in the background from now on, so that a large commit's own sync has little left to do.
    pub fn write_behind(&mut self) -> Result<()> {
        if self.write_behind.is_none() {
            self.write_behind = Some(WriteBehind::start(self.files.database.path())?);
        }
        Ok(())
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
        let written = self.write(replicated, local, overwrite, place)?;
        if matches!(written.outcome, Outcome::Added | Outcome::Changed) {
            self.log_change(written.removes_value, change)?;
        }
        Ok((written.outcome, written.slot))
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
