//! The counters file, where a KDC records logins without touching LMDB.
//!
//! It is an array of 32-byte cells: a header, then one cell for each slot that a record was ever
//! given. A cell overrides the counters in the record unless the record's generation is higher.
//! A transaction therefore sets counters, or drops them with their principal, by writing to LMDB
//! alone, and stays atomic.
//!
//! Writers hold `flock` for one read and one write. Readers take no lock: each cell has a
//! checksum, and only one that fails it is read again under the lock. The file is never mapped,
//! so no damage to it can crash a KDC.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use kreplica_dump::{Counters, Timestamp};

use crate::row::{RowHeader, checksum, counter_words, counters, words};
use crate::{Error, Result};

const CELL_BYTES: usize = 32;
const CELLS_PER_BLOCK: u64 = 128;
const MAGIC: u32 = u32::from_le_bytes(*b"KRCT");
const FORMAT_VERSION: u32 = 1;

type Cell = [u8; CELL_BYTES];

pub(crate) struct CountersFile {
    path: PathBuf,
    store_id: u64,
    /// The open file and its inode. The mutex does among threads what `flock` does among processes.
    file: Mutex<(File, u64)>,
}

/// The counters in force for a record, and the generation that they belong to.
#[derive(Clone, Copy)]
pub(crate) struct Current {
    pub generation: u32,
    pub counters: Counters,
}

impl CountersFile {
    pub fn open(path: PathBuf, store_id: u64) -> Result<Self> {
        let file = Mutex::new(open_file(&path).map_err(Error::file(&path))?);
        let this = Self { path, store_id, file };
        let version = this.locked(|file| {
            if file.metadata()?.len() == 0 {
                file.write_all_at(&this.header(), 0)?;
            }
            match this.unpack(&read_cell(file, 0)?) {
                Some([MAGIC, version, ..]) => Ok(version),
                _ => this.repair(file).map(|()| FORMAT_VERSION),
            }
        })?;
        if version == FORMAT_VERSION {
            Ok(this)
        } else {
            Err(Error::NewerFormat(this.path, version))
        }
    }

    pub fn get(&self, name: &[u8], row: &RowHeader) -> Result<Current> {
        let cell = self.file().and_then(|file| read_cell(&file.0, index(row)));
        self.interpret(&cell.map_err(Error::file(&self.path))?, name, row)
    }

    pub fn update(
        &self,
        name: &[u8],
        row: &RowHeader,
        change: impl FnOnce(Counters) -> Counters,
    ) -> Result<Counters> {
        self.locked(|file| {
            let current = self.read_locked(file, name, row)?;
            let changed = change(current.counters);
            if changed != current.counters {
                let [success, failed, count] = counter_words(changed);
                let owner = crc32fast::hash(name);
                let cell = self.pack([owner, current.generation, success, failed, count, 0, 0]);
                file.write_all_at(&cell, index(row) * CELL_BYTES as u64)?;
            }
            Ok(changed)
        })
    }

    pub fn sync(&self) -> Result<()> {
        let file = self.file().and_then(|file| file.0.try_clone());
        file.and_then(|file| file.sync_data()).map_err(Error::file(&self.path))
    }

