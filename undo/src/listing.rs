//! The history as people read it: what changed, when, and by whom.

use std::collections::BTreeSet;

use kreplica_dump::{Principal, Record};
use kreplica_iprop::{Act, Name, Origin, Time};
use kreplica_migrate::diff::{self, Difference, Local};
use kreplica_store::{Before, Changes, Date, EntryNumber, Moment, Result, Timeline};

/// How far a record's own time of modification may be from its commit's, and still be of that change.
const SAME_CHANGE_SECONDS: u32 = 1;

/// The changes after a moment, the oldest first.
pub struct Listing<'t> {
    timeline: &'t Timeline,
    changes: Changes,
    realm_suffix: String,
}

/// One change to one record. It holds no key.
pub struct Listed {
    /// When it was made.
    pub date: Date,
    /// The record.
    pub name: Name,
    /// The principal or system user who made it, if that is known.
    pub author: Option<String>,
    /// How it came about, if that is known.
    pub origin: Option<Origin>,
    /// What it did. There is always at least one.
    pub differences: Vec<Difference>,
}

impl<'t> Listing<'t> {
    /// The changes to the records with these names, or to all records if there are no names.
    pub fn new(timeline: &'t Timeline, since: Moment, names: &BTreeSet<Name>) -> Result<Self> {
        let changes = if names.is_empty() {
            timeline.changes_after(since)?
        } else {
            timeline.changes_to(names, since)?
        };
        let realm_suffix = diff::realm_suffix(timeline.snapshot().realm()?.as_deref());
        Ok(Self { timeline, changes, realm_suffix })
    }

    /// Each change in turn.
    pub fn iter(&self) -> impl Iterator<Item = Result<Listed>> {
        self.changes.in_order().into_iter().filter_map(|number| self.listed(number).transpose())
    }

    fn listed(&self, number: EntryNumber) -> Result<Option<Listed>> {
        let entry = self.timeline.entry(number)?;
        let Some(change) = entry.change else { return Ok(None) };
        let after =
            if change.is_deletion { Before::Absent } else { self.after(&change.name, number)? };
        let modifier = modifier(&change.before, &after, entry.date.time, entry.origin.as_ref());
        let mut differences = self.differences(&change.name, &change.before, &after);
        if modifier.is_some() && differences.iter().any(|it| !it.is_of_modification()) {
            // The entry's own time and author say the same.
            differences.retain(|it| !it.is_of_modification());
        }
        let author = modifier.or_else(|| system_user(entry.origin.as_ref()?));
        Ok(Some(Listed {
            date: entry.date,
            name: change.name,
            author,
            origin: entry.origin,
            differences,
        }))
    }

    /// What a change made of a record is what the record's next change replaced.
    fn after(&self, name: &Name, number: EntryNumber) -> Result<Before> {
        let Some(next) = self.changes.first_from(name, number.next()) else {
            let present = self.timeline.snapshot().get(name)?;
            return Ok(present.map_or(Before::Unknown, |record| Before::Record(Box::new(record))));
        };
        Ok(self.timeline.entry(next)?.change.map_or(Before::Unknown, |change| change.before))
    }

    fn differences(&self, name: &Name, before: &Before, after: &Before) -> Vec<Difference> {
        let blank = name.clone().blank_record();
        let whole = |change| vec![Difference::of_whole(&blank, change, &self.realm_suffix)];
        let fields = match (before, after) {
            (Before::Absent, _) => return whole("added"),
            (_, Before::Absent) => return whole("removed"),
            (Before::Record(old), Before::Record(new)) => {
                diff::between(Some(old), Some(new), Local::Ignored, &self.realm_suffix)
            }
            (Before::Unknown, _) | (_, Before::Unknown) => Vec::new(),
        };
        if fields.is_empty() { whole("changed") } else { fields }
    }
}

/// MIT's programs write the administrator's principal into each principal that they change.
fn modifier(
    before: &Before,
    after: &Before,
    time: Time,
    origin: Option<&Origin>,
) -> Option<String> {
    let modification = |version: &Before| match version {
        Before::Record(record) => match &**record {
            Record::Principal(principal) => Principal::last_modification(principal),
            Record::Policy(_) => None,
        },
        Before::Absent | Before::Unknown => None,
    };
    let new = modification(after)?;
    let has_changed = modification(before).is_some_and(|old| old != new);
    let is_recent = time.seconds().0.abs_diff(new.0.0) <= SAME_CHANGE_SECONDS;
    let is_of_this_change = match origin.map(|origin| (origin.act, origin.program.as_str())) {
        Some((Act::Load | Act::Undo | Act::Repair | Act::Rewind, _) | (Act::Edit, "kreplica")) => {
            false
        }
        // A rename adds the principal with the modifier that it had under its old name.
        Some((Act::Edit, _)) => has_changed || is_recent,
        // These may arrive long after they were made.
        Some((Act::Resync, _)) | None => {
            has_changed || is_recent || matches!(before, Before::Absent)
        }
    };
    is_of_this_change.then(|| new.1.to_string())
}

/// kadmind's own user says nothing about its caller.
fn system_user(origin: &Origin) -> Option<String> {
    (!origin.user.is_empty() && origin.program != "kadmind").then(|| origin.user.clone())
}
