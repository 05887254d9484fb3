//! What a place holds, as the objects' names tell it. It needs no key.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::{Result, bail, ensure};
use kreplica_dump::{Position, Serial};
use kreplica_iprop::Time;

use crate::location::{Listed, Location, Url};
use crate::names::{Content, HistoryName, Object};

/// The backups in a place.
pub struct Catalogue {
    /// Each store that has been backed up there.
    pub hosts: Vec<Host>,
}

/// The backup of one store.
pub struct Host {
    /// The URL of this backup alone.
    pub url: String,
    /// Oldest first. There is at least one.
    pub histories: Vec<History>,
}

/// Snapshots, and the unbroken chain of commits that joins them.
pub struct History {
    /// The URL of this history alone.
    pub url: String,
    pub(crate) name: HistoryName,
    /// In the order of the serials that they start from. There is at least one.
    pub(crate) entries: Vec<Entry>,
    /// The files in its folder that have no object's name.
    pub(crate) strays: Vec<String>,
}

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub object: Object,
    pub file: Listed,
    /// The size that its name gives.
    pub written_bytes: u64,
}

/// A part of a history that should be there, and is not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hole {
    /// The snapshot that the history's first objects follow.
    Snapshot(Serial),
    /// The commits from one serial to another.
    #[allow(missing_docs, reason = "both are included")]
    Changes { first: Serial, last: Serial },
}

impl Catalogue {
    /// Lists a place, which may also be one host's folder or one history's. An empty one is refused.
    pub fn read(location: &Location) -> Result<Self> {
        let mut catalogue = Self::of(location.url(), location.list("", "")?);
        // A listing can miss an object that is written meanwhile, and still have a later one.
        if catalogue.histories().any(|history| !history.holes().is_empty()) {
            catalogue = Self::of(location.url(), location.list("", "")?);
        }
        ensure!(
            !catalogue.hosts.is_empty(),
            "there is no backup in {}; give the URL that the daemon's --backup has",
            location.url()
        );
        Ok(catalogue)
    }

    /// The one store that is backed up here. Of several, it lists each and picks none.
    pub fn only_host(&self) -> Result<&Host> {
        if let [host] = &self.hosts[..] {
            return Ok(host);
        }
        let lines = self.hosts.iter().filter_map(|host| {
            Some(format!("\n  {}  ends at {}", host.url, host.histories.last()?.last()))
        });
        bail!(
            "this place has the backups of {} stores; give the URL of one:{}",
            self.hosts.len(),
            lines.collect::<String>()
        )
    }

    /// The histories in one host's folder, oldest first.
    pub(crate) fn histories_of(location: &Location, host: &str) -> Result<Vec<History>> {
        let catalogue = Self::of(location.url(), location.list(host, "")?);
        Ok(catalogue.hosts.into_iter().flat_map(|host| host.histories).collect())
    }

    pub(crate) fn of(url: &Url, files: Vec<Listed>) -> Self {
        let own_name = url.last_part();
        let mut hosts = BTreeMap::<String, BTreeMap<HistoryName, History>>::new();
        for file in files {
            let (folder, name) = file.path.rsplit_once('/').unwrap_or(("", &file.path));
            let (host, history) = folder.rsplit_once('/').unwrap_or(("", folder));
            let history = if folder.is_empty() { &own_name } else { history };
            let Some(history) = HistoryName::parse(history) else { continue };
            let histories = hosts.entry(url.join(host)).or_default();
            let history = histories.entry(history).or_insert_with(|| History {
                url: url.join(folder),
                name: history,
                entries: Vec::new(),
                strays: Vec::new(),
            });
            match Object::parse(name) {
                Some((object, written_bytes)) => {
                    history.entries.push(Entry { object, file, written_bytes })
                }
                None => history.strays.push(url.join(&file.path)),
            }
        }
        let hosts = hosts.into_iter().map(|(url, histories)| {
            let histories = histories.into_values().filter(|history| !history.entries.is_empty());
            Host { url, histories: histories.map(History::sorted).collect() }
        });
        Self { hosts: hosts.filter(|host| !host.histories.is_empty()).collect() }
    }

    fn histories(&self) -> impl Iterator<Item = &History> {
        self.hosts.iter().flat_map(|host| &host.histories)
    }
}

impl Entry {
    pub fn name(&self) -> String {
        self.object.file_name(self.written_bytes)
    }

    pub fn is_whole(&self) -> bool {
        self.file.bytes == self.written_bytes
    }
}

