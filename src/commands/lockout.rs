use std::ffi::OsString;

use anyhow::{Context, Result};
use kreplica_dump::{Principal, Record, Timestamp};
use kreplica_iprop::Kind;
use kreplica_lockout::{Account, Lock, Switches};
use kreplica_store::{Order, Reach, Snapshot};

use crate::database::{self, Database};
use crate::report::say;

/// See which accounts are locked out, and release them
#[derive(clap::Args)]
pub struct Lockout {
    #[command(flatten)]
    database: Database,
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print the accounts that are locked at this KDC
    List,
    /// Say whether an account is locked, why, and until when
    Status {
        name: OsString,
        /// Print one JSON object, with times in seconds since 1970
        #[arg(long)]
        json: bool,
    },
    /// Release an account and clear its failure count
    Unlock { name: OsString },
}

impl Lockout {
    pub fn run(self) -> Result<()> {
        let store = self.database.open()?;
        let (snapshot, switches, now) =
            (store.snapshot()?, self.database.switches(&store), Timestamp::now());
        let find = |text: &OsString| {
            let mut name = database::principal_name(&snapshot, text)?;
            // Failures count against an alias's target. MIT follows ten of them.
            for _ in 0..=10 {
                let principal = snapshot
                    .principal(&name)?
                    .with_context(|| format!("there is no principal {name}"))?;
                let Some(target) = principal.alias_target() else { return Ok(principal) };
                name = target;
            }
            anyhow::bail!("the aliases that lead to {name} go round in a circle")
        };
        match self.action {
            Action::List => list(&snapshot, switches, now),
            Action::Status { name, json } => {
                let principal = find(&name)?;
                let standing = Standing::of(&snapshot, &principal, switches, now)?;
                if json { standing.print_json() } else { standing.print() }
            }
            Action::Unlock { name } => {
                let name = find(&name)?.name;
                Ok(match store
                    .unlock(&name, now)?
                    .with_context(|| format!("there is no principal {name}"))?
                {
                    Reach::Realm => say!("unlocked {name}, here and on every replica"),
                    Reach::ThisKdc => say!(
                        "unlocked {name} at this KDC only; the primary can unlock it everywhere"
                    ),
                }?)
            }
        }
    }
}

fn list(snapshot: &Snapshot, switches: Switches, now: Timestamp) -> Result<()> {
    snapshot.for_each(Kind::Principal, Order::Ascending, |record| {
        if let Record::Principal(principal) = record
            && principal.counters.fail_auth_count > 0
            && let Some(lock) = Standing::of(snapshot, principal, switches, now)?.lock
        {
            say!("{}\tlocked {}", principal.name, span(lock))?;
        }
        Ok(())
    })
}

fn span(lock: Lock) -> String {
    let until = lock.until.map_or("an administrator unlocks it".into(), |time| time.to_string());
    format!("since {}, until {until}", lock.since)
}

struct Standing<'a> {
    principal: &'a Principal,
    account: Account,
    lock: Option<Lock>,
    reason: String,
}

impl<'a> Standing<'a> {
    fn of(
        snapshot: &Snapshot,
        principal: &'a Principal,
        switches: Switches,
        now: Timestamp,
    ) -> Result<Self> {
        let account = snapshot.account(principal)?;
        let (lock, count, limit) =
            (account.check(switches, now), account.standing_failures(), account.rules.max_failures);
        let reason = match principal.policy() {
            _ if switches.disable_lockout => "kdc.conf sets disable_lockout".into(),
            None => "it has no policy".into(),
            Some(policy) if snapshot.policy(&policy)?.is_none() => {
                format!("its policy {policy} does not exist")
            }
            Some(policy) if limit == 0 => format!("its policy {policy} sets no max failures"),
            Some(policy) if lock.is_some() => {
                format!("{count} failures have reached the limit of {limit} in its policy {policy}")
            }
            Some(_) if !account.requires_preauth => {
                "it lacks requires_preauth, so the KDC need never see a wrong password".into()
            }
            Some(_) if count >= limit => "its lock has run out".into(),
            Some(_) if count < account.counters.fail_auth_count => {
                "an administrator unlocked it after the last failure".into()
            }
            Some(policy) => {
                format!("{count} failures are below the limit of {limit} in its policy {policy}")
            }
        };
        Ok(Self { principal, account, lock, reason })
    }

    fn print(&self) -> Result<()> {
        let (name, counters) = (&self.principal.name, self.account.counters);
        match self.lock {
            Some(lock) => say!("{name} is locked {}", span(lock))?,
            None => say!("{name} is not locked")?,
        }
        say!("because        {}", self.reason)?;
        say!("failure count  {}", counters.fail_auth_count)?;
        say!("last failure   {}", counters.last_failed)?;
        say!("last success   {}", counters.last_success)?;
        Ok(say!("last unlock    {}", self.account.last_admin_unlock)?)
    }

    fn print_json(&self) -> Result<()> {
        let Account { counters, rules, last_admin_unlock, .. } = self.account;
        let time = |time: Timestamp| Some(time.0).filter(|&seconds| seconds != 0);
        let object = serde_json::json!({
            "name": self.principal.name.to_string(),
            "locked": self.lock.is_some(),
            "reason": self.reason,
            "locked_since": self.lock.map(|lock| lock.since.0),
            "locked_until": self.lock.and_then(|lock| lock.until).map(|until| until.0),
            "policy": self.principal.policy().map(|name| name.to_string()),
            "max_failures": rules.max_failures,
            "fail_auth_count": counters.fail_auth_count,
            "last_failed": time(counters.last_failed),
            "last_success": time(counters.last_success),
            "last_admin_unlock": time(last_admin_unlock),
        });
        Ok(say!("{object:#}")?)
    }
}
