//! What each call of the host means for the store.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use kreplica_dump::{Escaped, Record};
use kreplica_iprop::{Act, Kind, Name};
use kreplica_krb5::{Context, KdcConfig};
use kreplica_lockout::Switches;
use kreplica_store::{Author, Order, Overwrite, Snapshot, Store, Transaction, Version};

use crate::abi::*;
use crate::failure::{Failure, Result};
use crate::reads::{Address, Reads};
use crate::registry;
use crate::staging::Staging;

/// One C context's use of the database.
pub struct Session {
    database_name: PathBuf,
    pub switches: Switches,
    /// Present from the start of a full load until it is promoted.
    staging: Mutex<Option<Staging>>,
    reads: Mutex<Reads>,
    /// How many writes of a rename are still to come, on a member of a cluster.
    rename_writes_left: AtomicU8,
    is_temporary: bool,
    may_create: bool,
}

/// What the host opens the database for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Use,
    Create,
    Destroy,
}

/// What a put expects to find.
#[derive(Clone, Copy)]
pub enum Expect {
    /// A principal, or none. The host's copy of it is here.
    Copy(Address),
    Absent,
    Present,
}

impl Session {
    pub fn open(context: &Context, arguments: &[&[u8]], purpose: Purpose) -> Result<Self> {
        let config = KdcConfig::of(context)?;
        let mut name = None;
        let mut is_temporary = false;
        let mut overwrite = Overwrite::ALL;
        for &argument in arguments {
            match argument {
                b"temporary" => is_temporary = true,
                b"merge_nra" => overwrite = Overwrite::NOTHING,
                // db2's locking options are accepted and ignored, because readers take no locks
                // here.
                b"lockiter" | b"unlockiter" => {}
                _ => {
                    name = Some(
                        argument.strip_prefix(b"dbname=").ok_or_else(|| unsupported(argument))?,
                    )
                }
            }
        }
        let name =
            name.map_or_else(|| config.database_name(), |name| Ok(OsStr::from_bytes(name).into()))?;
        let session = Self {
            database_name: resolve(&name)?,
            switches: Switches {
                disable_lockout: config.module_flag("disable_lockout")?,
                disable_last_success: config.module_flag("disable_last_success")?,
            },
            staging: Mutex::new(None),
            reads: Mutex::default(),
            rename_writes_left: AtomicU8::new(0),
            is_temporary,
            may_create: purpose == Purpose::Create,
        };
        match purpose {
            Purpose::Create if is_temporary => {
                *session.staging() = Some(Staging::new(&session.database_name, overwrite)?)
            }
            Purpose::Create if !session.store()?.state()?.is_unused() => {
                let message = format!("there is a kreplica store at {} already", name.display());
                return Err(Failure::new(libc::EEXIST, message));
            }
            Purpose::Use if is_temporary => return Err(no_temporary()),
            // On a host with no daemon and no changes, nothing else drops old keys. If this fails, the
            // next commit reports why.
            Purpose::Use => drop(session.store()?.expire_some()),
            Purpose::Create | Purpose::Destroy => {}
        }
        context.mark_database_open()?;
        Ok(session)
    }

    pub fn database_name(&self) -> &Path {
        &self.database_name
    }

    /// The live store, which a session on the temporary database never reads or changes.
    pub fn store(&self) -> Result<Store> {
        if self.is_temporary { Err(no_temporary()) } else { self.live_store() }
    }

    fn live_store(&self) -> Result<Store> {
        registry::store(
            &self.database_name,
            if self.may_create { Store::open_or_create } else { Store::open },
        )
    }

    /// Removes the store. A temporary database has no files, so there is nothing to remove for it.
    pub fn destroy(self) -> Result<()> {
        Ok(if self.is_temporary { Ok(()) } else { Store::destroy(&self.database_name) }?)
    }

    pub fn promote(&self) -> Result<()> {
        let staging =
            self.staging().take().ok_or_else(|| Failure::invalid("no load is under way"))?;
        staging.promote(&self.live_store()?)
    }

    pub fn get(&self, name: &Name) -> Result<Record> {
        // MIT's update log looks each principal up during a load, and must not see the old one.
        if self.staging().is_some() {
            return Err(Failure::NO_ENTRY);
        }
        let found =
            self.store()?.snapshot().and_then(Snapshot::require_data).and_then(|snapshot| {
                let record = snapshot.get(name)?;
                self.note_read(&snapshot, name, record.as_ref());
                Ok(record)
            });
        if let Err(kreplica_store::Error::Damaged(_)) = found {
            kreplica_store::request_check(&self.database_name);
        }
        found?.ok_or(Failure::NO_ENTRY)
    }

    /// Adds or replaces a record. Only the counters that `mask` names are taken from `record`. The
    /// others date from when the host read the record, and a KDC may have changed them since.
    pub fn put(&self, record: &Record, mask: u32, expect: Expect) -> Result<()> {
        if let Some(staging) = &mut *self.staging() {
            return staging.add(record);
        }
        self.as_step_of_rename(|| self.put_in_store(record, mask, expect))
    }

