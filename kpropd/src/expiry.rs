//! Drops old keys from the history and the log as they expire, even if nothing is being changed.

use std::time::Duration;

use kreplica_store::Store;

use crate::soundness::Soundness;
use crate::tasks::Tasks;

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// The pause between two commits of a large expiry, in which other writers get their turn.
const REST: Duration = Duration::from_millis(20);
const RETRY_EVERY: Duration = Duration::from_secs(60);

pub(crate) fn run(store: &Store, soundness: &Soundness, tasks: &Tasks) {
    while !tasks.is_stopping() {
        let expire = || if soundness.is_damaged() { Ok(false) } else { store.expire_some() };
        tasks.pause(match soundness.between_replacements(expire) {
            Ok(true) => REST,
            Ok(false) => LOOK_EVERY,
            Err(error) => {
                tracing::warn!("cannot drop the history that has expired: {error}");
                RETRY_EVERY
            }
        });
    }
}
