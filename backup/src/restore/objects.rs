//! Reading one history's objects, and proving each against its name and its neighbours.

use std::collections::{BTreeMap, HashSet};
use std::io::{self, BufReader, Read, Seek};
use std::path::Path;

use anyhow::{Context, anyhow};
use kreplica_dump::{Position, Reader, Serial};
use kreplica_iprop::{Update, proto};

use super::fold::{self, Fold};
use super::read_ahead::ReadAhead;
use super::realm::Realm;
use crate::catalogue::{Entry, History};
use crate::frames;
use crate::keys::Identities;
use crate::location::{Fetched, Location};
use crate::names::{Content, Object};
use crate::route::{Goal, Route};
use crate::seal::{self, Flaw, Header};

/// How many objects are fetched side by side.
const FETCHED_AT_ONCE: usize = 16;
/// How many objects must refuse the keys before the keys are blamed.
const KEY_TRIALS: usize = 3;

pub(super) enum Failure {
    /// This object cannot be used, though others may.
    Object(Object, Flaw),
    /// The place or this host has failed, which says nothing of the backup.
    Other(anyhow::Error),
}

type Result<T> = std::result::Result<T, Failure>;

pub(super) struct Objects<'a> {
    location: &'a Location,
    identities: &'a Identities,
    scratch: &'a Path,
    history: &'a History,
    /// Each position that a name vouches for.
    named: BTreeMap<Serial, Vec<(Position, &'a Entry)>>,
}

impl<E: Into<anyhow::Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Other(error.into())
    }
}

impl<'a> Objects<'a> {
    pub fn new(
        location: &'a Location,
        identities: &'a Identities,
        scratch: &'a Path,
        history: &'a History,
    ) -> Self {
        let mut named = BTreeMap::<_, Vec<_>>::new();
        for entry in &history.entries {
            for position in entry.object.positions() {
                named.entry(position.serial).or_default().push((position, entry));
            }
        }
        Self { location, identities, scratch, history, named }
    }

    /// Whether the identities are this history's. All its objects have the same recipients.
    pub fn have_a_key(&self) -> anyhow::Result<bool> {
        let mut smallest: Vec<_> = self.history.entries.iter().collect();
        smallest.sort_by_key(|entry| entry.file.bytes);
        let mut refusals = 0;
        for entry in smallest {
            match self.flaw_in_header(entry)? {
                None => return Ok(true),
                Some(Flaw::OtherKey) => refusals += 1,
                Some(_) => {}
            }
            if refusals == KEY_TRIALS {
                break;
            }
        }
        Ok(refusals == 0)
    }

    pub fn flaw_in_header(&self, entry: &Entry) -> anyhow::Result<Option<Flaw>> {
        match self.fetch(entry).and_then(|file| self.open(entry, file).map(drop)) {
            Ok(()) => Ok(None),
            Err(Failure::Object(_, flaw)) => Ok(Some(flaw)),
            Err(Failure::Other(error)) => Err(error),
        }
    }

    /// Reads the route's changes, and opens its snapshot.
    pub fn realm(&self, route: &Route<'_>, goal: Goal) -> Result<Realm> {
        let mut position = route.snapshot.object.position;
        self.confirm(route.snapshot, position)?;
        let mut fold = Fold::new(self.scratch, fold::USUAL_MEMORY_BYTES);
        self.for_each_fetched(&route.changes, |entry, file| {
            let mut file = file.ok_or(Failure::Object(entry.object, Flaw::Missing))?;
            let end = self.end_within(entry, &mut file, goal)?;
            self.for_each_update(entry, file, |update| {
                if position.serial < update.position.serial && update.position.serial <= end {
                    position = update.position;
                    let failed = || format!("cannot sort changes in {}", self.scratch.display());
                    fold.add(update.change).with_context(failed)?;
                }
                Ok(())
            })
        })?;
        let (header, body) = self.open(route.snapshot, self.fetch(route.snapshot)?)?;
        let reader = Reader::new(ReadAhead::new(body)?, "the backup")
            .map_err(|error| damaged(route.snapshot, error.cause()))?;
        let lockout_mode = self.lockout_mode_after(route.snapshot)?.unwrap_or(header.lockout_mode);
        Ok(Realm::new(position, lockout_mode, reader, fold.sorted()))
    }

    /// The lockout mode in the newest mark or changes that can be read, if that follows `snapshot`.
    fn lockout_mode_after(&self, snapshot: &Entry) -> Result<Option<String>> {
        let is_later = |entry: &&Entry| {
            entry.object.content != Content::Snapshot
                && entry.object.written >= snapshot.object.written
        };
        let mut later: Vec<_> = self.history.entries.iter().filter(is_later).collect();
        later.sort_by_key(|entry| entry.object.written);
        for entry in later.into_iter().rev() {
            match self.fetch(entry).and_then(|file| self.open(entry, file)) {
                Ok((header, _)) if !header.lockout_mode.is_empty() => {
                    return Ok(Some(header.lockout_mode));
                }
                Err(error @ Failure::Other(_)) => return Err(error),
                _ => {}
            }
        }
        Ok(None)
    }

