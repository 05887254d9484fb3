//! Whether an account is locked, and why, for `kreplica lockout`.

use anyhow::Result;
use kreplica_dump::{Principal, Timestamp};
use kreplica_kpropd::status::LockoutEvent;
use kreplica_lockout::{Account, Lock, Mode, Switches};
use kreplica_store::Snapshot;
use serde_json::json;

use super::shared_lockout::{KdcFailures, SharedLockout};
use crate::report::say;

pub struct AccountStatus<'a> {
    pub lock: Option<Lock>,
    principal: &'a Principal,
    account: Account,
    mode: Mode,
    shared: SharedLockout,
    reason: String,
}

pub fn lock_period(lock: Lock) -> String {
    let until = lock.until.map_or("an administrator unlocks it".into(), |time| time.to_string());
    format!("since {}, until {until}", lock.since)
}

impl<'a> AccountStatus<'a> {
    pub fn of(snapshot: &Snapshot, principal: &'a Principal, switches: Switches) -> Result<Self> {
        let account = snapshot.account(principal)?;
        let mode = snapshot.state().sharing.mode;
        let (lock, shared) = match snapshot.view(principal)? {
            Some(view) => {
                (view.check(switches).map(|(lock, _)| lock), SharedLockout::of(&view, switches))
            }
            None => (account.check(switches, Timestamp::now()), SharedLockout::default()),
        };
        let mut status = Self { lock, principal, account, mode, shared, reason: String::new() };
        status.reason = status.explain(snapshot, switches)?;
        Ok(status)
    }

    fn explain(&self, snapshot: &Snapshot, switches: Switches) -> Result<String> {
        let account = self.account;
        let limit = self.account.rules.max_failures;
        let (count, place) = match (self.mode, &self.shared.locked_at) {
            (Mode::Failures, _) => (
                self.shared.realm_failures().max(if self.lock.is_some() { limit } else { 0 }),
                " in the realm".into(),
            ),
            (Mode::Locks, Some(host)) => {
                (self.shared.failures_at(host).max(limit), format!(" at {host}"))
            }
            _ => (account.standing_failures(), String::new()),
        };
        Ok(match self.principal.policy() {
            _ if switches.disable_lockout => "kdc.conf sets disable_lockout".into(),
            None => "it has no policy".into(),
            Some(policy) if snapshot.policy(&policy)?.is_none() => {
                format!("its policy {policy} does not exist")
            }
            Some(policy) if limit == 0 => format!("its policy {policy} sets no max failures"),
            Some(policy) if self.lock.is_some() => format!(
                "{count} failures{place} have reached the limit of {limit} in its policy {policy}"
            ),
            Some(_) if !account.requires_preauth => {
                "it lacks requires_preauth, so the KDC need never see a wrong password".into()
            }
            Some(_) if count >= limit => "its lock has run out".into(),
            Some(_) if count < account.counters.fail_auth_count => {
                "an administrator unlocked it after the last failure".into()
            }
            Some(policy) => format!(
                "{count} failures{place} are below the limit of {limit} in its policy {policy}"
            ),
        })
    }

    pub fn print(&self, events: &[LockoutEvent]) -> Result<()> {
        let name = &self.principal.name;
        let counters = self.account.counters;
        match self.lock {
            Some(lock) => say!("{name} is locked {}", lock_period(lock))?,
            None => say!("{name} is not locked")?,
        }
        say!("because        {}", self.reason)?;
        say!("failure count  {}", counters.fail_auth_count)?;
        say!("last failure   {}", counters.last_failed)?;
        say!("last success   {}", counters.last_success)?;
        say!("last unlock    {}", self.account.last_admin_unlock)?;
        say!("lockout mode   {}", self.mode)?;
        for KdcFailures { place, count, last_failed } in &self.shared.kdcs {
            say!("KDC            {place}: {count} failures, the last at {last_failed}")?;
        }
        for LockoutEvent { time, action, host, .. } in events {
            say!("event          {} {action} at {host}", Timestamp(*time))?;
        }
        Ok(())
    }

    pub fn print_json(&self, events: &[LockoutEvent]) -> Result<()> {
        let Account { counters, rules, last_admin_unlock, .. } = self.account;
        let time = |time: Timestamp| Some(time.0).filter(|&seconds| seconds != 0);
        let kdc = |kdc: &KdcFailures| {
            json!({
                "name": kdc.place,
                "fail_auth_count": kdc.count,
                "last_failed": time(kdc.last_failed),
            })
        };
        let object = json!({
            "name": self.principal.name.to_string(),
            "locked": self.lock.is_some(),
            "reason": self.reason,
            "locked_since": self.lock.map(|lock| lock.since.0),
            "locked_until": self.lock.and_then(|lock| lock.until).map(|until| until.0),
            "locked_at": self.shared.locked_at,
            "policy": self.principal.policy().map(|name| name.to_string()),
            "max_failures": rules.max_failures,
            "fail_auth_count": counters.fail_auth_count,
            "last_failed": time(counters.last_failed),
            "last_success": time(counters.last_success),
            "last_admin_unlock": time(last_admin_unlock),
            "mode": self.mode.to_string(),
            "realm_failures": (self.mode != Mode::None).then(|| self.shared.realm_failures()),
            "kdcs": self.shared.kdcs.iter().map(kdc).collect::<Vec<_>>(),
            "events": events,
        });
        Ok(say!("{object:#}")?)
    }
}
