//! One host of the realm: its disk, and a reader that has its store open as a KDC would.

use std::sync::Mutex;

use kreplica_store::{Error, Result, Store};
use kreplica_testbed::{Host, Lab};

use super::disk::Disk;

pub struct Machine {
    pub host: Host,
    reader: Mutex<Reader>,
    pub disk: Disk,
}

enum Reader {
    /// The store must be idle, or its disk is away.
    KeptOut,
    Closed,
    Open(Store),
}

impl Machine {
    pub fn new(lab: &Lab, name: &str) -> Self {
        let mut host = lab.host(name);
        let disk = Disk::new(&host.path("disk"));
        host.database = disk.folder.join("principal");
        Self { host, reader: Mutex::new(Reader::Closed), disk }
    }

    pub fn store_file(&self) -> std::path::PathBuf {
        kreplica_store::file_path(&self.host.database, "")
    }

    /// Works on the store that is in place now. `None` while the reader is kept out.
    pub fn try_with<T>(&self, work: impl FnOnce(&Store) -> Result<T>) -> Option<Result<T>> {
        let mut reader = self.reader.lock().unwrap_or_else(|poison| poison.into_inner());
        let kept = match std::mem::replace(&mut *reader, Reader::Closed) {
            Reader::KeptOut => {
                *reader = Reader::KeptOut;
                return None;
            }
            Reader::Open(store) => Some(store).filter(|store| store.check_in_place().is_ok()),
            Reader::Closed => None,
        };
        Some(kept.map_or_else(|| Store::open(&self.host.database), Ok).and_then(|store| {
            *reader = Reader::Open(store.clone());
            work(&store)
        }))
    }

    #[track_caller]
    pub fn with<T>(&self, work: impl FnOnce(&Store) -> Result<T>) -> T {
        self.try_with(work).unwrap().unwrap()
    }

    /// Does `work` while the reader has the store closed.
    pub fn without_reader<T>(&self, work: impl FnOnce() -> T) -> T {
        *self.reader.lock().unwrap() = Reader::KeptOut;
        let result = work();
        *self.reader.lock().unwrap() = Reader::Closed;
        result
    }
}

/// Whether a KDC would answer "service unavailable" to this, as it may on a damaged replica.
pub fn is_unavailable(error: &Error) -> bool {
    matches!(error, Error::Damaged(_) | Error::Replaced(_) | Error::NoData | Error::BeingReplaced)
}
