//! What the shipper's two threads share.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use kreplica_dump::Serial;
use kreplica_store::{Snapshot, Store};
use parking_lot::{Condvar, Mutex};
use tokio::sync::watch;

use super::chain::Chain;
use super::progress::Reporter;
use crate::keys::Recipients;
use crate::location::{Location, Url};
use crate::names::{HistoryName, Object};

/// What a daemon is told of its backup.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// Where it goes.
    pub url: Url,
    /// Who can read it.
    pub recipients: Recipients,
    /// How far back it must be possible to restore.
    pub keep: Duration,
    /// The rest between two looks at the store. The commits of one rest share an object.
    pub pace: Duration,
}

impl Settings {
    /// A pace that leaves most of a second for the upload.
    pub const USUAL_PACE: Duration = Duration::from_millis(250);
}

pub(super) struct Job {
    pub store: Store,
    pub location: Location,
    pub settings: Settings,
    /// The name of this host's folder.
    pub host: String,
    pub reporter: Reporter,
    /// No commit past this serial is shipped.
    pub bound: watch::Receiver<Serial>,
    /// `None` until a history has its first snapshot. It is never held across a call to the place.
    pub chain: Mutex<Option<Chain>>,
    /// Asks for the place to be listed soon.
    pub wants_audit: AtomicBool,
    /// Tells the threads to end, after the last commits.
    pub stopping: Signal,
    /// Tells the threads that their time for that is up.
    pub is_abandoned: AtomicBool,
}

/// A flag that can be waited for.
#[derive(Default)]
pub(super) struct Signal {
    is_raised: Mutex<bool>,
    changed: Condvar,
}

impl Job {
    /// The store, and the bound that holds for it. The bound is read on both sides, because a serial
    /// can be undone and come again in between.
    pub fn look(&self) -> Result<(Snapshot, Serial)> {
        let before = *self.bound.borrow();
        let store = self.store.snapshot()?;
        Ok((store, before.min(*self.bound.borrow())))
    }

    pub fn folder(&self, history: HistoryName) -> String {
        format!("{}/{history}", self.host)
    }

    pub fn path(&self, history: HistoryName, object: Object, bytes: u64) -> String {
        format!("{}/{}", self.folder(history), object.file_name(bytes))
    }

    /// Reads or changes the chain, if `history` is still the one that is being written.
    pub fn with_chain<T>(
        &self,
        history: HistoryName,
        act: impl FnOnce(&mut Chain) -> T,
    ) -> Option<T> {
        self.chain.lock().as_mut().filter(|chain| chain.history == history).map(act)
    }

    pub fn request_audit(&self) {
        self.wants_audit.store(true, Ordering::Relaxed);
    }

    /// Brings the progress into line with the chain.
    pub fn report_chain(&self) {
        if let Some(chain) = &*self.chain.lock() {
            self.reporter.change(|progress| {
                progress.shipped = Some(chain.tail);
                progress.snapshot_time = Some(chain.snapshot.written);
            });
        }
    }
}

impl Signal {
    pub fn raise(&self) {
        *self.is_raised.lock() = true;
        self.changed.notify_all();
    }

    /// Waits until it is raised or `time` has passed, and gives whether it is raised.
    pub fn wait(&self, time: Duration) -> bool {
        let mut is_raised = self.is_raised.lock();
        self.changed.wait_while_until(&mut is_raised, |it| !*it, Instant::now() + time);
        *is_raised
    }
}
