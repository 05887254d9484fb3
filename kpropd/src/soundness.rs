//! Checks the whole store for damage, and has a replica's damaged store replaced by a resync.
//!
//! The damaged store stays in place until the new one is whole. So a replica whose upstream is away
//! goes on answering for its sound records.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use kreplica_store::{Error, Rebuild, Role, State, Store};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::health::Health;
use crate::tasks::Tasks;

const CHECK_EVERY: Duration = Duration::from_secs(3600);
/// How often a damaged store is checked, to notice that an administrator has mended it.
const RECHECK_EVERY: Duration = Duration::from_secs(5);
/// How often to look whether a process that met damage has asked for a check.
const LOOK_EVERY: Duration = Duration::from_millis(250);
/// After a check, so many times its length pass before the next, however many are asked for.
const REST_FACTOR: u32 = 10;

/// Whether the store is known to be damaged. Clones share that knowledge.
#[derive(Clone)]
pub(crate) struct Soundness {
    store: Store,
    health: Health,
    is_damaged: watch::Sender<bool>,
    /// Held while the store is replaced.
    replacing: Arc<Mutex<()>>,
}

impl Soundness {
    pub fn new(store: Store, health: Health) -> Self {
        Self { store, health, is_damaged: watch::Sender::new(false), replacing: Arc::default() }
    }

    pub fn is_damaged(&self) -> bool {
        *self.is_damaged.borrow()
    }

    /// Ends at once if the store is damaged already.
    pub async fn until_damaged(&self) {
        // It cannot fail, because `self` holds the sender.
        let _ = self.is_damaged.subscribe().wait_for(|&is_damaged| is_damaged).await;
    }

    /// Takes note if `error` says that the store is damaged.
    pub fn note(&self, error: &anyhow::Error) {
        if let Some(Error::Damaged(cause)) = error.downcast_ref() {
            self.found_damage(cause.to_string());
            kreplica_store::request_check(self.store.database_name());
        }
    }

    /// Does `work` at a time when the store is not being replaced.
    pub fn between_replacements<T>(&self, work: impl FnOnce() -> T) -> T {
        let _replacing = self.replacing.lock();
        work()
    }

    /// Checks the store at the start, on a schedule and on request, until `tasks` are stopped.
    pub fn check_regularly(&self, verify_every: &watch::Receiver<Option<Duration>>, tasks: &Tasks) {
        while !tasks.is_stopping() {
            let start = Instant::now();
            let length = self.between_replacements(|| self.check());
            tasks.pause(length * REST_FACTOR);
            let is_due = || {
                let longest = if self.is_damaged() { RECHECK_EVERY } else { CHECK_EVERY };
                start.elapsed() >= verify_every.borrow().map_or(longest, |time| time.min(longest))
            };
            let is_requested = || kreplica_store::take_check_request(self.store.database_name());
            while !is_due() && !tasks.is_stopping() && !is_requested() {
                tasks.pause(LOOK_EVERY);
            }
        }
    }

    /// Runs `load`, which commits a full resync, on the store. If that is a damaged replica, `load`
    /// is given a new store instead, which then takes its place.
    pub fn resync<T>(&self, load: impl FnOnce(&Store) -> Result<T>) -> Result<T> {
        let store = &self.store;
        if self.is_damaged() {
            // A store is replaced only on the word of a whole check.
            self.check();
        }
        // A member that has left office may be too damaged to record that.
        let is_replica = |state: State| state.role.is_read_only() || state.membership.is_some();
        if !(self.is_damaged() && is_replica(store.state()?)) {
            return load(store).inspect_err(|error| self.note(error));
        }
        let _replacing = self.replacing.lock();
        let rebuild = Rebuild::begin(store.database_name())?;
        let loaded = load(rebuild.store())?;
        // A dump that is older than the store is passed over.
        if rebuild.store().state()?.has_data() {
            report_replacement(&rebuild.finish_under(store)?);
            self.found_sound();
        }
        Ok(loaded)
    }

    /// Gives how long the check took.
    fn check(&self) -> Duration {
        let start = Instant::now();
        match self.store.check() {
            Ok(()) => self.found_sound(),
            Err(Error::Damaged(cause)) => self.found_damage(cause.to_string()),
            Err(error) => tracing::warn!("cannot check the store for damage: {error}"),
        }
        start.elapsed()
    }

    fn found_damage(&self, cause: String) {
        self.health.store_damaged(cause.clone());
        if !self.is_damaged.send_replace(true) {
            tracing::error!("{}", Error::Damaged(cause));
        }
    }

    fn found_sound(&self) {
        self.is_damaged.send_replace(false);
        self.health.store_sound();
    }
}

/// Replaces a replica's store that is too damaged to start on with an empty one, for a resync to
/// fill. Any other store may hold changes that no upstream has, and gives `damage` back.
///
/// `was_replica` is the ledger's word, which decides if the store's own role is lost.
pub(crate) fn replace_unusable(
    database_name: &Path,
    was_replica: bool,
    damage: anyhow::Error,
) -> Result<Store> {
    let rebuild = Rebuild::begin(database_name).with_context(|| format!("{damage:#}"))?;
    match rebuild.old_role() {
        Some(Role::Replica { .. } | Role::Demoted) => {}
        // As a replica, the new store takes no local changes, and its KDC sends clients elsewhere.
        None if was_replica => rebuild.store().follow("its upstream")?,
        None => {
            return Err(damage.context(
                "nothing shows that this store is a replica's, so it is not replaced; if it is one, \
                 move its .kreplica files aside",
            ));
        }
        Some(Role::Primary | Role::Standalone) => return Err(damage),
    }
    tracing::error!("{damage:#}");
    let (store, aside) = rebuild.finish()?;
    report_replacement(&aside);
    Ok(store)
}

fn report_replacement(aside: &Path) {
    tracing::warn!(
        "the damaged store was replaced; its file is now {}, which holds keys and can be removed",
        aside.display()
    );
}
