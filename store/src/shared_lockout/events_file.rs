//! The file of shared lockout events. It is an LMDB of its own, so that a KDC never waits for a
//! load, and a full resync leaves it alone.
//!
//! Each account has one entry, listed under the sequence number of its last change. A link sends
//! what lies after its cursor, so a flood of changes to one account is sent, and kept, once.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use kreplica_dump::{PrincipalName, Timestamp};
use kreplica_iprop::shared_lockout::proto;
use kreplica_lockout::{Events, Stamp};
use prost::Message;

use crate::lmdb::{Database, IfAbsent, Image, Order, Place, Schema, Table, Writer};
use crate::row::{seal, unseal};
use crate::side_file::{self, Owner};
use crate::tables::{check_format, format_entry};
use crate::{Error, MAX_NAME_BYTES, Result, Store, file_path};

/// The most accounts in one transaction, which a failed login may have to wait for.
pub(super) const BATCH: usize = 256;
const FORMAT_VERSION: u32 = 1;

// An entry that fails its checksum is passed over here, so the tables need not check them.
static META: Table = Table::unchecked("meta", 0);
static ACCOUNTS: Table = Table::unchecked("accounts", 1);
static CHANGES: Table = Table::unchecked("changes", 2);
static UNLOCKS: Table = Table::unchecked("unlocks", 3);
static SCHEMA: &Schema = &[&META, &ACCOUNTS, &CHANGES, &UNLOCKS];

/// How far a reader has come through the changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cursor(u64);

/// The file is opened on first use, which for a KDC in mode `none` is never.
pub(super) struct EventsFile(Arc<Database>);

/// Changes to the file, which exclude every other process's until they end.
pub(super) struct Edit<'a> {
    file: &'a EventsFile,
    writer: Writer,
}

impl EventsFile {
    pub fn path(store: &Store) -> PathBuf {
        file_path(store.database_name(), "-lockout")
    }

    /// The file that is at the path now. If it is absent or damaged, a new one is made.
    pub fn of(store: &Store) -> Result<Self> {
        let mut held = store.events_database();
        if let Some(database) = held.take().filter(|database| database.check_usable().is_ok()) {
            return Ok(Self(held.insert(database).clone()));
        }
        let path = Self::path(store);
        let owner = store.files().database.owner()?;
        let file = match Self::open(&path, owner) {
            Err(Error::Damaged(cause)) => {
                tracing::warn!("{}", set_aside(&path, cause));
                Self::open(&path, owner)?
            }
            opened => opened?,
        };
        *held = Some(file.0.clone());
        Ok(file)
    }

    fn open(path: &Path, owner: Owner) -> Result<Self> {
        let first_entries = [format_entry(FORMAT_VERSION)];
        let if_absent = IfAbsent::Create(&first_entries, Some(owner));
        let database = Arc::new(Database::open(path, SCHEMA, if_absent)?);
        check_format(&database.read()?.image, &META, FORMAT_VERSION, path)?;
        Ok(Self(database))
    }

    pub fn get(&self, name: &PrincipalName) -> Result<Events> {
        self.read(|image| self.events(image, name.as_bytes()))
    }

    /// Up to `most` accounts that changed after `cursor`, which moves past them.
    pub fn changes_after(
        &self,
        cursor: &mut Cursor,
        most: usize,
    ) -> Result<Vec<(PrincipalName, Events)>> {
        self.read(|image| {
            let mut changed = Vec::new();
            while changed.len() < most
                && let Some((sequence, name)) =
                    image.next(&CHANGES, Order::Ascending, Some(&cursor.0.to_be_bytes()))?
            {
                let sequence =
                    sequence.try_into().or(Err(Error::damaged("a change is misplaced")))?;
                cursor.0 = u64::from_be_bytes(sequence);
                let events = self.events(image, &name)?;
                changed.push((PrincipalName::parse(&name).map_err(Error::damaged)?, events));
            }
            Ok(changed)
        })
    }

