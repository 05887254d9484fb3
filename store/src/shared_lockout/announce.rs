//! Adding the events that happen at this host.

use kreplica_dump::{Counters, PrincipalName, TlData};
use kreplica_lockout::View;

use super::events_file::EventsFile;
use crate::{Result, Snapshot, Store};

impl Store {
    /// Tells the realm that an administrator has cleared an account's count, with an unlock or a
    /// new password. It does so even if the account has no failures here, because a KDC that is cut
    /// off may have locked it.
    pub fn announce_clearing(&self, name: &PrincipalName) -> Result<()> {
        self.announce_unlock_if(name, |view| {
            view.account.rules.max_failures != 0 || view.has_standing_events()
        })
    }

    /// Clears any failures and locks that the realm still has for an earlier principal of the same
    /// name.
    pub fn announce_creation(&self, name: &PrincipalName) -> Result<()> {
        self.announce_unlock_if(name, |view| view.has_standing_events())
    }

    fn announce_unlock_if(
        &self,
        name: &PrincipalName,
        is_needed: impl FnOnce(&View<'_>) -> bool,
    ) -> Result<()> {
        let snapshot = self.snapshot()?;
        let Some(mut principal) = snapshot.principal(name)? else { return Ok(()) };
        // The unlock in the record is left out, because it may be the one to announce, and would
        // then hide the events that it must clear.
        principal.tl_data.retain(|value| value.kind != TlData::LAST_ADMIN_UNLOCK);
        if snapshot.view(&principal)?.as_ref().is_some_and(is_needed) {
            snapshot.announce(name, |view| view.unlock())?;
        }
        Ok(())
    }
}

impl Snapshot {
    /// Changes an account, and stores the events that `change` adds, for the links to send.
    pub(crate) fn announce(
        &self,
        name: &PrincipalName,
        change: impl FnOnce(&mut View<'_>) -> Counters,
    ) -> Result<()> {
        let file = EventsFile::of(&self.store)?;
        let mut edit = file.edit()?;
        let events = edit.get(name)?;
        self.change_account(&mut edit, name, events, change)?;
        edit.commit()
    }
}
