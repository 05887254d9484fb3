//! The two files that hold a store's records: the LMDB file, and the counters beside it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use kreplica_dump::{Counters, Record};
use kreplica_iprop::{Name, merge_into};

use crate::counters::CountersFile;
use crate::lmdb::{Database, IfAbsent};
use crate::row::Row;
use crate::side_file::Owner;
use crate::sums::Sums;
use crate::tables::{FORMAT_VERSION, META, SCHEMA, check_format, format_entry};
use crate::{Error, Result, State, file_path, placeholder};

pub(crate) struct Files {
    pub database_name: PathBuf,
    pub database: Arc<Database>,
    pub counters: CountersFile,
}

impl Files {
    pub fn open(database_name: &Path, if_absent: IfAbsent<'_>) -> Result<Self> {
        let path = file_path(database_name, "");
        let counters_path = file_path(database_name, "-counters");
        // A store's first commit comes before its counters file, so this one is not merely new.
        if path.metadata().is_ok_and(|file| file.len() == 0) && counters_path.exists() {
            return Err(Error::damaged("its file is empty"));
        }
        let database = Arc::new(Database::open(&path, SCHEMA, if_absent)?);
        let reader = database.read()?;
        check_format(&reader.image, &META, FORMAT_VERSION, &path)?;
        let state = State::read(&reader.image)?;
        let counters = CountersFile::open(counters_path, state.id, database.owner()?)?;
        let files = Self { database_name: database_name.into(), database, counters };
        if !state.is_unused() {
            files.make_placeholder();
        }
        Ok(files)
    }

    /// Puts a file at `database_name`, for a store that is in use.
    pub fn make_placeholder(&self) {
        if let Ok(owner) = self.database.owner() {
            placeholder::make(&self.database_name, owner);
        }
    }

    /// Opens the files, or makes them with `state` and no records.
    pub fn open_or_create(
        database_name: &Path,
        state: &State,
        owner: Option<Owner>,
    ) -> Result<Self> {
        let first_entries =
            [format_entry(FORMAT_VERSION), (State::KEY, state.encode()), Sums::first_entry()];
        Self::open(database_name, IfAbsent::Create(&first_entries, owner))
    }

    /// The record that is stored as `value`, with its counters as they are now.
    pub fn record(&self, name: &Name, value: &[u8]) -> Result<Record> {
        let row = Row::decode(name.as_bytes(), value)?;
        let counters = match name {
            Name::Principal(name) => self.counters.get(name.as_bytes(), &row.header).counters,
            Name::Policy(_) => Counters::default(),
        };
        let mut record = name.clone().blank_record();
        merge_into(&mut record, row.body, counters, row.tagged)
            .map_err(|cause| Error::damaged(format_args!("{name} cannot be read: {cause}")))?;
        Ok(record)
    }
}
