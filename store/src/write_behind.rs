//! Sends the pages that LMDB has spilled to disk while a large transaction goes on, so that its
//! commit's sync has little left to do.

use std::fs::File;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;

use crate::{Error, Result, Transaction};

const SYNC_EVERY: Duration = Duration::from_millis(50);

/// The syncing goes on until this is dropped.
pub struct WriteBehind {
    _running: Sender<()>,
}

impl Transaction<'_> {
    /// Starts to sync in the background.
    pub fn write_behind(&self) -> Result<WriteBehind> {
        // Opened anew, not duplicated: the kernel reports a write error once to each opening, and
        // the commit must hear of it.
        let path = self.files.database.path();
        let file = File::open(path).map_err(Error::file(path))?;
        let (running, ended) = mpsc::channel();
        let sync = move || {
            while ended.recv_timeout(SYNC_EVERY) == Err(RecvTimeoutError::Timeout) {
                let _ = file.sync_data();
            }
        };
        std::thread::Builder::new().spawn(sync).map_err(Error::file(path))?;
        Ok(WriteBehind { _running: running })
    }
}
