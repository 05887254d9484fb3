//! Account lockout on the store: what a KDC asks before and after a login, and unlocking.

use kreplica_dump::{Counters, Principal, PrincipalName, Record, Timestamp, TlData};
use kreplica_iprop::{Kind, Name};
use kreplica_lockout::{Account, Attempt, Lock, Switches};

use crate::{Author, Overwrite, Result, Role, Snapshot, Store};

/// How far an unlock reaches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// It is replicated, as `modprinc -unlock` is.
    Realm,
    /// A replica can release only its own lock.
    ThisKdc,
}

impl Snapshot {
    /// A principal with the rules of its policy.
    pub fn account(&self, principal: &Principal) -> Result<Account> {
        let policy = principal.policy().map(|name| self.policy(&name)).transpose()?.flatten();
        Ok(Account::new(principal, policy.as_ref()))
    }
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
        Ok(snapshot.account(&principal)?.check(switches, now))
    }

    /// Records a login in local state. It adds no log entry and waits for no transaction.
    pub fn record_login(
        &self,
        name: &PrincipalName,
        attempt: Attempt,
        switches: Switches,
        now: Timestamp,
    ) -> Result<()> {
        let snapshot = self.snapshot()?;
        let Some(principal) = snapshot.principal(name)? else { return Ok(()) };
        let account = snapshot.account(&principal)?;
        // The counters are read again under the lock, so that no worker's count is lost.
        snapshot.update_counters(name, |counters| {
            Account { counters, ..account }.audit(attempt, switches, now)
        })?;
        Ok(())
    }

    /// Releases an account and clears its count. `None` if there is no such principal.
    pub fn unlock(&self, name: &PrincipalName, now: Timestamp) -> Result<Option<Reach>> {
        if matches!(self.state()?.role, Role::Replica { .. }) {
            let cleared =
                self.update_counters(name, |counters| Counters { fail_auth_count: 0, ..counters })?;
            return Ok(cleared.map(|_| Reach::ThisKdc));
        }
        let mut transaction = self.begin(Author::Local)?;
        let Some(Record::Principal(mut principal)) =
            transaction.get(&Name::Principal(name.clone()))?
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
        Ok(Some(Reach::Realm))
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
        self.check_in_place().and_then(|()| self.0.counters.sync())
    }
}

impl Snapshot {
    fn update_counters(
        &self,
        name: &PrincipalName,
        change: impl FnOnce(Counters) -> Counters,
    ) -> Result<Option<Counters>> {
        let row = self.store.read_row(&self.txn, Kind::Principal, name.as_bytes())?;
        row.map(|row| self.store.0.counters.update(name.as_bytes(), &row.header, change))
            .transpose()
    }
}
