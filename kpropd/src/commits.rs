//! Turns commits by any process into changes of a channel that tasks can wait on.

use std::time::Duration;

use kreplica_store::{Error, State, Store};
use tokio::sync::watch;

use crate::soundness::Soundness;
use crate::tasks::{Exit, Tasks};

/// How often to look even without a notice, which a writer that is killed does not send.
const LOOK_EVERY: Duration = Duration::from_millis(200);

/// Keeps `states` at the store's last commit. It ends the daemon if the store must be opened again.
pub(crate) fn publish(
    store: &Store,
    states: &watch::Sender<State>,
    soundness: &Soundness,
    tasks: &Tasks,
    exit: &Exit,
) {
    let notices = store.watch();
    let read = || store.check_in_place().and_then(|()| store.state());
    while !tasks.is_stopping() {
        // A resync replaces a damaged store's file a moment before the handle moves to the new one.
        match read().or_else(|_| soundness.between_replacements(read)) {
            Ok(state) => {
                states.send_if_modified(|old| std::mem::replace(old, state.clone()) != state);
            }
            Err(error @ (Error::Replaced(_) | Error::MustReopen(_) | Error::Damaged(_))) => {
                return exit.request(Err(error.into()));
            }
            Err(error) => {
                tracing::error!("{error}");
                tasks.pause(Duration::from_secs(1));
            }
        }
        notices.wait(LOOK_EVERY);
    }
}
