use heed::{PutFlags, RwTxn};
use kreplica_dump::{Counters, Escaped, Format, Position, Record};
use kreplica_iprop::{Change, Kind, LocalState, Name, Replicated, Update};

use crate::counters::Scan;
use crate::log::LogWriter;
use crate::row::{Row, RowHeader};
use crate::{Error, MAX_NAME_BYTES, Result, Role, State, Store, watch};

/// Changes that commit together with their log entries, or not at all if it is dropped.
///
/// It must end on the thread that began it. After an error, drop it.
pub struct Transaction<'s> {
    pub(crate) store: &'s Store,
    pub(crate) txn: RwTxn<'s>,
    pub(crate) state: State,
    pub(crate) log: LogWriter,
    original: State,
    author: Author,
    counters: Scan<'s>,
    value: Vec<u8>,
}

/// On whose behalf a transaction writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Author {
    /// An administrator of this host. On a replica, only local state may change.
    Local,
    /// The upstream. The store must be a replica.
    Upstream,
}

/// Which local state a put takes from the record it is given. The rest stays as stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the fields are those of the local state")]
pub struct Overwrite {
    pub tagged: bool,
    pub last_success: bool,
    pub last_failed: bool,
    pub fail_auth_count: bool,
}

impl Overwrite {
    /// Keep the store's own.
    pub const NOTHING: Self =
        Self { tagged: false, last_success: false, last_failed: false, fail_auth_count: false };
    /// Take the record's.
    pub const ALL: Self =
        Self { tagged: true, last_success: true, last_failed: true, fail_auth_count: true };

    fn touches_counters(self) -> bool {
        self.last_success || self.last_failed || self.fail_auth_count
    }

    fn counters(self, old: Counters, new: Counters) -> Counters {
        let pick = |is_taken| if is_taken { new } else { old };
        Counters {
            last_success: pick(self.last_success).last_success,
            last_failed: pick(self.last_failed).last_failed,
            fail_auth_count: pick(self.fail_auth_count).fail_auth_count,
        }
    }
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
    /// It was stored just so already.
    Unchanged,
}

struct Written {
    outcome: Outcome,
    slot: u32,
    removes_value: bool,
}

/// Whether a name is known to sort after every stored one, which saves a search and packs pages.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Place {
    Anywhere,
    Last,
}

impl Store {
    /// Begins a transaction, waiting for any other to end.
    pub fn begin(&self, author: Author) -> Result<Transaction<'_>> {
        let txn = self.0.env.write_txn()?;
        self.check_in_place()?;
        let state = State::read(&self.0.tables, &txn)?;
        if author == Author::Upstream && !matches!(state.role, Role::Replica { .. }) {
            return Err(Error::NotReplica);
        }
        Ok(Transaction {
            store: self,
            txn,
            original: state.clone(),
            state,
            log: LogWriter::new(self.0.tables.log),
            author,
            counters: self.0.counters.scan(),
            value: Vec::new(),
        })
    }
}

