//! An open LMDB file, and the start of each transaction on it.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use heed::{MdbError, RoTxn, RwTxn, WithoutTls};

use super::environment::{self, Env, Handle};
use super::free_list;
use super::header::{Header, Headers};
use super::image::Image;
use super::lock_file::{FileId, Gate, LockFile, WriteTurn, id_of};
use super::table::Schema;
use super::tree::Pages;
use crate::paths::with_suffix;
use crate::side_file::{self, Owner};
use crate::{Error, Result};

/// How often a reader looks again at a lock file that disagrees with the headers.
const MAX_DOUBTS: u32 = 5000;

/// The size of two headers, with the smallest pages.
const LEAST_BYTES: u64 = 8192;

/// What to do if there is no file.
pub(crate) enum IfAbsent<'a> {
    Fail(Error),
    /// Make it with these entries in its first table, for this owner if not for the caller.
    Create(&'a [(&'a [u8], Vec<u8>)], Option<Owner>),
}

pub(crate) struct Database {
    path: PathBuf,
    id: FileId,
    pub(super) schema: &'static Schema,
    pub(super) file: Arc<File>,
    /// Only writers need these, so the first one gets them.
    handles: OnceLock<Vec<Handle>>,
    /// Why LMDB can no longer be used through this opening.
    failure: OnceLock<&'static str>,
    map_bytes: u64,
    env: Env,
    /// This field is dropped after `env`, because closing the lock file releases LMDB's locks.
    lock_file: LockFile,
}

/// The last commit. Its pages are not reused until this is dropped.
pub(crate) struct Reader {
    pub image: Image,
    other_header: Header,
    _pin: RoTxn<'static, WithoutTls>,
    /// This field is dropped after the read transaction, which must end before the lock file is
    /// closed.
    _database: Arc<Database>,
}

