//! What an undo does to one record.

use kreplica_dump::{Principal, Record};
use kreplica_iprop::{Name, Replicated};
use kreplica_migrate::diff::{self, Difference, Local};
use kreplica_store::{EntryNumber, Overwrite, Result, Timeline, Transaction};

use crate::KeyChange;

/// One record, as it is and as it will be.
pub struct Step {
    /// The record.
    pub name: Name,
    /// `None` if it does not exist.
    pub present: Option<Record>,
    /// `None` if it will be removed.
    pub target: Option<Record>,
}

impl Step {
    /// Puts a record back as the entry `number` found it.
    pub(crate) fn new(timeline: &Timeline, name: &Name, number: EntryNumber) -> Result<Self> {
        let present = timeline.snapshot().get(name)?;
        let mut target = timeline.before(number)?;
        if let (Some(Record::Principal(present)), Some(Record::Principal(target))) =
            (&present, &mut target)
        {
            keep_unlock(present, target);
        }
        Ok(Self { name: name.clone(), present, target })
    }

    /// The differences, in the words of `kreplica diff`.
    pub fn differences(&self, realm_suffix: &str) -> Vec<Difference> {
        let mut all = diff::between(
            self.present.as_ref(),
            self.target.as_ref(),
            Local::Ignored,
            realm_suffix,
        );
        if all.iter().any(|it| !it.is_of_modification()) {
            all.retain(|it| !it.is_of_modification());
        }
        if all.is_empty() {
            all.extend(
                self.target.iter().map(|it| Difference::of_whole(it, "changed", realm_suffix)),
            );
        }
        all
    }

    /// What becomes of the principal's password and keytabs.
    pub fn key_change(&self) -> Option<KeyChange> {
        KeyChange::between(principal(&self.present), principal(&self.target))
    }

    pub(crate) fn changes_nothing(&self) -> bool {
        is_same(&self.present, &self.target)
    }

    pub(crate) fn apply(&self, transaction: &mut Transaction<'_>) -> Result<()> {
        // A principal that comes back has the failures and the lock that it had when it was deleted.
        let overwrite = match self.present {
            Some(_) => Overwrite { tagged: true, ..Overwrite::NOTHING },
            None => Overwrite::ALL,
        };
        match &self.target {
            Some(record) => transaction.put(record, overwrite).map(drop),
            None => transaction.delete(&self.name).map(drop),
        }
    }
}

pub(crate) fn principal(record: &Option<Record>) -> Option<&Principal> {
    match record {
        Some(Record::Principal(principal)) => Some(principal),
        _ => None,
    }
}

/// Whether two versions of a record are the same, but for their local state.
pub(crate) fn is_same(left: &Option<Record>, right: &Option<Record>) -> bool {
    let replicated = |record: &Record| {
        let mut replicated = Replicated::default();
        replicated.assign(record);
        replicated
    };
    left.as_ref().map(replicated) == right.as_ref().map(replicated)
}

/// An unlock reaches the replicas as a time in the record. Taking that back would lock the account
/// there again.
fn keep_unlock(present: &Principal, target: &mut Principal) {
    if present.last_admin_unlock() > target.last_admin_unlock() {
        target.set_last_admin_unlock(present.last_admin_unlock());
    }
}