impl Transaction<'_> {
    /// The role and position. The position moves when the transaction commits.
    pub fn state(&self) -> &State {
        &self.state
    }

    /// How many principals or policies there are.
    pub fn count(&self, kind: Kind) -> Result<u64> {
        Ok(self.store.0.tables.of(kind).len(&self.txn)?)
    }

    /// A record as this transaction sees it.
    pub fn get(&self, name: &Name) -> Result<Option<Record>> {
        self.store.read_record(&self.txn, name)
    }

    /// Adds or replaces a record, and logs it if its replicated part changes.
    pub fn put(&mut self, record: &Record, overwrite: Overwrite) -> Result<Outcome> {
        let (replicated, mut local) =
            (Replicated::of(record).map_err(Error::Unfit)?, LocalState::default());
        local.assign(record);
        Ok(self.put_parts(&replicated, &local, overwrite, Place::Anywhere)?.0)
    }

    /// Removes a record with its local state, and logs that. False if there was none.
    pub fn delete(&mut self, name: &Name) -> Result<bool> {
        let existed = self.remove(name)?;
        if existed {
            self.log_change(false, || Change::Delete(name.clone()))?;
        }
        Ok(existed)
    }

    /// Applies the native upstream's next update, and logs it under the upstream's position.
    pub fn apply(&mut self, update: &Update) -> Result<()> {
        self.check_author()?;
        self.log.append(&mut self.txn, &mut self.state, update)?;
        self.apply_unlogged(&update.change)
    }

    pub(crate) fn apply_unlogged(&mut self, change: &Change) -> Result<()> {
        match change {
            Change::Put(record) => self
                .write(record, &LocalState::default(), Overwrite::NOTHING, Place::Anywhere)
                .map(drop),
            Change::Delete(name) => self.remove(name).map(drop),
        }
    }

    /// Empties the log and takes the native upstream's position. Changes are not logged.
    pub fn adopt_position(&mut self, position: Position) {
        self.log.restart_at(position);
    }

    /// Notes where in a stock primary's log the store will stand, and so where the changes
    /// that follow come from.
    pub fn set_mit_position(&mut self, position: Position) {
        (self.state.mit_position, self.log.mit_position) = (Some(position), Some(position));
    }

    /// Notes that this transaction is a full resync from a dump of `format`.
    pub fn count_full_resync(&mut self, format: Format) {
        self.state.full_resyncs += 1;
        self.state.has_short_policies = format == Format::Iprop;
    }

    /// Changes the size of the log. The oldest entries go at the commit.
    pub fn set_log_limit(&mut self, bytes: u64) {
        self.state.log_limit = bytes;
    }

    /// Makes the changes durable and visible, and gives the new state.
    pub fn commit(mut self) -> Result<State> {
        self.log.finish(&mut self.txn, &mut self.state)?;
        if self.state != self.original {
            self.store.0.tables.meta.put(&mut self.txn, State::KEY, &self.state.encode())?;
        }
        self.txn.commit()?;
        watch::announce(self.store.0.env.path());
        Ok(self.state)
    }

    /// Gives the record's slot too.
    pub(crate) fn put_parts(
        &mut self,
        replicated: &Replicated,
        local: &LocalState,
        overwrite: Overwrite,
        place: Place,
    ) -> Result<(Outcome, u32)> {
        let Written { outcome, slot, removes_value } =
            self.write(replicated, local, overwrite, place)?;
        if matches!(outcome, Outcome::Added | Outcome::Changed) {
            self.log_change(removes_value, || Change::Put(replicated.clone()))?;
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
        let (kind, name) = (replicated.name().kind(), replicated.name().as_bytes());
        if name.len() > MAX_NAME_BYTES {
            let start = Escaped(&name[..60]).to_string();
            return Err(Error::NameTooLong { start, length: name.len() });
        }
        let (old, flags) = match place {
            Place::Anywhere => (self.store.read_row(&self.txn, kind, name)?, PutFlags::empty()),
            Place::Last => (None, PutFlags::APPEND),
        };
        let old_tagged = old.as_ref().map_or(&[][..], |old| old.tagged);
        let tagged = if overwrite.tagged { &local.tagged } else { old_tagged };
        let header = match &old {
            Some(old) if kind == Kind::Principal && overwrite.touches_counters() => {
                let current = self.counters.get(name, &old.header)?;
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
                let used_up =
                    || Error::Lmdb("it has made 2^32 records; dump it into a new one".into());
                self.state.next_slot = slot.checked_add(1).ok_or_else(used_up)?;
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
        let replaced = old.filter(|_| outcome == Outcome::Changed);
        let removes_value = replaced
            .map_or(Ok(false), |old| replicated.removes_value_of(old.body))
            .map_err(Error::damaged)?;
        Row { header, tagged, body: replicated.body() }.encode(name, &mut self.value);
        self.store.0.tables.of(kind).put_with_flags(&mut self.txn, flags, name, &self.value)?;
        Ok(Written { outcome, slot: header.slot, removes_value })
    }

    fn remove(&mut self, name: &Name) -> Result<bool> {
        let table = self.store.0.tables.of(name.kind());
        Ok(name.as_bytes().len() <= MAX_NAME_BYTES
            && table.delete(&mut self.txn, name.as_bytes())?)
    }

    /// Every change to replicated data passes here, or through `apply`.
    fn log_change(&mut self, removes_value: bool, change: impl FnOnce() -> Change) -> Result<()> {
        self.check_author()?;
        self.log.record(&mut self.txn, &mut self.state, removes_value, change)
    }

    /// Fails if this transaction may change only local state.
    pub fn check_author(&self) -> Result<()> {
        match (&self.state.role, self.author) {
            (Role::Replica { primary, .. }, Author::Local) => Err(Error::Replica(primary.clone())),
            _ => Ok(()),
        }
    }
}