impl Database {
    pub fn open(path: &Path, schema: &'static Schema, if_absent: IfAbsent<'_>) -> Result<Self> {
        let is_absent = match path.metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound => true,
            found => found.map_err(Error::opening(path))?.len() == 0,
        };
        let (first_entries, owner) = match if_absent {
            IfAbsent::Fail(error) if is_absent => return Err(error),
            IfAbsent::Fail(error) => (Err(error), None),
            IfAbsent::Create(entries, owner) => (Ok(entries), owner),
        };
        let database = Self::attach(path, schema, owner)?;
        if database.pin().is_ok_and(|(_, header, _)| header.commit == 0) {
            database.create_tables(first_entries?)?;
        }
        let (pin, header, other_header) = database.pin()?;
        let image = Image::new(database.file.clone(), header, schema)?;
        free_list::check_is_last(&image.pages, other_header)?;
        drop(pin);
        Ok(database)
    }

    fn attach(path: &Path, schema: &'static Schema, owner: Option<Owner>) -> Result<Self> {
        let _gate = Gate::enter(path)?;
        let file = match owner {
            Some(owner) => side_file::open_or_create(path, owner, |_| Ok(())),
            None => {
                let mut options = File::options();
                options.read(true).write(true).create(true).truncate(false).mode(0o600).open(path)
            }
        };
        let file = file.map_err(Error::opening(path))?;
        let metadata = file.metadata().map_err(Error::file(path))?;
        warn_of_network_file_system(&file, path);
        if metadata.len() > 0 {
            check_headers_for_lmdb(&file)?;
        }
        // LMDB keeps the lock file beside the file itself, not beside a link to it.
        let resolved = path.canonicalize().map_err(Error::file(path))?;
        let lock_file = LockFile::open(&resolved, &metadata)?;
        let env = environment::open(&resolved, metadata.len()).map_err(|error| {
            if metadata.len() > 0 {
                // If a header has been damaged since it was checked, that is the cause.
                return check_headers_for_lmdb(&file).err().unwrap_or(error);
            }
            // A new file that got only half its header, as on a full disk, is not a damaged store.
            if matches!(Headers::read(&file), Ok(None)) {
                let _ = file.set_len(0);
            }
            error
        })?;
        let database = Self {
            path: path.into(),
            id: id_of(&metadata),
            schema,
            file: Arc::new(file),
            handles: OnceLock::new(),
            failure: OnceLock::new(),
            map_bytes: env.info().map_size as u64,
            env,
            lock_file,
        };
        database.check_usable().map(|()| database)
    }

    fn create_tables(&self, first_entries: &[(&[u8], Vec<u8>)]) -> Result<()> {
        let turn = WriteTurn::wait(&self.path)?;
        let (txn, header) = self.begin(&turn)?;
        if header.commit == 0 {
            environment::open_tables(&self.env, txn, self.schema, first_entries)?;
        }
        sync_folder_of(&self.path)
    }

    /// LMDB's handles for the tables. The first call makes the tables that the file lacks.
    pub(super) fn handles(&self, turn: &WriteTurn) -> Result<&[Handle]> {
        if let Some(handles) = self.handles.get() {
            return Ok(handles);
        }
        let (txn, header) = self.begin(turn)?;
        let image = Image::new(self.file.clone(), header, self.schema)?;
        free_list::check_ends(&image.pages)?;
        let opened = environment::open_tables(&self.env, txn, self.schema, &[]);
        let handles = opened.inspect_err(|_| self.probe())?;
        Ok(self.handles.get_or_init(|| handles))
    }

    /// Whether a writer would have to wait for another.
    pub fn is_being_written(&self) -> Result<bool> {
        super::lock_file::is_being_written(&self.file)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Who the files beside this one should belong to.
    pub fn owner(&self) -> Result<Owner> {
        self.file.metadata().map(|metadata| Owner::of(&metadata)).map_err(Error::file(&self.path))
    }

    /// Fails if the file must be opened again. Through this opening, a file that was replaced would
    /// go on showing its old data, and take writes that nobody reads.
    pub fn check_usable(&self) -> Result<()> {
        let metadata = self.path.metadata().ok().filter(|metadata| id_of(metadata) == self.id);
        let metadata = metadata.ok_or_else(|| Error::Replaced(self.path.clone()))?;
        if !self.lock_file.is_in_place() {
            return Err(Error::Replaced(self.lock_file.path.clone()));
        }
        if metadata.len() > self.map_bytes {
            return Err(heed::Error::Mdb(MdbError::MapResized).into());
        }
        self.failure.get().map_or(Ok(()), |cause| Err(Error::MustReopen(cause)))
    }

    pub fn is_being_replaced(&self) -> Result<bool> {
        super::lock_file::is_being_replaced(&self.file)
    }

    pub fn read(self: &Arc<Self>) -> Result<Reader> {
        let (pin, header, other_header) = self.pin()?;
        let image = Image::new(self.file.clone(), header, self.schema)?;
        Ok(Reader { image, other_header, _pin: pin, _database: self.clone() })
    }

    /// Frees the read locks of processes that died, which would make the file grow for ever.
    pub(super) fn clear_stale_readers(&self) -> Result<()> {
        self.env.clear_stale_readers().map(drop).map_err(|error| self.failed(error))
    }

    /// Puts this file, and its lock file, in the place of the one at `path`, which moves to `aside`.
    pub fn take_place_of(&mut self, path: &Path, aside: &Path) -> Result<()> {
        let _gate = Gate::enter(path)?;
        let resolved = path.canonicalize().map_err(Error::file(path))?;
        let lock_path = with_suffix(&resolved, "-lock");
        // The old file gets its second name before it is replaced, so that no process ever finds
        // the store absent.
        fs::hard_link(&resolved, aside).map_err(Error::file(aside))?;
        fs::rename(&self.lock_file.path, &lock_path).map_err(Error::file(&lock_path))?;
        fs::rename(&self.path, &resolved).map_err(Error::file(path))?;
        self.lock_file.path = lock_path;
        self.path = path.into();
        sync_folder_of(&resolved)
    }

    /// Starts an LMDB read transaction, and gives the header of its commit and the other header.
    fn pin(&self) -> Result<(RoTxn<'static, WithoutTls>, Header, Header)> {
        let mut doubts = 0;
        loop {
            let pin = self.read_txn()?;
            let commit = pin.id() as u64;
            let headers = Headers::read(&self.file)?;
            if self.lock_file.last_commit()? != commit {
                // A commit has ended meanwhile, so the next may have been writing our header.
                continue;
            }
            let (header, other) = match headers {
                Some(headers) => headers.for_commit(commit),
                // A header that was being written is whole at the second look.
                None if Headers::read(&self.file)?.is_some() => continue,
                None => return Err(Headers::unreadable()),
            };
            if header.commit == commit && other.commit <= commit {
                return Ok((pin, header, other));
            }
            match WriteTurn::take_if_free(&self.path, &self.file)? {
                // Nobody is writing, so the lock file is wrong, and beginning a write corrects it.
                Some(turn) => drop(self.begin(&turn)?),
                // The next commit is on disk, and its writer is about to say so.
                None if header.commit == commit && other.commit == commit + 1 => {
                    return Ok((pin, header, other));
                }
                // Another process has the turn to write, and is correcting the lock file.
                None => std::thread::sleep(Duration::from_millis(1)),
            }
            doubts += 1;
            if doubts == MAX_DOUBTS {
                return Err(Headers::unreadable());
            }
        }
    }

    fn read_txn(&self) -> Result<RoTxn<'static, WithoutTls>> {
        // LMDB reads the headers through its map, where a file that lacks them is a signal.
        if self.file.metadata().map_err(Error::Io)?.len() < LEAST_BYTES {
            return Err(Headers::unreadable());
        }
        let txn = match self.env.clone().static_read_txn() {
            Err(heed::Error::Mdb(MdbError::ReadersFull)) => {
                self.clear_stale_readers()?;
                self.env.clone().static_read_txn()
            }
            started => started,
        };
        txn.map_err(|error| self.failed(error))
    }

    /// Starts an LMDB write transaction that is proved to build on the file's last commit. If the
    /// lock file names another, it is corrected first.
    pub(super) fn begin(&self, _turn: &WriteTurn) -> Result<(RwTxn<'_>, Header)> {
        loop {
            self.check_usable()?;
            Headers::read(&self.file)?.ok_or_else(Headers::unreadable)?;
            let txn = self.env.write_txn().map_err(|error| self.failed(error))?;
            self.check_usable()?;
            let headers = Headers::read(&self.file)?.ok_or_else(Headers::unreadable)?;
            let last = headers.last_commit();
            let (header, other) = headers.for_commit(last);
            if header.commit != last {
                return Err(Headers::unreadable());
            }
            free_list::check_is_last(&Pages::new(self.file.clone(), header), other)?;
            if (txn.id() as u64).checked_sub(1) == Some(last) {
                return Ok((txn, header));
            }
            self.lock_file.set_last_commit(last)?;
        }
    }

    /// Converts an error of LMDB's, and remembers one that only a new opening ends.
    pub(super) fn failed(&self, error: heed::Error) -> Error {
        let error = Error::from(error);
        if let Error::MustReopen(cause) = error {
            // A damaged header can claim any size, which looks to LMDB like a file that has grown.
            if let Err(damage) = check_headers_for_lmdb(&self.file) {
                return damage;
            }
            self.failure.get_or_init(|| cause);
        }
        error
    }

    /// After a failed commit, finds out whether LMDB has given up on this opening.
    pub(super) fn probe(&self) {
        drop(self.read_txn());
    }
}