impl History {
    /// The oldest position that it holds.
    pub fn first(&self) -> Position {
        let start = || self.positions().min_by_key(|position| position.serial).unwrap_or_default();
        self.snapshots().next().map_or_else(start, |snapshot| snapshot.object.position)
    }

    /// When its oldest snapshot was taken.
    pub fn first_seen(&self) -> Time {
        self.snapshots().next().map_or_else(|| self.began(), |snapshot| snapshot.object.written)
    }

    /// The newest position that any of its objects names.
    pub fn last(&self) -> Position {
        self.positions().max_by_key(|position| position.serial).unwrap_or_default()
    }

    /// The latest time at which the store is known to have had no commit that this history lacks.
    pub fn seen_until(&self) -> Time {
        let proofs = self.objects().filter(|object| object.after().is_none());
        proofs.map(|object| object.written).fold(Time::of(self.last()), Time::max)
    }

    /// How many snapshots it has.
    pub fn snapshot_count(&self) -> usize {
        self.snapshots().count()
    }

    /// How many objects it has, of all kinds.
    pub fn object_count(&self) -> usize {
        self.entries.len()
    }

    /// The size of its objects.
    pub fn bytes(&self) -> u64 {
        self.entries.iter().map(|entry| entry.file.bytes).sum()
    }

    /// What the listing shows to be missing or cut, in words.
    pub fn faults(&self) -> Vec<String> {
        let cut = self.entries.iter().filter(|entry| !entry.is_whole()).map(|entry| {
            format!(
                "{} is cut or altered: it has {} bytes, and was written with {}",
                entry.name(),
                entry.file.bytes,
                entry.written_bytes
            )
        });
        self.holes().iter().map(Hole::to_string).chain(cut).collect()
    }

    /// What the names show to be missing.
    pub fn holes(&self) -> Vec<Hole> {
        let mut holes = Vec::new();
        let mut reached = self.first().serial;
        let is_baseless =
            |object: &Object| object.after().is_some() && object.position.serial <= reached;
        match self.objects().find(is_baseless).and_then(Object::after) {
            Some(after) => holes.push(Hole::Snapshot(after.serial)),
            None if self.snapshot_count() == 0 => holes.push(Hole::Snapshot(reached)),
            None => {}
        }
        let spans = self.objects().filter_map(|it| Some((it.after()?.serial, it.position.serial)));
        let end = self.last().serial;
        for (after, last) in spans.chain([(end, end)]) {
            if after > reached {
                holes.push(Hole::Changes { first: Serial(reached.0 + 1), last: after });
            }
            reached = reached.max(last);
        }
        holes
    }

    /// Whether the two were written side by side, which one store never does.
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        let (earlier, later) = if self.name < other.name { (self, other) } else { (other, self) };
        self.name != other.name
            && (earlier.name.number == later.name.number || earlier.ended() > later.began())
    }

    pub(crate) fn url_of(&self, object: Object) -> String {
        let entry = self.entries.iter().find(|entry| entry.object == object);
        format!("{}/{}", self.url, entry.map_or_else(|| object.to_string(), Entry::name))
    }

    pub(crate) fn began(&self) -> Time {
        self.objects().map(|object| object.written).min().unwrap_or_default()
    }

    pub(crate) fn ended(&self) -> Time {
        self.objects().map(|object| object.written).max().unwrap_or_default()
    }

    /// Oldest first.
    pub(crate) fn snapshots(&self) -> impl DoubleEndedIterator<Item = &Entry> {
        self.entries.iter().filter(|entry| entry.object.content == Content::Snapshot)
    }

    pub(crate) fn objects(&self) -> impl Iterator<Item = Object> {
        self.entries.iter().map(|entry| entry.object)
    }

    pub(crate) fn positions(&self) -> impl Iterator<Item = Position> {
        self.objects().flat_map(Object::positions)
    }

    fn sorted(mut self) -> Self {
        self.entries.sort_by_key(|Entry { object, .. }| {
            (object.after().unwrap_or(object.position).serial, object.written)
        });
        self
    }
}

impl fmt::Display for Hole {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Snapshot(serial) => write!(
                f,
                "the snapshot of serial {serial} is missing ({}-*_snapshot.zst.age)",
                Object::first_name_at(serial)
            ),
            Self::Changes { first, last } => write!(
                f,
                "the changes of serials {first} to {last} are missing ({}-*_changes.zst.age)",
                Object::first_name_at(last)
            ),
        }
    }
}
