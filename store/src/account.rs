//! What lockout needs of one principal: its policy's rules, and its counters at this KDC.

use kreplica_dump::{Counters, Principal, PrincipalName};
use kreplica_lockout::Account;

use crate::{Result, Snapshot, Store};

impl Store {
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
}

impl Snapshot {
    /// A principal with the rules of its policy.
    pub fn account(&self, principal: &Principal) -> Result<Account> {
        let policy = principal.policy().map(|name| self.policy(&name)).transpose()?.flatten();
        Ok(Account::new(principal, policy.as_ref()))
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
