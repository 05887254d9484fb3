//! Keys are of use only under a master key that the realm still has.
//!
//! `K/M` lists the master keys, and each KDC's stash file holds the newest. So an undo leaves a new
//! master key in place: the stash files have moved on, and no KDC could open the older `K/M`. A
//! load is the exception. It replaces `K/M` and leaves the stash files, so it is undone.

use std::collections::{BTreeMap, BTreeSet};

use kreplica_dump::{Key, Principal, PrincipalName, Record};
use kreplica_iprop::{Act, Name};
use kreplica_migrate::master_key_version;
use kreplica_store::{Changes, EntryNumber, Timeline};

use crate::{Error, Result};

/// Gives the name of a realm's master key principal, which is usually `K/M`.
pub type MasterKeyName = fn(&[u8]) -> PrincipalName;

/// The master key principals that the records of a plan depend on.
pub(crate) struct MasterKeys<'t> {
    timeline: &'t Timeline,
    name_in: MasterKeyName,
    by_realm: BTreeMap<Vec<u8>, MasterKey<'t>>,
}

/// One master key principal, through the history.
pub(crate) struct MasterKey<'t> {
    timeline: &'t Timeline,
    pub name: PrincipalName,
    changes: Changes,
}

impl<'t> MasterKeys<'t> {
    pub fn new(timeline: &'t Timeline, name_in: MasterKeyName) -> Self {
        Self { timeline, name_in, by_realm: BTreeMap::new() }
    }

    pub fn of_realm(&mut self, realm: &[u8]) -> Result<&MasterKey<'t>> {
        if !self.by_realm.contains_key(realm) {
            let name = (self.name_in)(realm);
            let names = BTreeSet::from([Name::Principal(name.clone())]);
            let changes = self.timeline.changes_to(&names, self.timeline.oldest()?)?;
            self.by_realm
                .insert(realm.into(), MasterKey { timeline: self.timeline, name, changes });
        }
        Ok(&self.by_realm[realm])
    }

    /// The one that encrypted a principal's keys just before an entry. A database also holds
    /// principals of realms that have no master key of their own, such as a trusted realm's `krbtgt`.
    pub fn over(
        &mut self,
        name: &PrincipalName,
        at: EntryNumber,
    ) -> Result<Option<&MasterKey<'t>>> {
        let mut realm = name.realm();
        if self.of_realm(&realm)?.before(at)?.is_none() {
            let Some(own) = self.timeline.snapshot().realm()? else { return Ok(None) };
            realm = own;
        }
        self.of_realm(&realm).map(Some)
    }

    pub fn names(&self) -> impl Iterator<Item = Name> {
        self.by_realm.values().map(MasterKey::record_name)
    }
}

impl MasterKey<'_> {
    pub fn record_name(&self) -> Name {
        Name::Principal(self.name.clone())
    }

    /// The principal just before an entry.
    pub fn before(&self, number: EntryNumber) -> Result<Option<Principal>> {
        self.version(self.changes.first_from(&self.record_name(), number))
    }

    /// The principal as one of its own entries found it, or with `None` as it is now.
    pub fn version(&self, entry: Option<EntryNumber>) -> Result<Option<Principal>> {
        Ok(match entry {
            Some(number) => self.timeline.before(number)?.and_then(Record::into_principal),
            None => self.timeline.snapshot().principal(&self.name)?,
        })
    }

    /// The version that an undo to just before the entry `from` goes back to. It is the one of that
    /// time, with the master keys that were added to it or purged from it since.
    pub fn version_for(&self, from: EntryNumber) -> Result<Option<EntryNumber>> {
        let name = self.record_name();
        let mut chosen = self.changes.first_from(&name, from);
        let Some(mut latest) = self.version(chosen)? else { return Ok(chosen) };
        let mut has_moved_on = false;
        for number in self.changes.of(&name).filter(|&number| number >= from) {
            let next = self.changes.first_from(&name, number.next());
            let Some(after) = self.version(next)? else { continue };
            let origin = self.timeline.entry(number)?.origin;
            let is_load = origin
                .is_some_and(|origin| matches!(origin.act, Act::Load | Act::Undo | Act::Rewind));
            let builds_on_latest =
                self.version(Some(number))?.is_some_and(|it| it.keys == latest.keys);
            if !is_load
                && builds_on_latest
                && after.keys != latest.keys
                && can_follow(&latest, &after)
            {
                has_moved_on = true;
                latest = after;
                chosen = next;
            } else if has_moved_on && after.keys == latest.keys {
                chosen = next;
            }
        }
        Ok(chosen)
    }

    /// Fails unless `after`, which is this principal after the undo, can decrypt the keys that
    /// `principal` had just before the entry `at`.
    pub fn check(
        &self,
        principal: &Principal,
        at: EntryNumber,
        after: Option<&Principal>,
    ) -> Result<()> {
        let Some(then) = self.before(at)? else { return Ok(()) };
        // MIT takes the oldest master key for a record that names none.
        let oldest = then.keys.iter().map(|key| key.kvno).min();
        let Some(version) = master_key_version(principal).or(oldest) else { return Ok(()) };
        let name = Name::Principal(principal.name.clone());
        let has_version = |master: &Principal| master.keys.iter().any(|key| key.kvno == version);
        let successor = self.version(self.version_for(at)?)?;
        match after {
            Some(after) if successor.as_ref().and_then(newest) != newest(after) => {}
            // A record that was of no use then is put back as it was.
            Some(after) if has_version(after) || !has_version(&then) => return Ok(()),
            Some(_) => return Err(Error::MasterKeyPurged { name, version }),
            None => {}
        }
        Err(Error::MasterKeyReplaced { name, master: self.name.clone() })
    }
}

/// Whether `later` can have come from `earlier` by adding and purging master keys.
fn can_follow(earlier: &Principal, later: &Principal) -> bool {
    match (newest(earlier), newest(later)) {
        (Some(old), Some(new)) => old == new || old.kvno < new.kvno,
        _ => false,
    }
}

pub(crate) fn newest(master: &Principal) -> Option<&Key> {
    master.keys.iter().max_by_key(|key| key.kvno)
}
