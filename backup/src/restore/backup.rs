//! Getting to a moment past whatever is damaged, or saying how near one can get.

use std::collections::HashSet;
use std::path::Path;

use anyhow::Result;
use kreplica_dump::Position;
use kreplica_iprop::{Time, When};
use kreplica_store::Records;

use super::objects::{Failure, Objects};
use super::realm::Realm;
use crate::catalogue::{History, Hole, Host};
use crate::keys::Identities;
use crate::location::Location;
use crate::moment;
use crate::names::Object;
use crate::route::{Goal, Route};
use crate::seal::Flaw;

/// How many faults an error names.
const MAX_NAMED: usize = 10;

/// One store's backup, and the means to read it.
pub struct Backup<'a> {
    /// The place.
    pub location: &'a Location,
    /// The store's part of the place's catalogue.
    pub host: &'a Host,
    /// The secret keys.
    pub identities: &'a Identities,
    /// A folder for nameless files, which may hold keys as a store does.
    pub scratch: &'a Path,
}

/// What a restore gave.
pub struct Restored<T> {
    /// What the caller made of the records.
    pub loaded: T,
    /// The damaged objects that it got round, and anything else that an operator should know.
    pub warnings: Vec<String>,
}

/// The backup could be read, and cannot give the moment that was asked for.
#[derive(Debug, thiserror::Error)]
#[error("{}{way_forward}", preamble(.faults))]
pub struct Unrestorable {
    faults: Vec<String>,
    /// What can be restored instead, in words.
    pub way_forward: String,
}

/// One history, and what has been found wrong with it so far.
struct Search<'a> {
    history: &'a History,
    objects: Objects<'a>,
    unusable: HashSet<Object>,
    faults: Vec<String>,
}

impl Backup<'_> {
    /// Gives `load` the realm as it was at `at`, or at the last commit.
    ///
    /// `load` must read every record before it commits, and leave nothing behind if it fails. It
    /// is called again if a snapshot proves damaged and an older one leads to the same moment.
    pub fn restore<T>(
        &self,
        at: Option<When>,
        mut load: impl FnMut(&mut Realm) -> Result<T>,
    ) -> Result<Restored<T>> {
        let index = moment::choose(self.host, at)
            .map_err(|cause| Unrestorable { faults: Vec::new(), way_forward: cause.to_string() })?;
        let history = &self.host.histories[index];
        let mut search = self.search(history);
        if !search.objects.have_a_key()? {
            return Err(Unrestorable { faults: Vec::new(), way_forward: wrong_key(history) }.into());
        }
        let goal = Goal::of(history, at);
        while let Some(route) = search.route(goal).filter(|it| it.end().serial >= goal.serial()) {
            if let Some(loaded) = search.follow(&route, goal, &mut load)? {
                let detours =
                    search.faults.iter().map(|it| format!("{it}; other objects were used"));
                let warnings = detours
                    .chain(moment::doubt(history, at))
                    .chain(self.past_the_end(index, at))
                    .collect();
                return Ok(Restored { loaded, warnings });
            }
        }
        Err(self.explain(index, search, goal)?.into())
    }

    /// Reads every object of every history, and gives what is wrong with them.
    pub fn faults(&self) -> Result<Vec<String>> {
        let mut faults = Vec::new();
        for history in &self.host.histories {
            let mut search = self.search(history);
            search
                .faults
                .extend(history.holes().iter().map(|hole| format!("{}: {hole}", history.url)));
            let strays = history.strays.iter();
            search.faults.extend(strays.map(|url| format!("{url}: no object has such a name")));
            if search.objects.have_a_key()? {
                for (object, flaw) in search.objects.flaws()? {
                    search.note(object, &flaw);
                }
            } else {
                search.faults.push(wrong_key(history));
            }
            faults.append(&mut search.faults);
        }
        Ok(faults)
    }

    fn search<'s>(&'s self, history: &'s History) -> Search<'s> {
        let objects = Objects::new(self.location, self.identities, self.scratch, history);
        Search { history, objects, unusable: HashSet::new(), faults: Vec::new() }
    }

    fn past_the_end(&self, index: usize, at: Option<When>) -> Option<String> {
        let seen = self.host.histories[index].seen_until();
        let is_newest = index + 1 == self.host.histories.len();
        matches!(at, Some(When::Time(time)) if is_newest && time > seen).then(|| {
            format!(
                "the backup's last word from the daemon is from {}; if the daemon has not been \
                 shipping since, later commits are not in it",
                When::Time(seen)
            )
        })
    }

    /// Names what stands in the way, and finds the latest moment before it by reading that moment.
    fn explain(&self, index: usize, mut search: Search<'_>, goal: Goal) -> Result<Unrestorable> {
        let history = search.history;
        let reached = search.latest(goal)?;
        search.note_holes(reached, goal)?;
        let mut faults = search.faults;
        let mut latest = reached.map(|position| (history, position));
        for earlier in self.host.histories[..index].iter().rev() {
            let mut search = self.search(earlier);
            if latest.is_none() && !earlier.overlaps(history) && search.objects.have_a_key()? {
                latest = search.latest(Goal::of(earlier, None))?.map(|it| (earlier, it));
                faults.append(&mut search.faults);
            }
        }
        if faults.len() > MAX_NAMED {
            let more = faults.split_off(MAX_NAMED).len();
            faults.push(format!("and {more} more, which `kreplica backup check` lists"));
        }
        let way_forward = match latest {
            Some((history, position)) => format!(
                "the latest moment before the damage that can still be restored is serial {0} \
                 ({1}); to restore it, give --at {0} and the URL {2}",
                position.serial,
                moment::precisely(Time::of(position)),
                history.url
            ),
            None => "no moment before the damage can be restored".into(),
        };
        Ok(Unrestorable { faults, way_forward })
    }
}