    /// A reader for walks over many records, which reads the file in blocks.
    pub fn scan(&self) -> Scan<'_> {
        Scan { file: self, blocks: Vec::new() }
    }

    fn interpret(&self, cell: &Cell, name: &[u8], row: &RowHeader) -> Result<Current> {
        match self.unpack(cell) {
            Some(fields) => Ok(current(fields, name, row)),
            // Either a writer is in the middle of this cell, or it is damaged.
            None => self.locked(|file| self.read_locked(file, name, row)),
        }
    }

    fn read_locked(&self, file: &File, name: &[u8], row: &RowHeader) -> io::Result<Current> {
        let fields = self.unpack(&read_cell(file, index(row))?);
        if fields.is_none() {
            self.repair(file)?;
        }
        Ok(current(fields.unwrap_or_default(), name, row))
    }

    /// Sets a copy aside, then clears every cell that fails its checksum.
    fn repair(&self, file: &File) -> io::Result<()> {
        let aside = self.path.with_added_extension(format!("damaged-{}", Timestamp::now().0));
        let kept = match fs::copy(&self.path, &aside) {
            Ok(_) => format!("it was set aside as {}", aside.display()),
            Err(error) => format!("it could not be set aside ({error})"),
        };
        tracing::warn!(
            "{} is damaged, and {kept}; accounts whose entries were unreadable go back to their \
             counters as last loaded or reset",
            self.path.display()
        );
        for number in 0..file.metadata()?.len().div_ceil(CELLS_PER_BLOCK * CELL_BYTES as u64) {
            for (index, cell) in (number * CELLS_PER_BLOCK..).zip(read_block(file, number)?.iter())
            {
                if self.unpack(cell).is_none() {
                    file.write_all_at(&Cell::default(), index * CELL_BYTES as u64)?;
                }
            }
        }
        file.write_all_at(&self.header(), 0)
    }

    /// The file that is at the path now, so that all processes agree after it is removed.
    fn file(&self) -> io::Result<MutexGuard<'_, (File, u64)>> {
        let mut file = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        if !fs::metadata(&self.path).is_ok_and(|metadata| metadata.ino() == file.1) {
            *file = open_file(&self.path)?;
            if file.0.metadata()?.len() == 0 {
                file.0.write_all_at(&self.header(), 0)?;
            }
        }
        Ok(file)
    }

    fn locked<T>(&self, work: impl FnOnce(&File) -> io::Result<T>) -> Result<T> {
        let attempt = || {
            let file = &self.file()?.0;
            rustix::io::retry_on_intr(|| {
                rustix::fs::flock(file, rustix::fs::FlockOperation::LockExclusive)
            })?;
            let result = work(file);
            file.unlock().and(result)
        };
        attempt().map_err(Error::file(&self.path))
    }

    fn header(&self) -> Cell {
        self.pack([MAGIC, FORMAT_VERSION, 0, 0, 0, 0, 0])
    }

    /// The store's id is in the checksum, so that another store's file counts as damaged.
    fn pack(&self, fields: [u32; 7]) -> Cell {
        let mut cell = Cell::default();
        cell[..28].copy_from_slice(fields.map(u32::to_le_bytes).as_flattened());
        let sum = checksum(&self.store_id.to_le_bytes(), &cell[..28]);
        cell[28..].copy_from_slice(&sum.to_le_bytes());
        cell
    }

    /// The fields of a cell that is sound, or all zeros as a cell that was never written is.
    fn unpack(&self, cell: &Cell) -> Option<[u32; 7]> {
        let fields = words(cell);
        (*cell == Cell::default() || *cell == self.pack(fields)).then_some(fields)
    }
}

/// Keeps recently read blocks, because neighbouring names mostly have neighbouring slots.
pub(crate) struct Scan<'a> {
    file: &'a CountersFile,
    blocks: Vec<Option<(u64, Block)>>,
}

type Block = Box<[Cell; CELLS_PER_BLOCK as usize]>;

impl Scan<'_> {
    const CACHED_BLOCKS: u64 = 2048;

    pub fn get(&mut self, name: &[u8], row: &RowHeader) -> Result<Current> {
        let (number, offset) = (index(row) / CELLS_PER_BLOCK, index(row) % CELLS_PER_BLOCK);
        self.blocks.resize(Self::CACHED_BLOCKS as usize, None);
        let block = match &mut self.blocks[(number % Self::CACHED_BLOCKS) as usize] {
            Some((cached, block)) if *cached == number => block,
            stale => {
                let block = self.file.file().and_then(|file| read_block(&file.0, number));
                &mut stale.insert((number, block.map_err(Error::file(&self.file.path))?)).1
            }
        };
        self.file.interpret(&block[offset as usize], name, row)
    }
}

fn current(fields: [u32; 7], name: &[u8], row: &RowHeader) -> Current {
    let [owner, generation, success, failed, count, ..] = fields;
    // The owner differs only if the LMDB file was restored from a backup and a slot given again.
    if fields != [0; 7] && generation >= row.generation && owner == crc32fast::hash(name) {
        Current { generation, counters: counters([success, failed, count]) }
    } else {
        Current { generation: row.generation, counters: row.baseline }
    }
}

fn index(row: &RowHeader) -> u64 {
    u64::from(row.slot) + 1
}

fn open_file(path: &Path) -> io::Result<(File, u64)> {
    let file = File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600)
        .open(path)?;
    let inode = file.metadata()?.ino();
    Ok((file, inode))
}

fn read_cell(file: &File, index: u64) -> io::Result<Cell> {
    let mut cell = Cell::default();
    file.read_at(&mut cell, index * CELL_BYTES as u64).map(|_| cell)
}

/// What lies past the end of the file reads as cells that were never written.
fn read_block(file: &File, number: u64) -> io::Result<Block> {
    let mut block = Box::new([Cell::default(); CELLS_PER_BLOCK as usize]);
    file.read_at(block.as_flattened_mut(), number * CELLS_PER_BLOCK * CELL_BYTES as u64)
        .map(|_| block)
}
