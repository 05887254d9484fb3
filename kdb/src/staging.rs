//! The "temporary database" of `kdb5_util load`.
//!
//! Records wait in a nameless file beside the store, and are loaded when the host promotes them.
//! So no write lock is held across calls, and a load that dies leaves nothing behind.

use std::fs::File;
use std::io::Seek;
use std::path::Path;

use kreplica_dump::{Format, Reader, Record, Writer};
use kreplica_store::{Author, Extent, Guard, LoadOptions, Overwrite, Store};

use crate::failure::{Failure, Result};

pub struct Staging {
    writer: Writer<File>,
    overwrite: Overwrite,
}

impl Staging {
    pub fn new(database_name: &Path, overwrite: Overwrite) -> Result<Self> {
        let file = tempfile::tempfile_in(database_name.parent().unwrap_or(database_name))
            .map_err(Failure::Staging)?;
        Ok(Self { writer: Writer::new(file, Format::V7), overwrite })
    }

    pub fn add(&mut self, record: &Record) -> Result<()> {
        self.writer.write(record).map_err(Failure::Staging)
    }

    pub fn promote(self, store: &Store) -> Result<()> {
        let mut file = self.writer.finish().map_err(Failure::Staging)?;
        file.rewind().map_err(Failure::Staging)?;
        let mut reader = Reader::new(file, "the dump").map_err(kreplica_store::Error::from)?;
        let mut transaction = store.begin(Author::Local)?;
        transaction.load(
            &mut reader,
            LoadOptions { extent: Extent::Full(Guard::None), overwrite: self.overwrite },
        )?;
        reader.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(transaction.commit().map(drop)?)
    }
}
