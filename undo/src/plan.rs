//! Which records an undo puts back, once every check has passed.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use kreplica_dump::{PolicyName, PrincipalName, Serial};
use kreplica_iprop::{Act, Name};
use kreplica_store::{Author, Changes, EntryNumber, Moment, Store, Timeline};

use crate::master_key::{MasterKeyName, MasterKeys, newest};
use crate::step::{Step, is_same, principal};
use crate::{Error, Result};

/// An undo that is ready to be made.
pub struct Plan<'t> {
    timeline: &'t Timeline,
    /// Each record goes back to what this entry replaced.
    sources: BTreeMap<Name, EntryNumber>,
    master_keys: MasterKeys<'t>,
    notices: Vec<Notice>,
}

/// The store's serials on each side of an undo.
#[allow(missing_docs, reason = "the names say it")]
pub struct Applied {
    pub before: Serial,
    pub after: Serial,
}

/// Something that an administrator should know about a plan.
#[derive(Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Notice {
    PolicyComesBack(PolicyName),
    PolicyMissing(PolicyName),
    PolicyRemoved(PolicyName),
    MasterKeyStays(PrincipalName),
    MasterKeyGoesBack { name: PrincipalName, version: u16 },
}

impl<'t> Plan<'t> {
    /// Brings back records as they were when they were last deleted.
    pub fn undelete(
        timeline: &'t Timeline,
        names: &BTreeSet<Name>,
        master: MasterKeyName,
    ) -> Result<Self> {
        let mut plan = Self::new(timeline, master);
        let oldest = timeline.oldest()?;
        let changes = timeline.changes_to(names, oldest)?;
        for name in names {
            if timeline.snapshot().get(name)?.is_some() {
                return Err(Error::Exists(name.clone()));
            }
            let deletion = changes.of(name).next_back();
            let never_deleted = || Error::NeverDeleted { name: name.clone(), oldest: oldest.date };
            plan.add(name, deletion.ok_or_else(never_deleted)?)?;
        }
        plan.add_needed_policies()?;
        plan.checked(None)
    }

    /// Puts some records back as they were at a moment.
    pub fn revert(
        timeline: &'t Timeline,
        to: Moment,
        names: &BTreeSet<Name>,
        master: MasterKeyName,
    ) -> Result<Self> {
        let changes = timeline.changes_to(names, to)?;
        for name in names {
            if changes.of(name).next().is_none() && timeline.snapshot().get(name)?.is_none() {
                return Err(Error::NoSuchRecord { name: name.clone(), moment: to.date });
            }
        }
        let mut plan = Self::undoing(timeline, &changes, master)?;
        for step in plan.steps().collect::<Result<Vec<_>>>()? {
            if let (Name::Policy(name), None) = (step.name, step.target) {
                plan.notices.push(Notice::PolicyRemoved(name));
            }
        }
        plan.add_needed_policies()?;
        plan.checked(Some(to))
    }

    /// Puts every record back as it was at a moment.
    pub fn revert_all(timeline: &'t Timeline, to: Moment, master: MasterKeyName) -> Result<Self> {
        Self::undoing(timeline, &timeline.changes_after(to)?, master)?.checked(Some(to))
    }

    /// How many records change.
    pub fn records(&self) -> usize {
        self.sources.len()
    }

    /// What happens to each record, in the order of a dump.
    pub fn steps(&self) -> impl Iterator<Item = Result<Step>> {
        self.sources.iter().map(|(name, &number)| Ok(Step::new(self.timeline, name, number)?))
    }

    /// What an administrator should know besides.
    pub fn notices(&self) -> &[Notice] {
        &self.notices
    }

    /// Makes the undo as one commit. It fails if a record that it depends on has changed since the
    /// plan was made. Other changes that were made meanwhile stay.
    pub fn apply(&self, store: &Store) -> Result<Applied> {
        let mut transaction = store.begin(Author::Local)?;
        transaction.check_author()?;
        transaction.set_act(Act::Undo);
        for name in self.master_keys.names() {
            if !is_same(&transaction.get(&name)?, &self.timeline.snapshot().get(&name)?) {
                return Err(Error::ChangedMeanwhile(name));
            }
        }
        let before = transaction.state().history.head;
        let is_unchanged = before == self.timeline.head().date.position;
        for step in self.steps() {
            let step = step?;
            if !is_unchanged && !is_same(&transaction.get(&step.name)?, &step.present) {
                return Err(Error::ChangedMeanwhile(step.name));
            }
            step.apply(&mut transaction)?;
        }
        Ok(Applied { before: before.serial, after: transaction.commit()?.history.head.serial })
    }

    fn new(timeline: &'t Timeline, master: MasterKeyName) -> Self {
        let master_keys = MasterKeys::new(timeline, master);
        Self { timeline, sources: BTreeMap::new(), master_keys, notices: Vec::new() }
    }