impl Reader {
    /// Checks that the file has no later commit, hidden by damage to a header.
    pub fn check_is_last(&self) -> Result<()> {
        free_list::check_is_last(&self.image.pages, self.other_header)
    }
}

/// LMDB sizes its map by the headers, and divides by their page size.
fn check_headers_for_lmdb(file: &File) -> Result<()> {
    /// LMDB does not write the last pages if the commit that added them has freed them again.
    const MAX_UNWRITTEN_PAGES: u64 = 1 << 16;
    let headers = match Headers::read(file)? {
        // A commit may have been writing a header, so they are read once more.
        None => Headers::read(file)?.ok_or_else(Headers::unreadable)?,
        Some(headers) => headers,
    };
    let (header, other) = headers.for_commit(headers.last_commit());
    let pages = file.metadata().map_err(Error::Io)?.len() / header.page_size as u64;
    if header.last_page.max(other.last_page) > 2 * pages + MAX_UNWRITTEN_PAGES {
        return Err(Headers::unreadable());
    }
    Ok(())
}

/// On these, LMDB's map and locks are not shared as it expects, and commits can be lost.
fn warn_of_network_file_system(file: &File, path: &Path) {
    const NFS: u32 = 0x6969;
    const SMB: u32 = 0x517B;
    const CIFS: u32 = 0xFF53_4D42;
    const SMB2: u32 = 0xFE53_4D42;
    let kind = rustix::fs::fstatfs(file).map(|facts| facts.f_type as u32);
    if let Ok(NFS | SMB | CIFS | SMB2) = kind {
        tracing::warn!(
            "{} is on a network file system, where changes can be lost; move it to a local one",
            path.display()
        );
    }
}

fn sync_folder_of(path: &Path) -> Result<()> {
    let folder = path.parent().unwrap_or(path);
    File::open(folder).and_then(|folder| folder.sync_all()).map_err(Error::file(folder))
}
