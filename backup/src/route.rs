//! Which objects of a history lead to a moment. Decisions only.

use std::collections::HashSet;

use kreplica_dump::{Position, Serial};
use kreplica_iprop::{Time, When};

use crate::catalogue::{Entry, History};
use crate::names::Object;

/// A moment, in terms of one history's names.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Goal {
    /// The last position that a name shows to be at or before the moment.
    pub named: Position,
    /// Set if commits after that one may be too. Only reading them can tell.
    pub further: Option<When>,
}

/// A snapshot, and the changes to apply to it in order.
pub(crate) struct Route<'a> {
    pub snapshot: &'a Entry,
    pub changes: Vec<&'a Entry>,
}

impl Goal {
    pub fn of(history: &History, at: Option<When>) -> Self {
        let last = history.last();
        let Some(at) = at else { return Self::exactly(last) };
        let included = history.positions().filter(|&position| at.includes(position));
        let named = included.max_by_key(|position| position.serial).unwrap_or(history.first());
        let is_exact = at == When::Serial(named.serial) || at == When::Time(Time::of(named));
        Self { named, further: Some(at).filter(|_| !is_exact && named.serial < last.serial) }
    }

    pub fn exactly(named: Position) -> Self {
        Self { named, further: None }
    }

    /// The serial that a route must reach.
    pub fn serial(self) -> Serial {
        Serial(self.named.serial.0 + u32::from(self.further.is_some()))
    }
}

impl<'a> Route<'a> {
    /// The route that gets nearest to `goal` without the `unusable` objects. Of those that get as
    /// near, it is the one from the newest snapshot.
    pub fn towards(history: &'a History, goal: Goal, unusable: &HashSet<Object>) -> Option<Self> {
        let snapshots = history.snapshots().filter(|entry| {
            entry.object.position.serial <= goal.named.serial && !unusable.contains(&entry.object)
        });
        let routes = snapshots.map(|snapshot| Self::from(snapshot, history, goal, unusable));
        routes.max_by_key(|route| route.end().serial.min(goal.serial()))
    }

    /// The position after its last object.
    pub fn end(&self) -> Position {
        self.changes.last().unwrap_or(&self.snapshot).object.position
    }

    /// Objects can overlap, because a write that seemed to fail may have succeeded. Each step takes
    /// the one that goes furthest.
    fn from(
        snapshot: &'a Entry,
        history: &'a History,
        goal: Goal,
        unusable: &HashSet<Object>,
    ) -> Self {
        let mut route = Self { snapshot, changes: Vec::new() };
        let usable = history.entries.iter().filter(|entry| !unusable.contains(&entry.object));
        let mut changes = usable.filter_map(|it| Some((it.object.after()?.serial, it))).peekable();
        while route.end().serial < goal.serial() {
            let reached = route.end().serial;
            let joining = std::iter::from_fn(|| changes.next_if(|&(after, _)| after <= reached));
            match joining.map(|(_, entry)| entry).max_by_key(|it| it.object.position.serial) {
                Some(next) if next.object.position.serial > reached => route.changes.push(next),
                _ => break,
            }
        }
        route
    }
}
