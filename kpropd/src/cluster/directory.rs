//! The cluster's keys in etcd, under `/kreplica/NAME/`. Their values are JSON.
//!
//! - `state` is the [`Record`], on which safety rests.
//! - `primary` names the member that leads, or that has been offered the office. It has a lease, and
//!   only decides when the others try to take over.
//! - `members/NAME` has the address at which a member listens.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, ensure};
use kreplica_cluster::Epoch;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::etcd::{Condition, Entry, Etcd, LeaseId, Write};

const FORMAT: u32 = 1;
const STATE: &str = "state";
const PRIMARY: &str = "primary";
const MEMBERS: &str = "members/";

pub(super) type Record = kreplica_cluster::Record<MemberId>;

/// A member's store. A host whose store is replaced is a new member under the same name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct MemberId {
    pub name: String,
    pub store: u64,
}

#[derive(Clone)]
pub(super) struct Directory {
    pub etcd: Etcd,
    folder: String,
}

/// All the keys, as of one moment.
#[derive(Clone, Default)]
pub(super) struct Reading {
    pub record: Option<Record>,
    /// The record as it is stored, which a swap must find again.
    stored_record: Option<Vec<u8>>,
    /// The last epoch that an operator began. Changes from before it may have been confirmed, and yet
    /// be undone.
    pub forced: Epoch,
    pub key: Option<PrimaryKey>,
    pub addresses: BTreeMap<String, String>,
}

#[derive(Clone)]
pub(super) struct PrimaryKey {
    pub holder: MemberId,
    pub lease: LeaseId,
    revision: i64,
}

/// What a write does to the primary key.
pub(super) enum KeyChange<'a> {
    None,
    /// Give it to this member, if nobody has written it since it was read.
    Take(&'a MemberId, LeaseId),
    /// Remove it, on the same condition.
    Release,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    value: T,
}

#[derive(Serialize, Deserialize)]
struct StoredRecord {
    epoch: u64,
    version: u64,
    primary: MemberId,
    in_sync: BTreeSet<MemberId>,
    forced: u64,
}

#[derive(Serialize, Deserialize)]
struct StoredAddress {
    address: String,
}

impl Directory {
    pub fn new(etcd: Etcd, cluster: &str) -> Self {
        Self { etcd, folder: format!("/kreplica/{cluster}") }
    }

    pub async fn read(&self) -> Result<Reading> {
        let mut reading = Reading::default();
        for entry in self.etcd.read_folder(&self.folder).await? {
            let key = entry.key.get(self.folder.len() + 1..).and_then(|it| str::from_utf8(it).ok());
            match key.unwrap_or_default() {
                STATE => {
                    let StoredRecord { epoch, version, primary, in_sync, forced } = decode(&entry)?;
                    reading.forced = Epoch(forced);
                    reading.record =
                        Some(Record { epoch: Epoch(epoch), version, primary, in_sync });
                    reading.stored_record = Some(entry.value);
                }
                PRIMARY => {
                    let holder = decode(&entry)?;
                    reading.key =
                        Some(PrimaryKey { holder, lease: entry.lease, revision: entry.revision });
                }
                other => {
                    let Some(name) = other.strip_prefix(MEMBERS) else { continue };
                    let address = decode::<StoredAddress>(&entry)?.address;
                    reading.addresses.insert(name.into(), address);
                }
            }
        }
        Ok(reading)
    }

    /// Changes the record, the primary key or both, if etcd still has the record of `reading`. Only
    /// a later reading shows whether it did.
    pub async fn write(
        &self,
        reading: &Reading,
        new: Option<&Record>,
        key: KeyChange<'_>,
    ) -> Result<()> {
        let mut conditions = vec![match reading.stored_record.clone() {
            Some(stored) => Condition::Holds(self.key(STATE), stored),
            None => Condition::Absent(self.key(STATE)),
        }];
        let mut writes = Vec::new();
        if let Some(Record { epoch, version, primary, in_sync }) = new.cloned() {
            let stored = StoredRecord {
                epoch: epoch.0,
                version,
                primary,
                in_sync,
                forced: reading.forced.0,
            };
            writes.push(Write::Put(self.key(STATE), encode(stored)?, None));
        }
        let key_write = match key {
            KeyChange::None => None,
            KeyChange::Take(holder, lease) => {
                Some(Write::Put(self.key(PRIMARY), encode(holder)?, Some(lease)))
            }
            KeyChange::Release => Some(Write::Delete(self.key(PRIMARY))),
        };
        if let Some(write) = key_write {
            let revision = reading.key.as_ref().map_or(0, |key| key.revision);
            conditions.push(Condition::LastWrittenAt(self.key(PRIMARY), revision));
            writes.push(write);
        }
        self.etcd.write_if(conditions, writes).await
    }

    pub async fn publish(&self, name: &str, address: &str) -> Result<()> {
        let value = encode(StoredAddress { address: address.into() })?;
        let write = Write::Put(self.key(&format!("{MEMBERS}{name}")), value, None);
        self.etcd.write_if(Vec::new(), vec![write]).await
    }

    fn key(&self, name: &str) -> String {
        format!("{}/{name}", self.folder)
    }
}

fn encode(value: impl Serialize) -> Result<Vec<u8>> {
    Ok(serde_json::to_vec(&Versioned { format: FORMAT, value })?)
}

fn decode<T: DeserializeOwned>(entry: &Entry) -> Result<T> {
    let key = kreplica_dump::Escaped(&entry.key);
    let unreadable = || format!("the key {key} is not as kreplica writes it; remove it");
    let Versioned { format, value } =
        serde_json::from_slice::<Versioned<serde_json::Value>>(&entry.value)
            .ok()
            .with_context(unreadable)?;
    ensure!(format == FORMAT, "the key {key} has format version {format}; upgrade kreplica");
    serde_json::from_value(value).ok().with_context(unreadable)
}
