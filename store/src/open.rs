//! Opening and creating a store's files.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use heed::types::Bytes;
use heed::{CommitOrAbort, Env, EnvFlags, EnvOpenOptions, RoTxn, RwTxn, WithoutTls};
use rustix::fs::{FallocateFlags, fallocate};
use rustix::process::{Resource, getrlimit};

use crate::counters::CountersFile;
use crate::events::EventsFile;
use crate::{Error, Files, Result, State, Store, Table, Tables, file_path};

/// The version of the LMDB file's contents, kept under [`FORMAT_KEY`].
const FORMAT_VERSION: u32 = 1;
const FORMAT_KEY: &[u8] = b"format";
const TABLE_NAMES: [&str; 4] = ["meta", "principals", "policies", "log"];

/// Address space mapped beyond the file's end. It costs no memory or disk. With it the file
/// grows by itself, and no transaction, in this process or another, meets the end of the map.
const HEADROOM: u64 = 1 << 40;
const LEAST_HEADROOM: u64 = 16 << 20;

impl Store {
    /// Opens the store that sits beside `database_name`.
    pub fn open(database_name: &Path) -> Result<Self> {
        let not_found = || Error::NotFound(database_name.into());
        let path = file_path(database_name, "");
        if !path.try_exists().map_err(Error::file(&path))? {
            return Err(not_found());
        }
        let store = Self::open_or_create(database_name)?;
        if store.state()?.is_unused() { Err(not_found()) } else { Ok(store) }
    }

    /// Opens the store, or makes its files. A store that nothing is committed to counts as absent.
    pub fn open_or_create(database_name: &Path) -> Result<Self> {
        let database_name =
            &std::path::absolute(database_name).map_err(Error::file(database_name))?;
        let path = file_path(database_name, "");
        let env = open_env(&path, TABLE_NAMES.len() as u32)?;
        let tables = match existing_tables(&env)? {
            Some(tables) => tables,
            None => create_tables(&env)?,
        };
        let txn = env.read_txn()?;
        check_format(tables.meta, &txn, FORMAT_VERSION, &path)?;
        let id = State::read(&tables, &txn)?.id;
        drop(txn);
        let inode = env.try_clone_inner_file()?.metadata().map_err(Error::file(&path))?.ino();
        let counters = CountersFile::open(file_path(database_name, "-counters"), id)?;
        Ok(Self(Arc::new(Files {
            database_name: database_name.into(),
            env,
            inode,
            tables,
            counters,
            events: EventsFile::new(file_path(database_name, "-lockout")),
        })))
    }

    /// Removes the store's files. Processes that have it open notice, and stop using it.
    pub fn destroy(database_name: &Path) -> Result<()> {
        for suffix in ["", "-lock", "-counters", "-lockout", "-lockout-lock", "-daemon"] {
            let path = file_path(database_name, suffix);
            match if path.is_dir() { fs::remove_dir_all(&path) } else { fs::remove_file(&path) } {
                Err(error)
                    if error.kind() == std::io::ErrorKind::NotFound && !suffix.is_empty() => {}
                removed => removed.map_err(Error::file(&path))?,
            }
        }
        Ok(())
    }

    /// Fails if the store's file was removed or replaced since it was opened. This handle would
    /// go on showing the old data, and writing where nobody reads.
    pub fn check_in_place(&self) -> Result<()> {
        let path = self.0.env.path();
        let is_in_place = path.metadata().is_ok_and(|metadata| metadata.ino() == self.0.inode);
        if is_in_place { Ok(()) } else { Err(Error::Replaced(path.into())) }
    }

    /// Frees the read locks of processes that died, which would make the file grow for ever.
    pub fn clear_stale_readers(&self) -> Result<()> {
        self.0.env.clear_stale_readers()?;
        self.0.events.clear_stale_readers()
    }
}

