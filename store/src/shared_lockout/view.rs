//! One account together with the events that the realm has shared about it.

use kreplica_dump::{Counters, Principal, PrincipalName};
use kreplica_lockout::{Events, Mode, Stamp, View};

use super::events_file::{Edit, EventsFile};
use crate::{Result, Snapshot};

impl Snapshot {
    /// A principal's account together with what the realm has shared about it. Gives `None` if
    /// lockout is not shared.
    pub fn view(&self, principal: &Principal) -> Result<Option<View<'_>>> {
        if self.state().sharing.mode == Mode::None {
            return Ok(None);
        }
        self.view_with(principal, EventsFile::of(&self.store)?.get(&principal.name)?).map(Some)
    }

    pub(super) fn view_with(&self, principal: &Principal, events: Events) -> Result<View<'_>> {
        Ok(View {
            sharing: &self.state().sharing,
            account: self.account(principal)?,
            events,
            local_now: Stamp::local_now(),
        })
    }

    /// Stores `events` as the account's, after `change` has added to them and given this KDC's new
    /// counters. `edit` keeps other processes out, so that the two change together.
    pub(super) fn change_account(
        &self,
        edit: &mut Edit<'_>,
        name: &PrincipalName,
        events: Events,
        change: impl FnOnce(&mut View<'_>) -> Counters,
    ) -> Result<()> {
        let Some(principal) = self.principal(name)? else { return edit.set(name, &events) };
        let mut view = self.view_with(&principal, events)?;
        let follows_stock = self.state().mit_position.is_some();
        let seen = if follows_stock { edit.seen_unlock(name)? } else { None };
        if follows_stock {
            view.announce_recorded_unlock(seen);
        }
        self.update_counters(name, |counters| {
            view.account.counters = counters;
            change(&mut view)
        })?;
        let recorded = view.account.last_admin_unlock;
        if follows_stock && seen != Some(recorded) && view.events != Events::default() {
            edit.set_seen_unlock(name, recorded)?;
        }
        edit.set(name, &view.events)
    }
}
