//! What is known of one host. The JSON form is a public interface: fields are only added.

use std::time::Duration;

use kreplica_dump::Timestamp;
use serde::{Deserialize, Serialize};

use crate::health::Age;
use crate::ledger::Verification;

/// One host of an overview.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Host {
    /// The name in its certificate, or a stock replica's principal.
    pub name: String,
    /// The number of links between it and the host that was asked.
    pub depth: usize,
    /// The host that it is listed under.
    pub parent: Option<String>,
    /// How it is joined to that host.
    pub link: Option<Link>,
    /// `primary`, `replica` or `standalone`.
    pub role: String,
    /// How it stands.
    pub state: State,
    /// The version of its daemon, if that sends reports.
    pub version: Option<String>,
    /// The newest serial that it is known to have.
    pub serial: Option<u32>,
    /// Updates that its upstream has and it lacks.
    pub lag_updates: Option<u32>,
    /// The age of the oldest of those.
    pub lag_seconds: Option<u32>,
    /// How long ago it made its last report, or else was last heard.
    pub age_seconds: Option<u32>,
    /// Its last comparison with its upstream.
    pub last_verification: Option<Verification>,
    /// What needs attention.
    pub problems: Vec<Note>,
    /// What is worth knowing.
    pub warnings: Vec<Note>,
}

/// How a host is joined to the one that it is listed under.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Link {
    /// It follows over the native link.
    Native,
    /// It polls with MIT's iprop.
    Iprop,
    /// Both are members of one cluster.
    Cluster,
}

/// How a host stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    /// Its own recent report has no problem.
    Healthy,
    /// It sends no reports, and its upstream sees it keep up.
    Following,
    /// It runs, and has a problem.
    Unhealthy,
    /// There is no recent proof that it runs.
    #[default]
    Silent,
}

/// A problem or a warning.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Note {
    /// Its stable code.
    pub code: String,
    /// Its cause and its fix. It can hold the name of a principal.
    pub text: String,
    /// The neighbour that it is about, until it has been moved there.
    #[serde(skip)]
    pub(crate) about: Option<String>,
}

impl State {
    /// Whether the host needs no attention.
    pub fn is_good(self) -> bool {
        matches!(self, Self::Healthy | Self::Following)
    }

    /// As in the JSON form.
    pub fn name(self) -> &'static str {
        match self {
            Self::Healthy => "healthy",
            Self::Following => "following",
            Self::Unhealthy => "unhealthy",
            Self::Silent => "silent",
        }
    }
}

impl Note {
    pub(crate) fn new(code: &str, text: String) -> Self {
        Self { code: code.into(), text, about: None }
    }
}

/// The words that the command and the page share.
impl Host {
    /// Its version, or what stands in for that.
    pub fn version_in_words(&self) -> &str {
        match (&self.version, self.link) {
            (Some(version), _) => version,
            (None, Some(Link::Iprop)) => "iprop",
            (None, _) => "unknown",
        }
    }

    /// How far it is behind.
    pub fn lag_in_words(&self) -> String {
        let updates = match self.lag_updates {
            None if self.role != "replica" => return "-".into(),
            None => return "unknown".into(),
            Some(0) => return "none".into(),
            Some(1) => "1 update".into(),
            Some(count) => format!("{count} updates"),
        };
        match self.lag_seconds {
            Some(seconds) => format!("{updates}, {}", age(seconds)),
            None => updates,
        }
    }

    /// When it was last verified.
    pub fn verification_in_words(&self, now: Timestamp) -> String {
        match self.last_verification {
            Some(Verification { time, differing: 0, .. }) => {
                format!("{} ago", age(now.0.saturating_sub(time)))
            }
            Some(Verification { time, differing, .. }) => {
                format!("{} ago, {differing} differed", age(now.0.saturating_sub(time)))
            }
            None if self.role != "replica" => "-".into(),
            None if self.version.is_some() => "never".into(),
            None => "unknown".into(),
        }
    }

    /// What its state rests on, unless that is a recent report of its own.
    pub fn proof_in_words(&self) -> Option<String> {
        let heard = match self.age_seconds {
            Some(seconds) => format!("last heard {} ago", age(seconds)),
            None => "not heard yet".into(),
        };
        match self.state {
            State::Silent => Some(heard),
            _ if self.version.is_some() || self.link.is_none() => None,
            _ if self.age_seconds.is_none() => Some("sends no report".into()),
            _ => Some(format!("sends no report, {heard}")),
        }
    }
}

fn age(seconds: u32) -> Age {
    Age(Duration::from_secs(seconds.into()))
}
