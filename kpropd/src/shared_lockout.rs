//! Watches the shared lockout events: wakes the links, and enters locks and unlocks in the ledger.

use std::time::{Duration, Instant};

use anyhow::Result;
use kreplica_dump::PrincipalName;
use kreplica_lockout::{Event, EventKind, LAPSED, Mode};
use kreplica_store::{Cursor, State, Store};
use tokio::sync::watch;

use crate::health::{Health, LockoutTask};
use crate::ledger::{Ledger, LockoutAction, LockoutEvent};
use crate::tasks::Tasks;

/// How often to look even without a notice.
const LOOK_EVERY: Duration = Duration::from_millis(200);
const FORGET_EVERY: Duration = Duration::from_secs(3600);
/// The pause after a search for recorded unlocks, which visits every account that has events.
const SEARCH_PAUSE: Duration = Duration::from_millis(500);
const RETRY: Duration = Duration::from_secs(2);
const BATCH: usize = 256;

/// This host's shared lockout, as the links use it.
#[derive(Clone)]
pub(crate) struct SharedLockout {
    pub store: Store,
    /// It has the mode, and this host's place in the realm.
    pub states: watch::Receiver<State>,
    changes: watch::Sender<()>,
}

#[derive(Clone)]
struct Watcher {
    lockout: SharedLockout,
    ledger: Ledger,
    health: Health,
    tasks: Tasks,
}

impl SharedLockout {
    pub fn new(store: Store, states: watch::Receiver<State>) -> Self {
        Self { store, states, changes: watch::Sender::new(()) }
    }

    /// A channel that changes when any process has changed the events.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    pub fn start(&self, ledger: &Ledger, health: &Health, tasks: &Tasks) {
        let watcher = Watcher {
            lockout: self.clone(),
            ledger: ledger.clone(),
            health: health.clone(),
            tasks: tasks.clone(),
        };
        let announcer = watcher.clone();
        tasks.spawn_blocking(move || watcher.watch_while_shared());
        tasks.spawn_blocking(move || announcer.announce_recorded_unlocks());
    }
}

impl Watcher {
    fn watch_while_shared(&self) {
        let mut states = self.lockout.states.clone();
        while !self.tasks.is_stopping() {
            let is_shared =
                async { states.wait_for(|state| state.sharing.mode != Mode::None).await.is_ok() };
            if self.tasks.wait(FORGET_EVERY, is_shared).is_ok()
                && let Err(error) = self.watch()
            {
                let cause = format!("cannot read the shared lockout events: {error:#}");
                self.fail(LockoutTask::ReadEvents, cause);
            }
        }
    }

    /// Ends after each clean-up, and its caller starts it again.
    fn watch(&self) -> Result<()> {
        let store = &self.lockout.store;
        let notices = store.watch_events()?;
        let mut cursor = Cursor::default();
        let start = Instant::now();
        while !self.tasks.is_stopping() {
            if start.elapsed() > FORGET_EVERY {
                return Ok(store.forget_old_events()?);
            }
            let changed = store.changed_events(&mut cursor, BATCH)?;
            if !changed.is_empty() {
                self.lockout.changes.send_replace(());
            }
            for (name, events) in &changed {
                for entry in events.iter().filter_map(|event| ledger_entry(name, event)) {
                    self.ledger.change(|host| entry.add_to(&mut host.lockout_events));
                }
            }
            if changed.len() < BATCH {
                self.health.lockout_works(LockoutTask::ReadEvents);
                notices.wait(LOOK_EVERY);
            }
        }
        Ok(())
    }

    /// A stock primary's unlocks arrive only in its records.
    fn announce_recorded_unlocks(&self) {
        let mut states = self.lockout.states.clone();
        let mut searched = None;
        while !self.tasks.is_stopping() {
            let moved = async {
                let state = states.wait_for(|state| {
                    state.mit_position.is_some()
                        && state.sharing.mode != Mode::None
                        && Some(state.history.head) != searched
                });
                state.await.map(|state| state.history.head)
            };
            let Ok(Ok(head)) = self.tasks.wait(FORGET_EVERY, moved) else { continue };
            match self.lockout.store.announce_recorded_unlocks() {
                Ok(()) => {
                    searched = Some(head);
                    self.health.lockout_works(LockoutTask::AnnounceUnlocks);
                }
                Err(error) => {
                    let cause = format!("cannot share the primary's unlocks: {error}");
                    self.fail(LockoutTask::AnnounceUnlocks, cause);
                }
            }
            self.tasks.pause(SEARCH_PAUSE);
        }
    }

    fn fail(&self, task: LockoutTask, cause: String) {
        tracing::error!("{cause}");
        self.health.lockout_failed(task, cause);
        self.tasks.pause(RETRY);
    }
}

/// The ledger keeps locks, and the unlocks that somebody made.
fn ledger_entry(name: &PrincipalName, event: &Event) -> Option<LockoutEvent> {
    let action = match event.kind {
        EventKind::Lock => LockoutAction::Locked,
        EventKind::Unlock if event.count != LAPSED => LockoutAction::Unlocked,
        _ => return None,
    };
    Some(LockoutEvent {
        time: event.stamp.second().0,
        microseconds: (event.stamp.0 % 1_000_000) as u32,
        principal: name.to_string(),
        action,
        host: event.origin.0.clone(),
    })
}
