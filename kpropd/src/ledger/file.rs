//! The ledger is held in memory and saved to sled now and then, so that no update waits for it.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use kreplica_dump::{Format, PrincipalName, Timestamp};
use kreplica_store::LoadReport;
use parking_lot::Mutex;

use super::entries::{Entries, Replica, ThisHost};
use super::resync::{Resync, ResyncCause};
use crate::health::ReplicaKind;

const FORMAT_KEY: &str = "format";
const FORMAT_VERSION: &[u8] = b"1";
const THIS_HOST_KEY: &str = "own";
const REPLICA_PREFIX: &str = "replica/";

/// Clones share it.
#[derive(Clone)]
pub(crate) struct Ledger {
    database: sled::Db,
    entries: Arc<Mutex<Entries>>,
    saved: Arc<Mutex<Entries>>,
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
        if let Some(stored) = database.get(THIS_HOST_KEY)? {
            entries.this_host = serde_json::from_slice(&stored)?;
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
        let saved = Arc::new(Mutex::new(entries.clone()));
        Ok(Self { database, saved, entries: Arc::new(Mutex::new(entries)) })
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

    pub fn this_host(&self) -> ThisHost {
        self.read(ThisHost::clone)
    }

    pub fn read<T>(&self, read: impl FnOnce(&ThisHost) -> T) -> T {
        read(&self.entries.lock().this_host)
    }

    pub fn change(&self, change: impl FnOnce(&mut ThisHost)) {
        change(&mut self.entries.lock().this_host);
    }

    /// Enters that the upstream has answered.
    pub fn note_contact(&self) {
        self.change(|host| host.last_contact = Timestamp::now().0);
    }

    /// Enters and logs a full resync that this store has taken.
    pub fn note_resync(&self, cause: &ResyncCause, format: Format, report: &LoadReport) {
        self.change(|host| {
            Resync::add_to(&mut host.resyncs, cause, format);
            host.last_contact = Timestamp::now().0;
            host.needs_fresh_dump = None;
            host.verification.take_if(|last| last.differing > 0);
        });
        tracing::info!("full resync done: {report}");
        if kreplica_store::is_short_format(format) {
            tracing::warn!(
                "the upstream sent the {format} format, which has no lockout policy fields: each \
                 policy keeps those that it had here, and a new one locks nobody"
            );
        }
    }

    pub fn change_replica(&self, name: &str, change: impl FnOnce(&mut Replica)) {
        change(self.entries.lock().replicas.entry(name.into()).or_default());
    }

    /// Changes a replica's entry only if it has one.
    pub fn change_known_replica<T>(
        &self,
        name: &str,
        change: impl FnOnce(&mut Replica) -> T,
    ) -> Option<T> {
        self.entries.lock().replicas.get_mut(name).map(change)
    }

    pub fn forget_replicas(&self) {
        self.entries.lock().replicas.clear();
    }

    /// Forgets the replicas that `is_gone` picks, and gives their names.
    pub fn forget_replicas_if(&self, is_gone: impl Fn(&str, &Replica) -> bool) -> Vec<String> {
        let replicas = &mut self.entries.lock().replicas;
        let gone = replicas.extract_if(.., |name, replica| is_gone(name, replica));
        gone.map(|(name, _)| name).collect()
    }

    /// Writes what has changed since the last save. A failure is only logged.
    pub fn save(&self) {
        let Err(error) = self.write_changes() else { return };
        match error.downcast_ref() {
            // sled would show the cause in Rust's debug notation.
            Some(sled::Error::Io(cause)) => tracing::warn!("cannot save the ledger: {cause}"),
            _ => tracing::warn!("cannot save the ledger: {error:#}"),
        }
    }

    fn write_changes(&self) -> Result<()> {
        let mut saved = self.saved.lock();
        let entries = self.entries();
        if entries == *saved {
            return Ok(());
        }
        self.database.insert(THIS_HOST_KEY, serde_json::to_vec(&entries.this_host)?)?;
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
