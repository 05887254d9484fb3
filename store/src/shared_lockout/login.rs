//! Logins at a KDC that shares lockout. If the events cannot be read or written, it counts alone.

use kreplica_dump::{Principal, PrincipalName};
use kreplica_lockout::{Account, Attempt, Switches, View};

use crate::{Error, Result, Snapshot};

impl Snapshot {
    /// As [`Self::view`], but a failure is logged and gives `None`.
    pub(crate) fn view_if_readable(&self, principal: &Principal) -> Option<View<'_>> {
        self.view(principal).inspect_err(warn_of_counting_alone).ok().flatten()
    }

    /// Records a login, with the events that other KDCs must hear of. Gives false if the events
    /// could not be used, and the login is still to be counted.
    pub(crate) fn record_shared_login(
        &self,
        name: &PrincipalName,
        view: View<'_>,
        attempt: Attempt,
        switches: Switches,
    ) -> Result<bool> {
        let mut trial = view.clone();
        trial.audit(attempt, switches);
        // Most logins have nothing to tell the realm, and so take no lock on its events. Either
        // way the counters are read again under a lock, so that no other process's count is lost.
        if trial.events == view.events {
            self.update_counters(name, |counters| {
                let account = Account { counters, ..view.account };
                View { account, ..view }.audit(attempt, switches)
            })?;
            return Ok(true);
        }
        let mut is_counted = false;
        let announced = self.announce(name, |view| {
            is_counted = true;
            view.audit(attempt, switches)
        });
        Ok(announced.inspect_err(warn_of_counting_alone).is_ok() || is_counted)
    }
}

fn warn_of_counting_alone(error: &Error) {
    tracing::warn!("cannot use shared lockout, so this KDC counts alone: {error}");
}
