//! What KDCs tell each other about an account, and how it merges.

use std::fmt;
use std::str::FromStr;
use std::time::{SystemTime, UNIX_EPOCH};

use kreplica_dump::Timestamp;

const MICROSECONDS: u64 = 1_000_000;
/// Past this many KDCs, the ones whose failures are oldest are forgotten.
const MAX_TALLIES: usize = 256;

/// How much of lockout the KDCs of a realm share.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    /// Every KDC counts and locks alone, as with MIT.
    #[default]
    None,
    /// Each counts alone; a lock or an unlock holds for all.
    Locks,
    /// As `Locks`, and failures are added up.
    Failures,
}

/// Microseconds since 1970 by the realm's clock, which is that of the topmost host.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stamp(pub u64);

/// A KDC's place in the tree of links: the names from the top down to it, joined by `/`.
///
/// Each host is told its own by its upstream, so none can speak for a host that is not below it.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Origin(pub String);

/// Something that happened to an account.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Event {
    /// What happened.
    pub kind: EventKind,
    /// When it happened. The stamp is later than that of every event of this account that the KDC
    /// knew of.
    pub stamp: Stamp,
    /// The KDC where it happened.
    pub origin: Origin,
    /// The KDC's own count of failures, or for a lock, the count that caused it.
    pub count: u32,
}

/// The kinds of event.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum EventKind {
    /// A KDC's own count is now this. It replaces that KDC's earlier one.
    Tally,
    /// Failures up to this moment no longer count.
    Reset,
    /// The account is locked from this moment.
    Lock,
    /// Neither failures nor locks up to this moment count.
    Unlock,
}

/// The events of one account that still matter: the latest tally of each KDC, and the latest event
/// of each other kind. Keeping a maximum makes merging blind to order and to duplicates.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Events(Vec<Event>);

impl Events {
    /// Takes an event in, and tells whether that changed anything.
    pub fn merge(&mut self, event: Event) -> bool {
        let is_rival = |held: &Event| {
            held.kind == event.kind
                && (event.kind != EventKind::Tally || held.origin == event.origin)
        };
        if self.0.iter().any(|held| is_rival(held) && *held >= event) {
            return false;
        }
        self.0.retain(|held| !is_rival(held));
        let place = self.0.partition_point(|held| *held < event);
        self.0.insert(place, event);
        // Tallies sort first, oldest first.
        let is_crowded = self.tallies().count() > MAX_TALLIES;
        self.0.drain(..usize::from(is_crowded));
        !(is_crowded && place == 0)
    }

    /// All of them, in a fixed order.
    pub fn iter(&self) -> impl Iterator<Item = &Event> {
        self.0.iter()
    }

    /// Each KDC's tally.
    pub fn tallies(&self) -> impl Iterator<Item = &Event> {
        self.iter().filter(|event| event.kind == EventKind::Tally)
    }

    /// The latest event of a kind.
    pub fn latest(&self, kind: EventKind) -> Option<&Event> {
        self.0.iter().rfind(|event| event.kind == kind)
    }

    /// The stamp of the latest event of any kind.
    pub fn last_stamp(&self) -> Stamp {
        self.iter().map(|event| event.stamp).max().unwrap_or_default()
    }
}

impl FromIterator<Event> for Events {
    fn from_iter<I: IntoIterator<Item = Event>>(events: I) -> Self {
        events.into_iter().fold(Self::default(), |mut all, event| {
            all.merge(event);
            all
        })
    }
}

impl Origin {
    /// The place of a host that follows this one.
    pub fn child(&self, name: &str) -> Self {
        Self(format!("{}/{name}", self.0))
    }

    /// Whether `other` is this host or one below it.
    pub fn covers(&self, other: &Self) -> bool {
        other.0.strip_prefix(&self.0).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }

    /// The host's own name.
    pub fn host(&self) -> &str {
        self.0.rsplit('/').next().unwrap_or_default()
    }
}

impl Stamp {
    /// This host's clock, uncorrected.
    pub fn local_now() -> Self {
        Self(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64)
    }

    /// The first moment of a second.
    pub fn start_of(time: Timestamp) -> Self {
        Self(u64::from(time.0) * MICROSECONDS)
    }

    /// The last moment of a second.
    pub fn end_of(time: Timestamp) -> Self {
        Self(Self::start_of(time).0 + MICROSECONDS - 1)
    }

    /// The second that it falls in.
    pub fn second(self) -> Timestamp {
        Timestamp((self.0 / MICROSECONDS).try_into().unwrap_or(u32::MAX))
    }

    /// So many microseconds later.
    pub fn shifted(self, microseconds: i64) -> Self {
        Self(self.0.saturating_add_signed(microseconds))
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::None => "none",
            Self::Locks => "locks",
            Self::Failures => "failures",
        })
    }
}

impl FromStr for Mode {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let modes = [Self::None, Self::Locks, Self::Failures];
        modes
            .into_iter()
            .find(|mode| mode.to_string() == text)
            .ok_or("the modes are none, locks and failures")
    }
}