    pub fn edit(&self) -> Result<Edit<'_>> {
        Ok(Edit { file: self, writer: self.unless_damaged(Writer::begin(&self.0))? })
    }

    fn read<T>(&self, read: impl FnOnce(&Image) -> Result<T>) -> Result<T> {
        self.unless_damaged(self.0.read().and_then(|reader| read(&reader.image)))
    }

    /// Damage here is not damage to the store, and is mended by starting a new file.
    fn unless_damaged<T>(&self, result: Result<T>) -> Result<T> {
        let Err(Error::Damaged(cause)) = result else { return result };
        self.0.check_usable()?;
        Err(set_aside(self.0.path(), cause))
    }

    fn events(&self, image: &Image, name: &[u8]) -> Result<Events> {
        let entry = image.get(&ACCOUNTS, name, |value| Ok(self.decode(name, value)))?;
        Ok(entry.flatten().unwrap_or_default().1)
    }

    /// An account's sequence number and events. An entry that is damaged counts as absent, and is
    /// replaced by the next change.
    fn decode(&self, name: &[u8], value: &[u8]) -> Option<([u8; 8], Events)> {
        let decode = || {
            let (sequence, message) = unseal(name, value)?.split_first_chunk()?;
            Some((*sequence, proto::Account::decode(message).ok()?.into_parts().ok()?.1))
        };
        let decoded = decode();
        if decoded.is_none() {
            let path = self.0.path().display();
            tracing::warn!("an entry of {path} is damaged, and is passed over");
        }
        decoded
    }
}

impl Edit<'_> {
    pub fn get(&mut self, name: &PrincipalName) -> Result<Events> {
        let entry = self.entry(name.as_bytes());
        Ok(self.file.unless_damaged(entry)?.unwrap_or_default().1)
    }

    /// Stores an account's events. If there are none, its entry is removed.
    pub fn set(&mut self, name: &PrincipalName, events: &Events) -> Result<()> {
        let written = self.write(name, events);
        self.file.unless_damaged(written)
    }

    /// The time of unlock that the principal's record was last seen to hold.
    pub fn seen_unlock(&mut self, name: &PrincipalName) -> Result<Option<Timestamp>> {
        let value = self.file.unless_damaged(self.writer.get(&UNLOCKS, name.as_bytes()))?;
        let bytes = value.and_then(|value| unseal(name.as_bytes(), value)?.try_into().ok());
        Ok(bytes.map(u32::from_be_bytes).map(Timestamp))
    }

    /// Notes the time of unlock that the principal's record holds. The note is removed with the
    /// account's entry.
    pub fn set_seen_unlock(&mut self, name: &PrincipalName, time: Timestamp) -> Result<()> {
        let mut value = time.0.to_be_bytes().to_vec();
        seal(name.as_bytes(), &mut value);
        self.file.unless_damaged(self.writer.put(
            &UNLOCKS,
            name.as_bytes(),
            &value,
            Place::Anywhere,
        ))
    }

    pub fn commit(self) -> Result<()> {
        self.file.unless_damaged(self.writer.commit())
    }

    fn entry(&mut self, name: &[u8]) -> Result<Option<([u8; 8], Events)>> {
        if name.len() > MAX_NAME_BYTES {
            return Ok(None);
        }
        Ok(self.writer.get(&ACCOUNTS, name)?.and_then(|value| self.file.decode(name, value)))
    }

    fn write(&mut self, name: &PrincipalName, events: &Events) -> Result<()> {
        let key = name.as_bytes();
        let (old_sequence, old) = self.entry(key)?.unzip();
        if old.unwrap_or_default() == *events || key.len() > MAX_NAME_BYTES {
            return Ok(());
        }
        // Sequence numbers follow the clock, so that a reader's cursor stays valid even if the file
        // is replaced.
        let last = self.writer.last_key(&CHANGES)?.and_then(|sequence| sequence.try_into().ok());
        let after_last = last.map_or(0, u64::from_be_bytes).saturating_add(1);
        let sequence = Stamp::local_now().0.max(after_last).to_be_bytes();
        if let Some(old_sequence) = old_sequence {
            self.writer.delete(&CHANGES, &old_sequence)?;
        }
        if *events == Events::default() {
            self.writer.delete(&UNLOCKS, key)?;
            return self.writer.delete(&ACCOUNTS, key).map(drop);
        }
        let mut value =
            [&sequence[..], &proto::Account::new(name, events.iter()).encode_to_vec()].concat();
        seal(key, &mut value);
        self.writer.put(&ACCOUNTS, key, &value, Place::Anywhere)?;
        self.writer.put(&CHANGES, &sequence, key, Place::Anywhere)
    }
}

/// Renames a damaged file, and gives the error that says so. Nothing is lost, because the other
/// hosts send what they know when they next connect.
fn set_aside(path: &Path, cause: String) -> Error {
    let aside = side_file::aside(path);
    match std::fs::rename(path, &aside) {
        Ok(()) => Error::SetAside { path: path.into(), cause, aside },
        Err(error) => Error::file(path)(error),
    }
}