    /// Reads every object to its end, and gives those that cannot be used.
    pub fn flaws(&self) -> anyhow::Result<Vec<(Object, Flaw)>> {
        let mut flaws = Vec::new();
        let mut flawed = HashSet::new();
        let mut examine = |entry: &Entry, file: Option<Box<dyn Fetched>>| {
            // The daemon removes marks and expired objects while this runs.
            let Some(file) = file else { return Ok(()) };
            match self.read_through(entry, file) {
                Err(Failure::Object(object, flaw)) if flawed.insert(object) => {
                    flaws.push((object, flaw));
                }
                Err(error @ Failure::Other(_)) => return Err(error),
                _ => {}
            }
            Ok(())
        };
        let entries: Vec<_> = self.history.entries.iter().collect();
        // Each snapshot is fetched alone, so that only one takes up room at a time.
        let is_small = |entry: &Entry| entry.object.content != Content::Snapshot;
        for group in entries.chunk_by(|first, second| is_small(first) && is_small(second)) {
            self.for_each_fetched(group, &mut examine).map_err(|failure| match failure {
                Failure::Object(object, flaw) => anyhow!("{object}: {flaw}"),
                Failure::Other(error) => error,
            })?;
        }
        Ok(flaws)
    }

    fn read_through(&self, entry: &Entry, file: Box<dyn Fetched>) -> Result<()> {
        if entry.object.after().is_some() {
            return self.for_each_update(entry, file, |_| Ok(()));
        }
        let (_, mut body) = self.open(entry, file)?;
        io::copy(&mut body, &mut io::sink()).map_err(|error| damaged(entry, error))?;
        self.confirm(entry, entry.object.position)
    }

    /// The serial up to which an object's changes belong to the goal. It always ends a commit.
    fn end_within(&self, entry: &Entry, file: &mut Box<dyn Fetched>, goal: Goal) -> Result<Serial> {
        let mut end = goal.named.serial;
        if let Some(at) = goal.further.filter(|_| entry.object.position.serial > end) {
            self.for_each_update(entry, &mut *file, |update| {
                if update.ends_commit && at.includes(update.position) {
                    end = end.max(update.position.serial);
                }
                Ok(())
            })?;
            file.rewind()?;
        }
        Ok(end)
    }

    fn for_each_update(
        &self,
        entry: &Entry,
        file: impl Read,
        mut visit: impl FnMut(Update) -> Result<()>,
    ) -> Result<()> {
        let mut body = BufReader::new(self.open(entry, file)?.1);
        let mut reached = entry.object.after().unwrap_or_default();
        self.confirm(entry, reached)?;
        let mut is_whole = false;
        while let Some(message) =
            frames::read::<proto::Update>(&mut body).map_err(|error| damaged(entry, error))?
        {
            let update = Update::try_from(message).map_err(|error| damaged(entry, error))?;
            if reached.serial.0.checked_add(1) != Some(update.position.serial.0) {
                return Err(damaged(entry, "its changes are out of order"));
            }
            reached = update.position;
            is_whole = update.ends_commit;
            self.confirm(entry, reached)?;
            visit(update)?;
        }
        if reached != entry.object.position || !is_whole {
            return Err(damaged(entry, "it does not end with the commit that its name gives"));
        }
        Ok(())
    }

    /// Fails if a genuine object of the history has another position at this serial.
    fn confirm(&self, entry: &Entry, position: Position) -> Result<()> {
        let named = self.named.get(&position.serial).into_iter().flatten();
        for (_, other) in named.filter(|(named, _)| *named != position) {
            if self.flaw_in_header(other)?.is_none() {
                return Err(Failure::Object(entry.object, Flaw::Forked(other.name())));
            }
        }
        Ok(())
    }

    fn open<R: Read>(&self, entry: &Entry, file: R) -> Result<(Header, impl Read + use<R>)> {
        seal::open(file, self.identities, self.history.name, entry.object)
            .map_err(|flaw| Failure::Object(entry.object, flaw))
    }

    fn fetch(&self, entry: &Entry) -> Result<Box<dyn Fetched>> {
        let file = self.location.fetch(&[&entry.file], self.scratch)?.pop().flatten();
        file.ok_or(Failure::Object(entry.object, Flaw::Missing))
    }

    fn for_each_fetched(
        &self,
        entries: &[&Entry],
        mut visit: impl FnMut(&Entry, Option<Box<dyn Fetched>>) -> Result<()>,
    ) -> Result<()> {
        for group in entries.chunks(FETCHED_AT_ONCE) {
            let files: Vec<_> = group.iter().map(|entry| &entry.file).collect();
            for (entry, file) in group.iter().zip(self.location.fetch(&files, self.scratch)?) {
                visit(entry, file)?;
            }
        }
        Ok(())
    }
}

fn damaged(entry: &Entry, cause: impl ToString) -> Failure {
    Failure::Object(entry.object, Flaw::damaged(cause))
}