impl<'a> Search<'a> {
    fn route(&self, goal: Goal) -> Option<Route<'a>> {
        Route::towards(self.history, goal, &self.unusable)
    }

    /// `None` if one of the route's objects proves unusable, so that no later route has it.
    fn follow<T>(
        &mut self,
        route: &Route<'_>,
        goal: Goal,
        load: impl FnOnce(&mut Realm) -> Result<T>,
    ) -> Result<Option<T>> {
        let outcome = self.objects.realm(route, goal).and_then(|mut realm| {
            load(&mut realm).map_err(|error| match realm.damage.take() {
                Some(cause) => Failure::Object(route.snapshot.object, Flaw::Damaged(cause)),
                None => Failure::Other(error),
            })
        });
        match outcome {
            Ok(loaded) => Ok(Some(loaded)),
            Err(Failure::Object(object, flaw)) => {
                self.note(object, &flaw);
                Ok(None)
            }
            Err(Failure::Other(error)) => Err(error),
        }
    }

    /// The position nearest to `goal` whose records can all be read.
    fn latest(&mut self, goal: Goal) -> Result<Option<Position>> {
        let goal = Goal::exactly(goal.named);
        while let Some(route) = self.route(goal) {
            let read_through = |realm: &mut Realm| {
                while realm.next_record()?.is_some() {}
                Ok(realm.position())
            };
            if let Some(position) = self.follow(&route, goal, read_through)? {
                return Ok(Some(position));
            }
        }
        Ok(None)
    }

    /// Notes what is missing between `reached` and the goal. The object after a hole is opened,
    /// because a wrong name on that one looks the same.
    fn note_holes(&mut self, reached: Option<Position>, goal: Goal) -> Result<()> {
        let history = self.history;
        for hole in history.holes() {
            let last = match hole {
                Hole::Snapshot(serial) if reached.is_none() => serial,
                Hole::Changes { first, last }
                    if first <= goal.serial() && reached.is_none_or(|it| it.serial < last) =>
                {
                    last
                }
                _ => continue,
            };
            self.faults.push(format!("{}: {hole}", history.url));
            let starts_there =
                |object: Object| object.positions().next().is_some_and(|it| it.serial == last);
            if let Some(next) = history.entries.iter().find(|entry| starts_there(entry.object))
                && let Some(flaw) = self.objects.flaw_in_header(next)?
            {
                self.note(next.object, &flaw);
            }
        }
        Ok(())
    }

    fn note(&mut self, object: Object, flaw: &Flaw) {
        if self.unusable.insert(object) {
            self.faults.push(format!("{}: {flaw}", self.history.url_of(object)));
        }
    }
}

fn preamble(faults: &[String]) -> String {
    match faults {
        [] => String::new(),
        _ => format!("the backup is damaged:\n  {}\n", faults.join("\n  ")),
    }
}

fn wrong_key(history: &History) -> String {
    format!(
        "no key in the identity file opens {}; give the identity of one of the recipients that the \
         daemon had then",
        history.url
    )
}