    fn undoing(timeline: &'t Timeline, changes: &Changes, master: MasterKeyName) -> Result<Self> {
        let mut plan = Self::new(timeline, master);
        changes.firsts().try_for_each(|(name, number)| plan.add(name, number))?;
        Ok(plan)
    }

    /// Adds the step that puts a record back as the entry `wanted` found it, if that changes it.
    fn add(&mut self, name: &Name, wanted: EntryNumber) -> Result<()> {
        let Some(source) = self.source_for(name, wanted)? else { return Ok(()) };
        let step = Step::new(self.timeline, name, source)?;
        if !step.changes_nothing() {
            self.sources.insert(step.name, source);
        }
        Ok(())
    }

    /// Only a master key principal may go back less far than is wanted, or not at all.
    fn source_for(&mut self, name: &Name, wanted: EntryNumber) -> Result<Option<EntryNumber>> {
        let Name::Principal(name) = name else { return Ok(Some(wanted)) };
        let master = self.master_keys.of_realm(&name.realm())?;
        if master.name != *name {
            return Ok(Some(wanted));
        }
        let source = master.version_for(wanted)?;
        if source != Some(wanted) {
            self.notices.push(Notice::MasterKeyStays(name.clone()));
        }
        let present = master.version(None)?;
        if let Some(key) = master.version(source)?.as_ref().and_then(newest)
            && present.as_ref().and_then(newest) != Some(key)
        {
            self.notices.push(Notice::MasterKeyGoesBack { name: name.clone(), version: key.kvno });
        }
        Ok(source)
    }

    /// A principal whose policy is gone could never be locked out, and its password would have no rules.
    fn add_needed_policies(&mut self) -> Result<()> {
        let mut lacking = BTreeSet::new();
        for step in self.steps() {
            let Some(policy) = principal(&step?.target).and_then(|it| it.policy()) else {
                continue;
            };
            if self.timeline.snapshot().policy(&policy)?.is_none() {
                lacking.insert(policy);
            }
        }
        for policy in lacking {
            let name = Name::Policy(policy.clone());
            if self.sources.contains_key(&name) {
                continue;
            }
            let changes =
                self.timeline.changes_to(&[name.clone()].into(), self.timeline.oldest()?)?;
            let deletion = changes.of(&name).next_back();
            match deletion.filter(|&number| self.timeline.before(number).is_ok()) {
                Some(deletion) => {
                    self.add(&name, deletion)?;
                    self.notices.push(Notice::PolicyComesBack(policy));
                }
                None => self.notices.push(Notice::PolicyMissing(policy)),
            }
        }
        Ok(())
    }

    /// Refuses a plan that would leave keys that no KDC can use, or a realm without its own keys.
    /// With no `moment`, each record is from just before the commit that removed it.
    fn checked(mut self, moment: Option<Moment>) -> Result<Self> {
        for (name, &number) in &self.sources {
            let Name::Principal(own) = name else { continue };
            let then = match moment {
                Some(moment) => moment.next,
                None => self.timeline.start_of_commit(number)?,
            };
            let Some(master) = self.master_keys.over(own, then)? else { continue };
            let after = master.version(self.sources.get(&master.record_name()).copied())?;
            match principal(&self.timeline.before(number)?) {
                Some(target) if target.keys.is_empty() || *own == master.name => {}
                Some(target) => master.check(target, then, after.as_ref())?,
                None => {
                    let realm = master.name.realm();
                    let is_krbtgt =
                        *own == PrincipalName::from_parts([&b"krbtgt"[..], &realm], &realm);
                    if (is_krbtgt && after.is_some())
                        || (*own == master.name && !self.has_other_realm())
                    {
                        return Err(Error::WouldRemoveRealmKey(name.clone()));
                    }
                }
            }
        }
        Ok(self)
    }

    /// Whether the plan brings back another realm, as after a load of the wrong realm's dump.
    fn has_other_realm(&self) -> bool {
        self.notices.iter().any(|notice| matches!(notice, Notice::MasterKeyGoesBack { .. }))
    }
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::PolicyComesBack(name) => {
                write!(
                    f,
                    "policy {name} comes back too, because a principal that is put back names it"
                )
            }
            Self::PolicyMissing(name) => write!(
                f,
                "a principal that is put back names policy {name}, which is in neither the store nor \
                 its history; until that policy is made, the principal cannot be locked out"
            ),
            Self::PolicyRemoved(name) => write!(
                f,
                "policy {name} did not exist then; principals that still name it can no longer be \
                 locked out"
            ),
            Self::MasterKeyStays(name) => write!(
                f,
                "{name} keeps the master keys that were added or purged since, because the stash \
                 files have changed with them"
            ),
            Self::MasterKeyGoesBack { name, version } => write!(
                f,
                "{name} goes back to its earlier master key, version {version}; each KDC's stash \
                 file must hold that key, and a KDC or kadmind that was started since must be restarted"
            ),
        }
    }
}
