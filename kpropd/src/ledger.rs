//! What the daemon alone knows: its replicas, its resyncs and pushes, and whom it followed.
//!
//! It is held in memory and saved to sled now and then, so that no update waits for it.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use kreplica_dump::{Position, PrincipalName, Serial, Timestamp};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::health::ReplicaKind;

const FORMAT_KEY: &str = "format";
const FORMAT_VERSION: &[u8] = b"1";
const OWN_KEY: &str = "own";
const REPLICA_PREFIX: &str = "replica/";
const RESYNCS_KEPT: usize = 20;
const LOCKOUT_EVENTS_KEPT: usize = 1000;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Entries {
    pub own: Own,
    pub replicas: BTreeMap<String, Replica>,
}

/// The history of this host.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Own {
    pub last_contact: u32,
    pub resyncs: Vec<Resync>,
    /// An update of a stock primary that only a fresh dump can put right.
    pub needs_fresh_dump: Option<String>,
    pub lockout_events: Vec<LockoutEvent>,
    pub verification: Option<Verification>,
    /// The native upstream that was last followed. After a promotion it is the old primary.
    pub followed: Option<Followed>,
    pub rival: Option<Rival>,
    /// When a pushed dump was last loaded.
    pub last_push: Option<u32>,
    /// Why the last push from an authenticated host was refused, unless one was loaded since.
    pub refused_push: Option<String>,
    /// Set if inetd started the last daemon, so that none is expected between pushes.
    pub inetd: Option<Inetd>,
    /// Whether the log was begun by a replica of a stock primary: this host, or one above it. Such
    /// a log shares no position with the one that the primary begins when it moves to kreplica.
    pub has_stock_history: bool,
}

/// The settings that status needs while inetd has no daemon running.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Inetd {
    pub max_push_age: Option<Duration>,
}

impl Own {
    /// Forgets what holds only for a replica of a stock primary.
    pub fn forget_stock_primary(&mut self) {
        self.needs_fresh_dump = None;
        self.last_push = None;
        self.refused_push = None;
        self.inetd = None;
    }
}

/// A comparison with the upstream.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Verification {
    /// When it ended, in seconds since 1970.
    pub time: u32,
    /// The serial that it was made at.
    pub serial: u32,
    /// How many records differed.
    pub differing: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Followed {
    pub address: String,
    pub name: String,
}

/// A replica of this primary that has said that it was promoted.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Rival {
    pub name: String,
    fork: Option<[u32; 3]>,
}

impl Rival {
    pub fn new(name: String, fork: Option<Position>) -> Self {
        Self { name, fork: fork.map(to_words) }
    }

    /// The last position that both share, if their logs reach back to it.
    pub fn fork(&self) -> Option<Position> {
        self.fork.map(from_words)
    }
}

fn to_words(position: Position) -> [u32; 3] {
    [position.serial.0, position.seconds.0, position.microseconds]
}

fn from_words([serial, seconds, microseconds]: [u32; 3]) -> Position {
    Position { serial: Serial(serial), seconds: Timestamp(seconds), microseconds }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Replica {
    pub kind: ReplicaKind,
    /// How long a stock replica has lately rested between two polls.
    pub poll_seconds: u32,
    position: [u32; 3],
    pub alerts: Vec<String>,
    pub last_contact: u32,
    pub resyncs: Vec<Resync>,
}

/// A full resync.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Resync {
    /// When it ended, in seconds since 1970.
    pub time: u32,
    /// Why it was needed.
    pub reason: String,
    /// The dump format that it used.
    pub format: String,
}

impl Resync {
    pub(crate) fn add_to(resyncs: &mut Vec<Self>, reason: impl ToString, format: impl ToString) {
        resyncs.push(Self {
            time: Timestamp::now().0,
            reason: reason.to_string(),
            format: format.to_string(),
        });
        resyncs.drain(..resyncs.len().saturating_sub(RESYNCS_KEPT));
    }
}

/// A lock or an unlock that was shared across the realm.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LockoutEvent {
    /// When, in seconds since 1970 by the realm's clock.
    pub time: u32,
    /// The microseconds within that second.
    pub microseconds: u32,
    /// Whose account.
    pub principal: String,
    /// `locked` or `unlocked`.
    pub action: String,
    /// Where.
    pub host: String,
}

