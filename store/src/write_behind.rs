//! Sends the pages that LMDB writes to disk while a large transaction goes on, so that the commit's
//! sync has little left to do.

use std::fs::File;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::{Error, Result};

const SYNC_EVERY: Duration = Duration::from_millis(50);

/// The syncing goes on until this is dropped.
pub(crate) struct WriteBehind {
    stop: Sender<()>,
    /// `None` only while it is dropped.
    thread: Option<JoinHandle<()>>,
}

impl WriteBehind {
    pub fn start(path: &Path) -> Result<Self> {
        // Opened anew, not duplicated: the kernel reports a write error once to each opening, and
        // the commit must hear of it.
        let file = File::open(path).map_err(Error::file(path))?;
        let (stop, stopped) = mpsc::channel();
        let thread = thread::Builder::new().spawn(move || {
            while stopped.recv_timeout(SYNC_EVERY) == Err(RecvTimeoutError::Timeout) {
                let _ = file.sync_data();
            }
        });
        Ok(Self { stop, thread: Some(thread.map_err(Error::Io)?) })
    }
}

impl Drop for WriteBehind {
    fn drop(&mut self) {
        let _ = self.stop.send(());
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}
