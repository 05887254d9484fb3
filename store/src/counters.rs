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
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use kreplica_dump::Counters;
use rustix::fs::{FlockOperation, flock};

use crate::row::{RowHeader, checksum, counter_words, counters, words};
use crate::side_file::{self, Owner};
use crate::{Error, Result};

const CELL_BYTES: usize = 32;
const CELLS_PER_BLOCK: u64 = 128;
const MAGIC: u32 = u32::from_le_bytes(*b"KRCT");
const FORMAT_VERSION: u32 = 1;

type Cell = [u8; CELL_BYTES];

pub(crate) struct CountersFile {
    path: PathBuf,
    store_id: u64,
    owner: Owner,
    /// The open file and its inode. The mutex does among threads what `flock` does among processes.
    file: Mutex<Option<(File, u64)>>,
}

/// The counters in force for a record, and the generation that they belong to.
#[derive(Clone, Copy)]
pub(crate) struct Current {
    pub generation: u32,
    pub counters: Counters,
}

impl CountersFile {
    pub fn open(path: PathBuf, store_id: u64, owner: Owner) -> Result<Self> {
        let this = Self { path, store_id, owner, file: Mutex::new(None) };
        match this.locked(|file| Ok(this.unpack(&read_cell(file, 0)?))) {
            Ok(Some([MAGIC, newer, ..])) if newer > FORMAT_VERSION => {
                return Err(Error::NewerFormat(this.path, newer));
            }
            Ok(_) => {}
            Err(error) => tracing::warn!("{error}; logins cannot be recorded"),
        }
        Ok(this)
    }