impl LockoutEvent {
    /// Keeps the newest, in order, so that seeing an event again changes nothing.
    pub(crate) fn add_to(self, events: &mut Vec<Self>) {
        if let Err(place) = events.binary_search(&self) {
            events.insert(place, self);
            events.drain(..events.len().saturating_sub(LOCKOUT_EVENTS_KEPT));
        }
    }
}

impl Replica {
    pub fn position(&self) -> Position {
        from_words(self.position)
    }

    pub fn heard_at(&mut self, position: Position) {
        self.position = to_words(position);
        self.last_contact = Timestamp::now().0;
    }
}

pub(crate) struct Ledger {
    database: sled::Db,
    entries: Mutex<Entries>,
    saved: Mutex<Entries>,
}

impl Ledger {
    pub fn open(path: &Path) -> Result<Self> {
        let config = sled::Config::new().path(path).cache_capacity(1 << 20).flush_every_ms(None);
        let database = config.open()?;
        match database.get(FORMAT_KEY)? {
            Some(version) => {
                ensure!(version == FORMAT_VERSION, "its format is newer than this kreplica")
            }
            None => drop(database.insert(FORMAT_KEY, FORMAT_VERSION)?),
        }
        let mut entries = Entries::default();
        if let Some(own) = database.get(OWN_KEY)? {
            entries.own = serde_json::from_slice(&own)?;
        }
        for entry in database.scan_prefix(REPLICA_PREFIX) {
            let (key, value) = entry?;
            let name = String::from_utf8_lossy(&key[REPLICA_PREFIX.len()..]);
            let mut replica: Replica = serde_json::from_slice(&value)?;
            // Version 0.1.0 stores no kind. Only a stock replica goes by a principal's name.
            if name.parse::<PrincipalName>().is_ok() {
                replica.kind = ReplicaKind::Stock;
            }
            entries.replicas.insert(name.into(), replica);
        }
        Ok(Self { database, saved: Mutex::new(entries.clone()), entries: Mutex::new(entries) })
    }

    /// Opens the ledger, or sets it aside and starts a new one: history must not stop replication.
    pub fn open_or_replace(path: &Path) -> Result<Self> {
        Self::open(path)
            .or_else(|error| {
                let aside = path.with_added_extension(format!("unreadable-{}", Timestamp::now().0));
                tracing::warn!(
                    "cannot read the ledger ({error:#}); it was set aside as {}",
                    aside.display()
                );
                std::fs::rename(path, aside)?;
                Self::open(path)
            })
            .with_context(|| format!("cannot open the ledger {}", path.display()))
    }

    pub fn entries(&self) -> Entries {
        self.entries.lock().clone()
    }

    pub fn read_own<T>(&self, read: impl FnOnce(&Own) -> T) -> T {
        read(&self.entries.lock().own)
    }

    pub fn own(&self, change: impl FnOnce(&mut Own)) {
        change(&mut self.entries.lock().own);
    }

    pub fn replica(&self, name: &str, change: impl FnOnce(&mut Replica)) {
        change(self.entries.lock().replicas.entry(name.into()).or_default());
    }

    pub fn forget_replicas(&self) {
        self.entries.lock().replicas.clear();
    }

    /// Writes what has changed since the last save.
    pub fn save(&self) -> Result<()> {
        let mut saved = self.saved.lock();
        let entries = self.entries();
        if entries == *saved {
            return Ok(());
        }
        self.database.insert(OWN_KEY, serde_json::to_vec(&entries.own)?)?;
        for (name, replica) in &entries.replicas {
            if saved.replicas.get(name) != Some(replica) {
                self.database
                    .insert(format!("{REPLICA_PREFIX}{name}"), serde_json::to_vec(replica)?)?;
            }
        }
        for name in saved.replicas.keys().filter(|&name| !entries.replicas.contains_key(name)) {
            self.database.remove(format!("{REPLICA_PREFIX}{name}"))?;
        }
        self.database.flush()?;
        *saved = entries;
        Ok(())
    }
}
