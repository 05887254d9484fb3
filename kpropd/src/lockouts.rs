//! Watches the shared lockout events: wakes the links, and enters locks and unlocks in the ledger.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use kreplica_lockout::{EventKind, LAPSED, Mode};
use kreplica_store::{Cursor, Watch};

use crate::daemon::Shared;
use crate::health::LockoutTask;
use crate::ledger::LockoutEvent;

/// How often to look even without a notice.
const LOOK_EVERY: Duration = Duration::from_millis(200);
const FORGET_EVERY: Duration = Duration::from_secs(3600);
/// The pause after a search for recorded unlocks, which visits every account that has events.
const SEARCH_PAUSE: Duration = Duration::from_millis(500);
const RETRY: Duration = Duration::from_secs(2);
const BATCH: usize = 256;

pub(crate) fn publish(shared: &Arc<Shared>) {
    shared.spawn_blocking(announce_recorded_unlocks);
    let mut state = shared.state.subscribe();
    while !shared.stopping.is_cancelled() {
        let is_shared =
            async { state.wait_for(|state| state.sharing.mode != Mode::None).await.is_ok() };
        if shared.wait(FORGET_EVERY, is_shared).is_ok()
            && let Err(error) = shared
                .store
                .watch_events()
                .map_err(Into::into)
                .and_then(|watch| follow(shared, &watch))
        {
            let cause = format!("cannot read the shared lockout events: {error:#}");
            fail(shared, LockoutTask::ReadEvents, cause);
        }
    }
}

/// A stock primary's unlocks arrive only in its records.
fn announce_recorded_unlocks(shared: &Arc<Shared>) {
    let (mut state, mut searched) = (shared.state.subscribe(), None);
    while !shared.stopping.is_cancelled() {
        let moved = async {
            let state = state.wait_for(|state| {
                state.mit_position.is_some()
                    && state.sharing.mode != Mode::None
                    && Some(state.history.head) != searched
            });
            state.await.map(|state| state.history.head)
        };
        let Ok(Ok(head)) = shared.wait(FORGET_EVERY, moved) else { continue };
        match shared.store.announce_recorded_unlocks() {
            Ok(()) => {
                searched = Some(head);
                shared.health.lockout_works(LockoutTask::AnnounceUnlocks);
            }
            Err(error) => {
                let cause = format!("cannot share the primary's unlocks: {error}");
                fail(shared, LockoutTask::AnnounceUnlocks, cause);
            }
        }
        shared.pause(SEARCH_PAUSE);
    }
}

fn fail(shared: &Shared, task: LockoutTask, cause: String) {
    tracing::error!("{cause}");
    shared.health.lockout_failed(task, cause);
    shared.pause(RETRY);
}

/// Ends after each clean-up, so that a file that has been replaced is watched anew.
fn follow(shared: &Shared, watch: &Watch) -> Result<()> {
    let (mut cursor, start) = (Cursor::default(), Instant::now());
    while !shared.stopping.is_cancelled() {
        if start.elapsed() > FORGET_EVERY {
            return Ok(shared.store.forget_old_events()?);
        }
        let changed = shared.store.changed_events(&mut cursor, BATCH)?;
        if !changed.is_empty() {
            shared.lockout_changes.send_replace(());
        }
        for (name, events) in &changed {
            for event in events.iter() {
                let action = match event.kind {
                    EventKind::Lock => "locked",
                    EventKind::Unlock if event.count != LAPSED => "unlocked",
                    _ => continue,
                };
                let (principal, host) = (name.to_string(), event.origin.0.clone());
                let entry = LockoutEvent {
                    time: event.stamp.second().0,
                    microseconds: (event.stamp.0 % 1_000_000) as u32,
                    principal,
                    action: action.into(),
                    host,
                };
                shared.ledger.own(|own| entry.add_to(&mut own.lockout_events));
            }
        }
        if changed.len() < BATCH {
            shared.health.lockout_works(LockoutTask::ReadEvents);
            watch.wait(LOOK_EVERY);
        }
    }
    Ok(())
}
