//! Account lockout on the store: what a KDC asks before and after a login, and unlocking.
//!
//! If the shared events cannot be read or written, a KDC goes on with its own counters alone.

use kreplica_dump::{Counters, Principal, PrincipalName, Record, Timestamp, TlData};
use kreplica_iprop::Name;
use kreplica_lockout::{Account, Attempt, Events, Lock, Mode, Stamp, Switches, View};

use crate::{Author, Overwrite, Result, Role, Snapshot, Store};

/// How far an unlock reaches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// Every KDC.
    Realm,
    /// Unless lockout is shared, a replica can release only its own lock.
    ThisKdc,
}

impl Store {
    /// The lock that keeps a principal from authenticating at `now`, if there is one.
    pub fn check_login(
        &self,
        name: &PrincipalName,
        switches: Switches,
        now: Timestamp,
    ) -> Result<Option<Lock>> {
        let snapshot = self.snapshot()?;
        let Some(principal) = snapshot.principal(name)? else { return Ok(None) };
        Ok(match snapshot.view(&principal).unwrap_or_else(alone) {
            Some(view) => view.check(switches).map(|(lock, _)| lock),
            None => snapshot.account(&principal)?.check(switches, now),
        })
    }

    /// Records a login. It adds no log entry, and waits for neither a load nor the network.
    pub fn record_login(
        &self,
        name: &PrincipalName,
        attempt: Attempt,
        switches: Switches,
        now: Timestamp,
    ) -> Result<()> {
        let snapshot = self.snapshot()?;
        let Some(principal) = snapshot.principal(name)? else { return Ok(()) };
        // Each path reads the counters again under its lock, so that no worker's count is lost.
        let account = match snapshot.view(&principal).unwrap_or_else(alone) {
            Some(view) => {
                let mut trial = view.clone();
                trial.audit(attempt, switches);
                // Most logins have nothing to tell the realm, and so take no lock on its events.
                if trial.events == view.events {
                    let audit = |counters| {
                        View { account: Account { counters, ..view.account }, ..view }
                            .audit(attempt, switches)
                    };
                    return snapshot.update_counters(name, audit).map(drop);
                }
                let mut is_counted = false;
                let shared = self.announce(&snapshot, name, |view| {
                    is_counted = true;
                    view.audit(attempt, switches)
                });
                if shared.map(Some).unwrap_or_else(alone).is_some() || is_counted {
                    return Ok(());
                }
                view.account
            }
            None => snapshot.account(&principal)?,
        };
        snapshot
            .update_counters(name, |counters| {
                Account { counters, ..account }.audit(attempt, switches, now)
            })
            .map(drop)
    }

    /// Releases an account and clears its count. `None` if there is no such principal.
    pub fn unlock(&self, name: &PrincipalName, now: Timestamp) -> Result<Option<Reach>> {
        let state = self.state()?;
        let is_replica = matches!(state.role, Role::Replica { .. });
        if is_replica {
            if self
                .update_counters(name, |counters| Counters { fail_auth_count: 0, ..counters })?
                .is_none()
            {
                return Ok(None);
            }
        } else {
            // As `modprinc -unlock` does, which is what reaches stock replicas.
            let mut transaction = self.begin(Author::Local)?;
            let Some(mut principal) =
                transaction.get(&Name::Principal(name.clone()))?.and_then(Record::into_principal)
            else {
                return Ok(None);
            };
            principal.set_tl(TlData::LAST_ADMIN_UNLOCK, now.0.to_le_bytes());
            principal.counters.fail_auth_count = 0;
            transaction.put(
                &Record::Principal(principal),
                Overwrite { fail_auth_count: true, ..Overwrite::NOTHING },
            )?;
            transaction.commit()?;
        }
        if state.sharing.mode != Mode::None {
            self.announce(&self.snapshot()?, name, |view| view.unlock())?;
        }
        Ok(Some(if is_replica && state.sharing.mode == Mode::None {
            Reach::ThisKdc
        } else {
            Reach::Realm
        }))
    }

    /// Tells the realm that an administrator has cleared an account's count, with an unlock or a
    /// new password. Even if nothing stands against it here, a KDC that is cut off may hold a lock.
    pub fn announce_clearing(&self, name: &PrincipalName) -> Result<()> {
        self.announce_unlock_if(name, |view| {
            view.account.rules.max_failures != 0 || view.has_standing_events()
        })
    }

    /// Releases a new principal from whatever stands against an earlier one of its name.
    pub fn announce_creation(&self, name: &PrincipalName) -> Result<()> {
        self.announce_unlock_if(name, |view| view.has_standing_events())
    }

    /// Changes a principal's counters, atomically with respect to every other process, and
    /// gives the new ones. It adds no log entry and waits for no transaction.
    pub fn update_counters(
        &self,
        name: &PrincipalName,
        change: impl FnOnce(Counters) -> Counters,
    ) -> Result<Option<Counters>> {
        self.snapshot()?.update_counters(name, change)
    }

    /// Forces recorded logins to disk. Recording one does not wait for that.
    pub fn sync_counters(&self) -> Result<()> {
        self.check_in_place().and_then(|()| self.files().counters.sync())
    }

    fn announce_unlock_if(
        &self,
        name: &PrincipalName,
        is_needed: impl FnOnce(&View<'_>) -> bool,
    ) -> Result<()> {
        let snapshot = self.snapshot()?;
        let Some(mut principal) = snapshot.principal(name)? else { return Ok(()) };
        // The record's own unlock may be the very one to be announced.
        principal.tl_data.retain(|value| value.kind != TlData::LAST_ADMIN_UNLOCK);
        if snapshot.view(&principal)?.as_ref().is_some_and(is_needed) {
            self.announce(&snapshot, name, |view| view.unlock())?;
        }
        Ok(())
    }

    fn announce(
        &self,
        snapshot: &Snapshot,
        name: &PrincipalName,
        act: impl FnOnce(&mut View<'_>) -> Counters,
    ) -> Result<()> {
        let file = self.events()?;
        let mut edit = file.edit()?;
        let events = edit.get(name)?;
        snapshot.act(&mut edit, name, events, act)?;
        edit.commit()
    }
}

impl Snapshot {
    /// A principal with the rules of its policy.
    pub fn account(&self, principal: &Principal) -> Result<Account> {
        let policy = principal.policy().map(|name| self.policy(&name)).transpose()?.flatten();
        Ok(Account::new(principal, policy.as_ref()))
    }

    /// The same with what the realm has shared, unless the mode is `none`.
    pub fn view(&self, principal: &Principal) -> Result<Option<View<'_>>> {
        if self.state().sharing.mode == Mode::None {
            return Ok(None);
        }
        self.view_with(principal, self.store.events()?.get(&principal.name)?).map(Some)
    }

    pub(crate) fn view_with(&self, principal: &Principal, events: Events) -> Result<View<'_>> {
        Ok(View {
            sharing: &self.state().sharing,
            account: self.account(principal)?,
            events,
            local_now: Stamp::local_now(),
        })
    }

    pub(crate) fn update_counters(
        &self,
        name: &PrincipalName,
        change: impl FnOnce(Counters) -> Counters,
    ) -> Result<Option<Counters>> {
        let header = self.row_header(name)?;
        header
            .map(|header| self.files.counters.update(name.as_bytes(), &header, change))
            .transpose()
    }
}

fn alone<T>(error: crate::Error) -> Option<T> {
    tracing::warn!("cannot use shared lockout, so this KDC counts alone: {error}");
    None
}