    fn put_in_store(&self, record: &Record, mask: u32, expect: Expect) -> Result<()> {
        let store = self.store()?;
        let name = Name::of(record);
        let copy = if let Expect::Copy(copy) = expect { Some(copy) } else { None };
        let mut transaction = self.begin(&store, &name, copy)?;
        transaction.check_author()?;
        if mask & KADM5_LOAD != 0 {
            transaction.set_act(Act::Load);
        }
        let old = transaction.get(&name)?;
        let is_member = transaction.state().membership.is_some();
        let purpose = mask & (KADM5_PRINCIPAL | KADM5_LOAD);
        if is_member && old.is_some() && purpose == KADM5_PRINCIPAL {
            // The host is creating a principal that another member has just created.
            return Err(kreplica_store::Error::Conflict(name.to_string()).into());
        }
        let begins_rename = is_member && old.is_none() && copy.is_some() && purpose == 0;
        let announce =
            if old.is_some() { Store::announce_clearing } else { Store::announce_creation };
        let overwrite = match (old, expect) {
            (Some(_), Expect::Absent) => {
                return Err(Failure::new(libc::EEXIST, format_args!("{name} exists")));
            }
            (None, Expect::Present) => return Err(Failure::NO_ENTRY),
            // A rename arrives as a new principal, and takes its counters along.
            (None, _) => Overwrite::ALL,
            (Some(_), _) => Overwrite {
                tagged: true,
                last_success: mask & KADM5_LAST_SUCCESS != 0,
                last_failed: mask & KADM5_LAST_FAILED != 0,
                fail_auth_count: mask & KADM5_FAIL_AUTH_COUNT != 0,
            },
        };
        transaction.put(record, overwrite)?;
        transaction.commit()?;
        if begins_rename {
            self.rename_writes_left.store(2, Ordering::Relaxed);
        }
        // Clearing the failure count is an unlock, except in a load, which sets the count of every
        // record.
        if let Record::Principal(principal) = record
            && mask & KADM5_LOAD == 0
            && overwrite.fail_auth_count
            && principal.counters.fail_auth_count == 0
            && let Err(error) = announce(&store, &principal.name)
        {
            // The change itself stands, so the host must not be told that it failed.
            tracing::warn!(
                "cannot tell the other KDCs that the failures of {name} are cleared: {error}; \
                 run `kreplica lockout unlock` if it stays locked"
            );
        }
        Ok(())
    }

    pub fn delete(&self, name: &Name) -> Result<()> {
        self.as_step_of_rename(|| {
            let store = self.store()?;
            let mut transaction = self.begin(&store, name, None)?;
            if transaction.delete(name)? {
                Ok(transaction.commit().map(drop)?)
            } else {
                Err(Failure::NO_ENTRY)
            }
        })
    }

    /// MIT renames a principal by adding the new name, deleting the old, and putting the new again.
    /// Once the first is confirmed, a failure must not say that nothing was changed.
    fn as_step_of_rename(&self, write: impl FnOnce() -> Result<()>) -> Result<()> {
        let left = self.rename_writes_left.swap(0, Ordering::Relaxed);
        match write() {
            written if left == 0 => return written,
            Ok(()) => self.rename_writes_left.store(left - 1, Ordering::Relaxed),
            Err(failure) => {
                let cause =
                    format!("the new name was added, and the old one may remain ({failure})");
                return Err(kreplica_store::Error::Uncertain(cause).into());
            }
        }
        Ok(())
    }

    pub fn note_copy(&self, copy: Address) {
        self.reads().note_copy(copy);
    }

    pub fn iterate(
        &self,
        kind: Kind,
        flags: i32,
        mut visit: impl FnMut(&Record) -> Result<()>,
    ) -> Result<()> {
        let store = self.store()?;
        let order =
            if flags & KRB5_DB_ITER_REV == 0 { Order::Ascending } else { Order::Descending };
        let snapshot = store.snapshot()?.require_data()?;
        if flags & KRB5_DB_ITER_WRITE == 0 {
            return snapshot.for_each(kind, order, visit);
        }
        // Some damage shows only in a walk of the whole table, so that is done before the visitor
        // changes anything.
        snapshot.for_each(kind, order, |_| Result::<()>::Ok(()))?;
        drop(snapshot);
        // A visitor that writes gets a new snapshot for each record. One snapshot would hand it
        // stale records to write back, and keep every page that its commits replace.
        let mut previous = None;
        loop {
            let snapshot = store.snapshot()?;
            let Some(record) = snapshot.next(kind, order, previous.as_ref())? else {
                return Ok(());
            };
            self.note_read(&snapshot, previous.insert(Name::of(&record)), Some(&record));
            drop(snapshot);
            visit(&record)?;
        }
    }

    fn note_read(&self, snapshot: &Snapshot, name: &Name, record: Option<&Record>) {
        if snapshot.state().membership.is_some() {
            self.reads().note(name.clone(), Version::of(record));
        }
    }

    /// Begins a write to a record, which must not have changed since the host read it.
    fn begin<'s>(
        &self,
        store: &'s Store,
        name: &Name,
        copy: Option<Address>,
    ) -> Result<Transaction<'s>> {
        let read = self.reads().take(name, copy);
        let mut transaction = store.begin(Author::Local)?;
        if let Some(read) = read {
            transaction.expect(name, &read)?;
        }
        Ok(transaction)
    }

    fn reads(&self) -> MutexGuard<'_, Reads> {
        self.reads.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn staging(&self) -> MutexGuard<'_, Option<Staging>> {
        self.staging.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn no_temporary() -> Failure {
    Failure::new(
        libc::ENOENT,
        "there is no temporary database; with kreplica, one exists only within `kdb5_util load`",
    )
}

pub fn unsupported(argument: &[u8]) -> Failure {
    Failure::invalid(format_args!("the kreplica module has no argument \"{}\"", Escaped(argument)))
}

/// Each store gets one name, which stays right after a daemon changes its directory.
fn resolve(name: &Path) -> Result<PathBuf> {
    kreplica_store::canonical_name(name)
        .map_err(|cause| Failure::DatabaseName { path: name.into(), cause })
}
