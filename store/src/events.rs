//! The file of shared lockout events. It is an LMDB of its own, so that a KDC never waits for a
//! load, and a full resync leaves it alone.
//!
//! Each account has one entry, listed under the sequence number of its last change. A link sends
//! what lies after its cursor, so a flood of changes to one account is sent, and kept, once.

use std::fs::File;
use std::ops::Bound;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use heed::{CommitOrAbort, Env, RoTxn, RwTxn, WithoutTls};
use kreplica_dump::{PrincipalName, Timestamp};
use kreplica_iprop::lockout::proto;
use kreplica_lockout::{Events, Stamp};
use prost::Message;

use crate::open::{check_format, open_env, write_format};
use crate::row::{seal, unseal};
use crate::{Error, MAX_NAME_BYTES, Result, Table, watch};

const FORMAT_VERSION: u32 = 1;
const TABLE_NAMES: [&str; 4] = ["meta", "accounts", "changes", "unlocks"];

/// How far a reader has come through the changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cursor(u64);

/// Opened on first use, which for a KDC in mode `none` is never.
pub(crate) struct EventsFile {
    path: PathBuf,
    open: Mutex<Option<Opened>>,
}

#[derive(Clone)]
pub(crate) struct Opened {
    env: Env<WithoutTls>,
    inode: u64,
    accounts: Table,
    changes: Table,
    unlocks: Table,
}

/// Changes to the file, which exclude every other process's until they end.
pub(crate) struct Edit<'a> {
    file: &'a Opened,
    txn: RwTxn<'a>,
    has_changed: bool,
}

impl EventsFile {
    pub fn new(path: PathBuf) -> Self {
        Self { path, open: Mutex::new(None) }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn clear_stale_readers(&self) -> Result<()> {
        let held = self.open.lock().unwrap_or_else(PoisonError::into_inner);
        Ok(held.iter().try_for_each(|opened| opened.env.clear_stale_readers().map(drop))?)
    }

    /// The file that is at the path now. One that cannot be opened is set aside: the other hosts
    /// send what they know when they next connect.
    pub fn current(&self) -> Result<Opened> {
        let mut held = self.open.lock().unwrap_or_else(PoisonError::into_inner);
        let inode = self.path.metadata().map(|metadata| metadata.ino()).ok();
        let opened = match held
            .take()
            .filter(|opened| Some(opened.inode) == inode)
            .map_or_else(|| Opened::new(&self.path), Ok)
        {
            Err(Error::Damaged(cause)) => {
                let aside =
                    self.path.with_added_extension(format!("damaged-{}", Timestamp::now().0));
                std::fs::rename(&self.path, &aside).map_err(Error::file(&self.path))?;
                tracing::warn!(
                    "{} is damaged ({cause}), and was set aside as {}",
                    self.path.display(),
                    aside.display()
                );
                Opened::new(&self.path)?
            }
            opened => opened?,
        };
        Ok(held.insert(opened).clone())
    }
}

impl Opened {
    fn new(path: &Path) -> Result<Self> {
        // Under a lock on the folder, so that of several processes only the first finds no file.
        let folder = File::open(path.parent().unwrap_or(path))
            .and_then(|folder| folder.lock().map(|()| folder));
        let _folder = folder.map_err(Error::file(path))?;
        if !path.exists() {
            // A lock file that is left describes a file that is gone, and may still be in use for it.
            let _ = std::fs::remove_file(crate::with_suffix(path, "-lock"));
        }
        let env = open_env(path, TABLE_NAMES.len() as u32)?;
        let created =
            env.create_databases_and_commit(env.write_txn()?, |opener, txn| -> Result<_> {
                let [meta, accounts, changes, unlocks] =
                    TABLE_NAMES.map(|name| opener.create_database(txn, Some(name)));
                let meta = meta?;
                write_format(meta, txn, FORMAT_VERSION)?;
                check_format(meta, txn, FORMAT_VERSION, path)?;
                Ok(CommitOrAbort::<_, ()>::Commit([accounts?, changes?, unlocks?]))
            })?;
        let [accounts, changes, unlocks] =
            created.commit().ok_or_else(|| Error::damaged("its tables could not be made"))?;
        let inode = env.try_clone_inner_file()?.metadata().map_err(Error::file(path))?.ino();
        Ok(Self { env, inode, accounts, changes, unlocks })
    }

