//! Running the daemon's tasks and threads in groups that can be stopped.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

/// How long a stop waits for work in hand. What is cut off then was never committed.
pub(crate) const STOP_PATIENCE: Duration = Duration::from_secs(5);
const STOPPING: &str = "the daemon is stopping, or is changing its role or upstream";

/// A group of tasks that stop together. Clones are the same group.
#[derive(Clone)]
pub(crate) struct Tasks {
    stopping: CancellationToken,
    tracker: TaskTracker,
    runtime: Handle,
}

/// How a part ends the whole daemon.
#[derive(Clone, Default)]
pub(crate) struct Exit {
    requested: CancellationToken,
    failure: Arc<Mutex<Option<anyhow::Error>>>,
}

impl Tasks {
    pub fn new(runtime: Handle) -> Self {
        Self { stopping: CancellationToken::new(), tracker: TaskTracker::new(), runtime }
    }

    /// A group that can be stopped by itself, and that is also told to stop with this one.
    pub fn subgroup(&self) -> Self {
        Self { stopping: self.stopping.child_token(), ..Self::new(self.runtime.clone()) }
    }

    /// Runs a task until it ends or the group stops.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tracker.spawn_on(self.stopping.clone().run_until_cancelled_owned(task), &self.runtime);
    }

    /// Runs work that blocks. It must notice a stop, for instance through [`Self::wait`].
    pub fn spawn_blocking(&self, work: impl FnOnce() + Send + 'static) {
        self.tracker.spawn_blocking_on(work, &self.runtime);
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.is_cancelled()
    }

    /// Fails once the group has been told to stop. A part calls this before it stores a result, in
    /// case it is so late that the next role has begun.
    pub fn ensure_running(&self) -> Result<()> {
        ensure!(!self.is_stopping(), STOPPING);
        Ok(())
    }

    /// A token that is cancelled when the group stops, and that can be cancelled sooner.
    pub fn stop_token(&self) -> CancellationToken {
        self.stopping.child_token()
    }

    /// Tells the tasks to stop when the result is dropped.
    pub fn stop_when_dropped(&self) -> DropGuard {
        self.stopping.clone().drop_guard()
    }

    /// Blocks a worker thread on a future, for at most `patience`, or until the group stops.
    pub fn wait<T>(&self, patience: Duration, future: impl Future<Output = T>) -> Result<T> {
        let bounded = async { tokio::time::timeout(patience, future).await };
        let outcome = self.runtime.block_on(self.stopping.run_until_cancelled(bounded));
        let silence = || format!("the peer was silent for {} s", patience.as_secs());
        outcome.context(STOPPING)?.ok().with_context(silence)
    }

    /// Blocks a worker thread for a time, or until the group stops.
    pub fn pause(&self, time: Duration) {
        let _ = self.wait(time, std::future::pending::<()>());
    }

    /// Tells the tasks to stop, and does not wait for them.
    pub fn cancel(&self) {
        self.stopping.cancel();
    }

    /// Tells the tasks to stop, and gives whether they all did within [`STOP_PATIENCE`].
    pub async fn stop(&self) -> bool {
        self.stopping.cancel();
        self.tracker.close();
        tokio::time::timeout(STOP_PATIENCE, self.tracker.wait()).await.is_ok()
    }
}

impl Exit {
    /// Of several failures, the first is kept.
    pub fn request(&self, outcome: Result<()>) {
        let mut failure = self.failure.lock();
        *failure = failure.take().or(outcome.err());
        self.requested.cancel();
    }

    /// Waits until a part has asked for the daemon to end, and gives that part's outcome.
    pub async fn requested(&self) -> Result<()> {
        self.requested.cancelled().await;
        self.failure.lock().take().map_or(Ok(()), Err)
    }
}
