//! The calls that open LMDB, and what each of LMDB's errors means.

use std::io::ErrorKind;
use std::path::Path;

use heed::types::Bytes;
use heed::{CommitOrAbort, EnvFlags, EnvOpenOptions, MdbError, RwTxn, WithoutTls};
use rustix::process::{Resource, getrlimit};

use super::table::{MAX_TABLES, Schema};
use crate::paths::with_suffix;
use crate::{Error, Result};

pub(super) type Env = heed::Env<WithoutTls>;
pub(super) type Handle = heed::Database<'static, Bytes, Bytes>;

/// Address space mapped beyond the file's end. It costs no memory or disk. With it the file
/// grows by itself, and no transaction, in this process or another, meets the end of the map.
const HEADROOM: u64 = 1 << 40;
const LEAST_HEADROOM: u64 = 16 << 20;
const MAX_READERS: u32 = 1024;

/// Opens LMDB on a file of `length` bytes. The caller holds the gate.
pub(super) fn open(path: &Path, length: u64) -> Result<Env> {
    // LMDB is opened twice, because closing the first opening does two things. It frees the readers
    // left by a dead process that had this process's id, as after a container's restart, which LMDB
    // never takes for stale. And if a dying opener left the lock file half filled in, the second
    // opening finds no other user, and fills it in afresh.
    if let Ok(first) = map(path, length) {
        drop(first.read_txn());
    }
    let env = map(path, length).map_err(|error| match error {
        heed::Error::Io(cause) => Error::opening(path)(cause),
        heed::Error::EnvAlreadyOpened => Error::AlreadyOpen(path.into()),
        // The file's own headers have been checked by now.
        heed::Error::Mdb(MdbError::Invalid | MdbError::VersionMismatch) => {
            Error::ForeignLockFile(with_suffix(path, "-lock"))
        }
        other => other.into(),
    })?;
    env.clear_stale_readers()?;
    // The first reader takes a lock that is named by the process id.
    match env.read_txn().map(drop) {
        Err(heed::Error::Io(cause))
            if matches!(cause.kind(), ErrorKind::WouldBlock | ErrorKind::PermissionDenied) =>
        {
            Err(Error::SameProcessId(std::process::id()))
        }
        read => Ok(read.map(|()| env)?),
    }
}

fn map(path: &Path, length: u64) -> heed::Result<Env> {
    let allowed = getrlimit(Resource::As).current.map_or(HEADROOM, |limit| limit / 4);
    let mut headroom = allowed.clamp(LEAST_HEADROOM, HEADROOM);
    loop {
        let size = (length + headroom).next_multiple_of(1 << 20);
        let mut options = EnvOpenOptions::new().read_txn_without_tls();
        options.max_dbs(MAX_TABLES as u32).max_readers(MAX_READERS).map_size(size as usize);
        // SAFETY: the map is sound while only LMDB changes the file, under its lock file. The file
        // has a name of its own, no flag turns locking off, and a second opening in one process,
        // which would drop the locks, is refused.
        #[allow(unsafe_code)]
        let opened = unsafe { options.flags(EnvFlags::NO_SUB_DIR).open(path) };
        match &opened {
            Err(heed::Error::Io(cause)) if cause.kind() == ErrorKind::Interrupted => {}
            Err(heed::Error::Io(cause))
                if cause.kind() == ErrorKind::OutOfMemory && headroom > LEAST_HEADROOM =>
            {
                headroom /= 4;
            }
            _ => return opened,
        }
    }
}

/// Makes the tables that the file lacks, puts `first_entries` in the first, and commits. It gives
/// LMDB's handles for all the tables, in the schema's order.
pub(super) fn open_tables(
    env: &Env,
    txn: RwTxn<'_>,
    schema: &Schema,
    first_entries: &[(&[u8], Vec<u8>)],
) -> Result<Vec<Handle>> {
    let opened = env.create_databases_and_commit(txn, |opener, txn| -> heed::Result<_> {
        let mut tables: [Option<heed::Database<'_, Bytes, Bytes>>; MAX_TABLES] = Default::default();
        for table in schema {
            tables[table.index] = Some(opener.create_database(txn, Some(table.name))?);
        }
        if let Some(first) = tables[0] {
            first_entries.iter().try_for_each(|(key, value)| first.put(txn, key, value))?;
        }
        Ok(CommitOrAbort::<_, ()>::Commit(tables))
    })?;
    let tables = opened.commit().ok_or_else(|| Error::damaged("a table is missing"))?;
    Ok(tables.into_iter().flatten().collect())
}

impl From<heed::Error> for Error {
    fn from(error: heed::Error) -> Self {
        use MdbError::*;
        let code = match error {
            heed::Error::Mdb(code) => code,
            // LMDB reports a short write as an I/O error.
            heed::Error::Io(cause) if cause.raw_os_error() == Some(libc::EIO) => {
                return Self::ShortWrite(cause);
            }
            heed::Error::Io(cause) => return Self::Io(cause),
            other => return Self::Lmdb(other),
        };
        match code {
            // With a sound file, the last three would be bugs in LMDB, so they count as damage. So
            // does `KeyExist`, which comes only from appending a key that was seen to sort last.
            Corrupted | PageNotFound | Invalid | VersionMismatch | Incompatible | KeyExist
            | CursorFull | PageFull | Problem => Self::damaged(code),
            MapFull | MapResized => Self::MustReopen(
                "it has outgrown this process's address space; if that happens again, raise `ulimit -v`",
            ),
            Panic => {
                Self::MustReopen("a commit could not be written; is the disk full or failing?")
            }
            BadRslot => Self::MustReopen("another program has reset its lock file"),
            ReadersFull => Self::TooManyReaders(MAX_READERS),
            TxnFull => Self::CommitTooLarge,
            // These come only from a wrong call.
            NotFound | DbsFull | TlsFull | BadTxn | BadValSize | BadDbi | Other(_) => {
                Self::WrongCall(code)
            }
        }
    }
}