    pub fn get(&self, name: &PrincipalName) -> Result<Events> {
        Ok(self.entry(&*self.env.read_txn()?, name.as_bytes())?.1)
    }

    /// Up to `most` accounts that changed after `cursor`, which moves past them.
    pub fn changes_after(
        &self,
        cursor: &mut Cursor,
        most: usize,
    ) -> Result<Vec<(PrincipalName, Events)>> {
        let (txn, start, mut changed) = (self.env.read_txn()?, cursor.0.to_be_bytes(), Vec::new());
        for change in
            self.changes.range(&txn, &(Bound::Excluded(&start[..]), Bound::Unbounded))?.take(most)
        {
            let (sequence, name) = change?;
            cursor.0 = u64::from_be_bytes(sequence.try_into().map_err(Error::damaged)?);
            changed.push((
                PrincipalName::parse(name).map_err(Error::damaged)?,
                self.entry(&txn, name)?.1,
            ));
        }
        Ok(changed)
    }

    pub fn edit(&self) -> Result<Edit<'_>> {
        Ok(Edit { file: self, txn: self.env.write_txn()?, has_changed: false })
    }

    /// An entry that is damaged counts as absent, and is replaced by the next change.
    fn entry(&self, txn: &RoTxn<'_>, name: &[u8]) -> Result<(Option<[u8; 8]>, Events)> {
        let value =
            if name.len() > MAX_NAME_BYTES { None } else { self.accounts.get(txn, name)? };
        let decode = |value| {
            let (sequence, message) = unseal(name, value).ok()?.split_first_chunk()?;
            Some((Some(*sequence), proto::Account::decode(message).ok()?.into_parts().ok()?.1))
        };
        let decoded = value.map(decode);
        if decoded == Some(None) {
            tracing::warn!(
                "an entry of {} is damaged, and is passed over",
                self.env.path().display()
            );
        }
        Ok(decoded.flatten().unwrap_or_default())
    }
}

impl Edit<'_> {
    pub fn get(&self, name: &PrincipalName) -> Result<Events> {
        Ok(self.file.entry(&self.txn, name.as_bytes())?.1)
    }

    /// No events removes the entry.
    pub fn set(&mut self, name: &PrincipalName, events: &Events) -> Result<()> {
        let (Opened { accounts, changes, .. }, key) = (self.file, name.as_bytes());
        let (old_sequence, old) = self.file.entry(&self.txn, key)?;
        if old == *events || key.len() > MAX_NAME_BYTES {
            return Ok(());
        }
        self.has_changed = true;
        // Starting from the clock keeps a cursor good even if the file is replaced under it.
        let last = changes
            .last(&self.txn)?
            .and_then(|(sequence, _)| sequence.try_into().ok())
            .map_or(0, u64::from_be_bytes);
        let sequence = Stamp::local_now().0.max(last.saturating_add(1)).to_be_bytes();
        old_sequence.map(|old| changes.delete(&mut self.txn, &old)).transpose()?;
        if *events == Events::default() {
            self.file.unlocks.delete(&mut self.txn, key)?;
            return Ok(accounts.delete(&mut self.txn, key).map(drop)?);
        }
        let mut value =
            [&sequence[..], &proto::Account::new(name, events.iter()).encode_to_vec()].concat();
        seal(key, &mut value);
        accounts.put(&mut self.txn, key, &value)?;
        Ok(changes.put(&mut self.txn, &sequence, key)?)
    }

    /// The time of unlock that the principal's record was last seen to hold.
    pub fn seen_unlock(&self, name: &PrincipalName) -> Result<Option<Timestamp>> {
        let value = self.file.unlocks.get(&self.txn, name.as_bytes())?;
        let bytes = value.and_then(|value| unseal(name.as_bytes(), value).ok()?.try_into().ok());
        Ok(bytes.map(u32::from_be_bytes).map(Timestamp))
    }

    /// It is kept for as long as the account's entry.
    pub fn set_seen_unlock(&mut self, name: &PrincipalName, time: Timestamp) -> Result<()> {
        let mut value = time.0.to_be_bytes().to_vec();
        seal(name.as_bytes(), &mut value);
        self.has_changed = true;
        Ok(self.file.unlocks.put(&mut self.txn, name.as_bytes(), &value)?)
    }

    pub fn commit(self) -> Result<()> {
        if self.has_changed {
            self.txn.commit()?;
            watch::announce(self.file.env.path());
        }
        Ok(())
    }
}
