//! Turns commits by any process into changes of a channel that tasks can wait on.

use std::sync::Arc;
use std::time::Duration;

use kreplica_store::Error;

use crate::daemon::Shared;

/// How often to look even without a notice, which a writer that is killed does not send.
const LOOK_EVERY: Duration = Duration::from_millis(200);

pub(crate) fn publish(shared: &Arc<Shared>) {
    let watch = shared.store.watch();
    while !shared.stopping.is_cancelled() {
        match shared.store.check_in_place().and_then(|()| shared.store.state()) {
            Ok(state) => {
                shared.state.send_if_modified(|old| std::mem::replace(old, state.clone()) != state);
            }
            Err(error @ (Error::Replaced(_) | Error::MustReopen(_) | Error::Damaged(_))) => {
                // A resync replaces a damaged store's file a moment before this handle moves to it.
                shared.pause(LOOK_EVERY);
                let is_replacing = shared.replacing.try_lock().is_none();
                if !is_replacing && shared.store.check_in_place().and(shared.store.state()).is_err()
                {
                    shared.stop(Err(error.into()));
                }
            }
            Err(error) => {
                tracing::error!("{error}");
                shared.pause(Duration::from_secs(1));
            }
        }
        watch.wait(LOOK_EVERY);
    }
}