pub(crate) fn open_env(path: &Path, tables: u32) -> Result<Env<WithoutTls>> {
    let used = path.metadata().map_or(0, |metadata| metadata.len());
    let allowed = getrlimit(Resource::As).current.map_or(HEADROOM, |limit| limit / 4);
    let mut headroom = allowed.clamp(LEAST_HEADROOM, HEADROOM);
    loop {
        let size = (used + headroom).next_multiple_of(1 << 20);
        let mut options = EnvOpenOptions::new().read_txn_without_tls();
        options.max_dbs(tables).max_readers(1024).map_size(size.try_into().unwrap_or(1 << 30));
        // SAFETY: the map is sound while only LMDB changes the file, under its lock file. The
        // file has mode 0600 and a name of its own, no flag turns locking
        // off, and heed refuses a second open in one process, which would drop the locks.
        #[allow(unsafe_code)]
        let opened = unsafe { options.flags(EnvFlags::NO_SUB_DIR).open(path) };
        match opened {
            Ok(env) => {
                cover_every_page(&env)?;
                return Ok(env.clear_stale_readers().map(|_| env)?);
            }
            Err(heed::Error::Io(cause)) => {
                if cause.kind() != std::io::ErrorKind::OutOfMemory || headroom <= LEAST_HEADROOM {
                    return Err(Error::File { path: path.into(), cause });
                }
                headroom /= 4;
            }
            Err(other) => return Err(other.into()),
        }
    }
}

/// Reading a mapped page past the end of a file that was cut short kills the process, where a
/// page of zeros gives an error. Being short proves nothing: LMDB does not write free pages.
fn cover_every_page(env: &Env<WithoutTls>) -> Result<()> {
    let needed = (env.info().last_page_number as u64 + 1)
        .saturating_mul(env.unnamed_database_stat().page_size.into());
    let length = env.real_disk_size()?;
    if length < needed {
        // Unlike setting the length, this cannot cut off what another process has just written.
        let _ = fallocate(env.try_clone_inner_file()?, FallocateFlags::empty(), needed - 1, 1);
    }
    Ok(())
}

type Meta<'a> = heed::Database<'a, Bytes, Bytes>;

/// Gives a new file its version.
pub(crate) fn write_format(meta: Meta<'_>, txn: &mut RwTxn<'_>, version: u32) -> Result<()> {
    Ok(meta.get_or_put(txn, FORMAT_KEY, &version.to_le_bytes()).map(drop)?)
}

pub(crate) fn check_format(meta: Meta<'_>, txn: &RoTxn<'_>, known: u32, path: &Path) -> Result<()> {
    match meta.get(txn, FORMAT_KEY)?.and_then(|bytes| bytes.try_into().ok()).map(u32::from_le_bytes)
    {
        Some(version) if version == known => Ok(()),
        Some(newer) if newer > known => Err(Error::NewerFormat(path.into(), newer)),
        _ => Err(Error::damaged("it has no format version")),
    }
}

fn existing_tables(env: &Env<WithoutTls>) -> Result<Option<Tables>> {
    let opened = env.open_databases_and_commit(env.read_txn()?, |opener, txn| -> Result<_> {
        let [meta, principals, policies, log] =
            TABLE_NAMES.map(|name| opener.open_database(txn, Some(name)));
        Ok(CommitOrAbort::<_, ()>::Commit([meta?, principals?, policies?, log?]))
    })?;
    match opened.commit() {
        Some([Some(meta), Some(principals), Some(policies), Some(log)]) => {
            Ok(Some(Tables { meta, principals, policies, log }))
        }
        Some([None, None, None, None]) => Ok(None),
        _ => Err(Error::damaged("a table is missing")),
    }
}

fn create_tables(env: &Env<WithoutTls>) -> Result<Tables> {
    let created =
        env.create_databases_and_commit(env.write_txn()?, |opener, txn| -> Result<_> {
            let [meta, principals, policies, log] =
                TABLE_NAMES.map(|name| opener.create_database(txn, Some(name)));
            let meta: Meta<'_> = meta?;
            if meta.is_empty(txn)? {
                write_format(meta, txn, FORMAT_VERSION)?;
                meta.put(txn, State::KEY, &State::new()?.encode())?;
            }
            Ok(CommitOrAbort::<_, ()>::Commit([meta, principals?, policies?, log?]))
        })?;
    let [meta, principals, policies, log]: [Table; 4] =
        created.commit().ok_or_else(|| Error::damaged("its tables could not be made"))?;
    if let Some(folder) = env.path().parent() {
        File::open(folder).and_then(|folder| folder.sync_all()).map_err(Error::file(folder))?;
    }
    Ok(Tables { meta, principals, policies, log })
}
