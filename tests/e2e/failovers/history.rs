//! What the clients were told, and what was seen of the members.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use super::member::NAMES;

/// A change that is tried only once, and that no later change takes back.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Change {
    Principal(String),
    /// A new string attribute, on a principal that every member is changing.
    Attribute {
        principal: String,
        key: String,
    },
    /// The only change of this principal's password.
    Password(String),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Acknowledged,
    Refused,
    Uncertain,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Write {
    pub member: String,
    pub change: Change,
    pub outcome: Outcome,
    pub began: jiff::Timestamp,
}

#[derive(Default)]
pub struct History {
    pub writes: Vec<Write>,
    /// The acknowledged changes that their caller did not find straight afterwards.
    pub unread: Vec<Change>,
    /// How many logins succeeded at each member.
    pub logins: BTreeMap<String, usize>,
    /// The member, and what `kinit` said.
    pub failed_logins: Vec<(String, String)>,
    /// Who was seen as the primary of each epoch.
    pub primaries: BTreeMap<u64, BTreeSet<String>>,
    /// Each store that a member has had, and its full resyncs after it first entered the set.
    pub late_resyncs: Vec<(String, u64)>,
    pub faults: BTreeMap<String, usize>,
    /// When the newest of the acknowledged writes began.
    pub last_acknowledged: Option<Instant>,
}

/// The history, as the threads share it.
#[derive(Default)]
pub struct Recorder(Mutex<History>);

impl Outcome {
    /// What a client's message means. A write is refused only if the message says so for certain.
    pub fn of(said: &str, success: &str) -> Self {
        let refusals = ["Database is locked or in use", "Database was modified during read"];
        if said.contains(success) {
            Self::Acknowledged
        } else if refusals.iter().any(|refusal| said.contains(refusal)) {
            Self::Refused
        } else {
            Self::Uncertain
        }
    }
}

impl Change {
    fn kind(&self) -> &'static str {
        match self {
            Self::Principal(_) => "addprinc",
            Self::Attribute { .. } => "setstr",
            Self::Password(_) => "kpasswd",
        }
    }
}

const KINDS: [&str; 3] = ["addprinc", "setstr", "kpasswd"];

impl History {
    /// The newest epoch that has been seen, and its primary.
    pub fn newest_epoch(&self) -> Option<(u64, String)> {
        let (epoch, primaries) = self.primaries.last_key_value()?;
        Some((*epoch, primaries.first()?.clone()))
    }

    /// How often the primary has moved. A new epoch of the same member does not count.
    pub fn failovers(&self) -> usize {
        let primaries = self.primaries.values();
        primaries.clone().zip(primaries.skip(1)).filter(|(old, new)| old != new).count()
    }

    /// The clients that never succeeded. With any, a history that has no breach proves little.
    pub fn idle_clients(&self) -> Vec<String> {
        let mut idle = Vec::new();
        for member in NAMES {
            for kind in KINDS {
                if !self.writes_of(kind, Outcome::Acknowledged).any(|it| it.member == member) {
                    idle.push(format!("{kind} at {member}"));
                }
            }
            if !self.logins.contains_key(member) {
                idle.push(format!("kinit at {member}"));
            }
        }
        idle
    }

    fn writes_of(&self, kind: &str, outcome: Outcome) -> impl Iterator<Item = &Write> {
        self.writes.iter().filter(move |it| it.change.kind() == kind && it.outcome == outcome)
    }
}

impl Display for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{:7} failovers, in {} epochs", self.failovers(), self.primaries.len())?;
        writeln!(f, "{:7} faults", self.faults.values().sum::<usize>())?;
        for (kind, count) in &self.faults {
            writeln!(f, "{count:11} {kind}")?;
        }
        for (outcome, word) in [
            (Outcome::Acknowledged, "acknowledged"),
            (Outcome::Refused, "refused"),
            (Outcome::Uncertain, "uncertain"),
        ] {
            let counts = KINDS.map(|kind| self.writes_of(kind, outcome).count());
            writeln!(f, "{:7} writes {word}", counts.iter().sum::<usize>())?;
            for (kind, count) in KINDS.iter().zip(counts) {
                writeln!(f, "{count:11} {kind}")?;
            }
        }
        writeln!(f, "{:7} logins", self.logins.values().sum::<usize>())?;
        writeln!(f, "{:7} failed logins", self.failed_logins.len())
    }
}

impl Recorder {
    pub fn history(&self) -> MutexGuard<'_, History> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Tries a change, and notes what came of it.
    pub fn write(
        &self,
        member: &str,
        change: &Change,
        attempt: impl FnOnce() -> Outcome,
    ) -> Outcome {
        let start = Instant::now();
        let began = jiff::Timestamp::now();
        let outcome = attempt();
        let mut history = self.history();
        history.writes.push(Write {
            member: member.into(),
            change: change.clone(),
            outcome,
            began,
        });
        if outcome == Outcome::Acknowledged {
            history.last_acknowledged = history.last_acknowledged.max(Some(start));
        }
        outcome
    }

    /// Notes whom a member's `status --json` names as the primary.
    pub fn status(&self, status: &serde_json::Value) {
        let cluster = &status["cluster"];
        if let Some((epoch, primary)) = cluster["epoch"].as_u64().zip(cluster["primary"].as_str()) {
            self.primary(epoch, primary);
        }
    }

    pub fn primary(&self, epoch: u64, name: &str) {
        self.history().primaries.entry(epoch).or_default().insert(name.into());
    }
}