    /// If the file cannot be read, the record's own counters stand in, so that a KDC goes on.
    pub fn get(&self, name: &[u8], row: &RowHeader) -> Current {
        let cell = self.with_file(|file| read_cell(file, index(row)));
        cell.and_then(|cell| self.interpret(&cell, name, row)).unwrap_or_else(|error| {
            tracing::warn!("{error}; using the counters as last loaded or reset");
            current([0; 7], name, row)
        })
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
                let grows = index(row) >= cell_count(file)?;
                file.write_all_at(&cell, index(row) * CELL_BYTES as u64)?;
                if grows {
                    self.write_header(file)?;
                }
            }
            Ok(changed)
        })
    }

    pub fn sync(&self) -> Result<()> {
        self.with_file(File::try_clone)?.sync_data().map_err(Error::file(&self.path))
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
        let aside = self.aside();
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
        self.write_header(file)
    }

    /// Works on the file that is at the path now, so that all processes agree after it is removed.
    fn with_file<T>(&self, work: impl FnOnce(&File) -> io::Result<T>) -> Result<T> {
        let mut held = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        let inode = fs::metadata(&self.path).map(|metadata| metadata.ino()).ok();
        let current = match held.take().filter(|(_, open)| Some(*open) == inode) {
            Some(current) => Ok(current),
            None => self.open_file().and_then(|file| {
                let inode = file.metadata()?.ino();
                Ok((file, inode))
            }),
        };
        current.and_then(|current| work(&held.insert(current).0)).map_err(Error::file(&self.path))
    }

    fn open_file(&self) -> io::Result<File> {
        // It appears with its header, so an empty file is always a damaged one.
        let open =
            || side_file::open_or_create(&self.path, self.owner, |new| self.write_header(new));
        match open() {
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::IsADirectory | ErrorKind::PermissionDenied
                ) =>
            {
                let aside = self.aside();
                fs::rename(&self.path, &aside).or(Err(error.kind()))?;
                tracing::warn!(
                    "{}: {error}; it was set aside as {}",
                    self.path.display(),
                    aside.display()
                );
                open()
            }
            opened => opened,
        }
    }

    fn locked<T>(&self, work: impl FnOnce(&File) -> io::Result<T>) -> Result<T> {
        self.with_file(|file| {
            rustix::io::retry_on_intr(|| flock(file, FlockOperation::LockExclusive))?;
            let result = self.check_header(file).and_then(|()| work(file));
            file.unlock().and(result)
        })
    }

    fn check_header(&self, file: &File) -> io::Result<()> {
        match self.unpack(&read_cell(file, 0)?) {
            Some([MAGIC, newer, ..]) if newer > FORMAT_VERSION => Ok(()),
            Some([MAGIC, _, cells, ..]) if u64::from(cells) <= cell_count(file)? => Ok(()),
            _ => self.repair(file),
        }
    }

    /// The header counts the cells, so that a file that is cut short is noticed.
    fn write_header(&self, file: &File) -> io::Result<()> {
        let cells = cell_count(file)?.try_into().unwrap_or(u32::MAX);
        file.write_all_at(&self.pack([MAGIC, FORMAT_VERSION, cells, 0, 0, 0, 0]), 0)
    }

    fn aside(&self) -> PathBuf {
        side_file::aside(&self.path)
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

/// Reads the counters of many records. It keeps recently read blocks, because neighbouring names
/// mostly have neighbouring slots.
#[derive(Default)]
pub(crate) struct Scan {
    blocks: Vec<Option<(u64, Block)>>,
}

type Block = Box<[Cell; CELLS_PER_BLOCK as usize]>;

impl Scan {
    const CACHED_BLOCKS: u64 = 2048;

    pub fn get(&mut self, file: &CountersFile, name: &[u8], row: &RowHeader) -> Result<Current> {
        let number = index(row) / CELLS_PER_BLOCK;
        let offset = index(row) % CELLS_PER_BLOCK;
        self.blocks.resize(Self::CACHED_BLOCKS as usize, None);
        let block = match &mut self.blocks[(number % Self::CACHED_BLOCKS) as usize] {
            Some((cached, block)) if *cached == number => block,
            stale => {
                &mut stale.insert((number, file.with_file(|file| read_block(file, number))?)).1
            }
        };
        file.interpret(&block[offset as usize], name, row)
    }
}

/// The sound cells of a damaged store's counters file, which is left as it is.
pub(crate) struct SalvagedCells(Vec<[u32; 7]>);

impl SalvagedCells {
    /// Reads the cells that pass their checksum. The checksum includes the store's id, which may be
    /// lost. But a CRC is linear, so the id changes the checksum of every cell by the same amount,
    /// and the header cell shows that amount.
    pub fn read(path: &Path) -> Self {
        let bytes = fs::read(path).unwrap_or_default();
        let cells: &[Cell] = bytes.as_chunks().0;
        let shift = |cell: &Cell| words::<8>(cell)[7] ^ checksum(&[0; 8], &cell[..28]);
        let header = cells.first().filter(|cell| words::<2>(*cell) == [MAGIC, FORMAT_VERSION]);
        let expected = header.map(shift);
        let fields = |cell: &Cell| if Some(shift(cell)) == expected { words(cell) } else { [0; 7] };
        Self(cells.iter().skip(1).map(fields).collect())
    }

    /// The counters in force for a record. Its cell no longer counts as unclaimed.
    pub fn claim(&mut self, name: &[u8], row: &RowHeader) -> Counters {
        let fields = self.0.get_mut(row.slot as usize).map(std::mem::take);
        current(fields.unwrap_or_default(), name, row).counters
    }

    /// The cells that no record has claimed, oldest first, each with the CRC of its owner's name.
    pub fn unclaimed(&self) -> impl Iterator<Item = (u32, Counters)> {
        let written = self.0.iter().filter(|fields| **fields != [0; 7]);
        written.map(|&[owner, _, success, failed, count, ..]| {
            (owner, counters([success, failed, count]))
        })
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

fn cell_count(file: &File) -> io::Result<u64> {
    Ok(file.metadata()?.len() / CELL_BYTES as u64)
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
