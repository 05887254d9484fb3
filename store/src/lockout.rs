//! Account lockout on the store: what a KDC asks before and after a login, and unlocking.
//!
//! If the shared events cannot be read or written, a KDC goes on with its own counters alone.

use kreplica_dump::{Counters, PrincipalName, Record, Timestamp};
use kreplica_iprop::Name;
use kreplica_lockout::{Account, Attempt, Lock, Mode, Switches};

use crate::{Author, Overwrite, Result, Store};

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
        Ok(match snapshot.view_if_readable(&principal) {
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
        let account = match snapshot.view_if_readable(&principal) {
            Some(view) => {
                let account = view.account;
                if snapshot.record_shared_login(name, view, attempt, switches)? {
                    return Ok(());
                }
                account
            }
            None => snapshot.account(&principal)?,
        };
        // The counters are read again under a lock, so that no other process's count is lost.
        snapshot
            .update_counters(name, |counters| {
                Account { counters, ..account }.audit(attempt, switches, now)
            })
            .map(drop)
    }

    /// Releases an account and clears its count. `None` if there is no such principal.
    pub fn unlock(&self, name: &PrincipalName, now: Timestamp) -> Result<Option<Reach>> {
        let state = self.state()?;
        let is_replica = state.role.is_read_only();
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
            principal.set_last_admin_unlock(now);
            principal.counters.fail_auth_count = 0;
            transaction.put(
                &Record::Principal(principal),
                Overwrite { fail_auth_count: true, ..Overwrite::NOTHING },
            )?;
            transaction.commit()?;
        }
        if state.sharing.mode != Mode::None {
            self.snapshot()?.announce(name, |view| view.unlock())?;
        }
        Ok(Some(if is_replica && state.sharing.mode == Mode::None {
            Reach::ThisKdc
        } else {
            Reach::Realm
        }))
    }
}
