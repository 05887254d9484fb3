mod account_status;
mod shared_lockout;

use std::ffi::OsString;

use anyhow::{Context, Result};
use kreplica_dump::{Record, Timestamp};
use kreplica_iprop::Kind;
use kreplica_lockout::{Mode, Switches};
use kreplica_store::{Order, Reach, Snapshot};

use self::account_status::{AccountStatus, lock_period};
use crate::database::{self, Database};
use crate::report::say;

/// See which accounts are locked out and why, and unlock them
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # Find out why an account is locked
  kreplica lockout status bob
  # Unlock an account
  kreplica lockout unlock bob")]
pub struct Lockout {
    #[command(flatten)]
    database: Database,
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print the accounts that are locked at this KDC
    #[command(after_help = "Examples:
  # List the locked accounts
  kreplica lockout list")]
    List,
    /// Say whether an account is locked, why, and until when
    #[command(after_help = "Examples:
  # Find out why an account is locked
  kreplica lockout status bob")]
    Status {
        /// The principal to explain. The realm may be left out
        name: OsString,
        /// Print the answer as one JSON object, with times in seconds since 1970
        #[arg(long)]
        json: bool,
    },
    /// Unlock an account, and clear its failure count
    ///
    /// On the primary, this unlocks the account at every KDC. On a replica, it unlocks the account at
    /// that KDC only, unless lockout is shared.
    #[command(after_help = "Examples:
  # Unlock an account
  kreplica lockout unlock bob")]
    Unlock {
        /// The principal to unlock. The realm may be left out
        name: OsString,
    },
    /// Set whether the KDCs share their locks and failure counts
    ///
    /// Run this on the primary. If the primary is stock MIT, run it on the kreplica host that follows
    /// the primary. The mode holds for that host and for every native replica below it.
    #[command(after_help = "Examples:
  # Keep one failure count for the whole realm
  kreplica lockout share failures")]
    Share {
        /// With `none`, each KDC counts and locks alone. With `locks`, a lock or an unlock at one KDC
        /// holds at all of them. With `failures`, wrong passwords also add up across the KDCs
        mode: Mode,
    },
}

impl Lockout {
    pub fn run(self) -> Result<()> {
        let store = self.database.open()?;
        let snapshot = store.snapshot()?;
        let switches = self.database.switches(&store);
        let now = Timestamp::now();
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
            Action::List => list(&snapshot, switches),
            Action::Share { mode } => {
                store.share_lockout(mode)?;
                say!("the lockout mode is {mode}, here and on every native replica below")?;
                if mode != Mode::None {
                    say!("a replica that is fed over iprop or by kprop still counts alone")?;
                }
                Ok(())
            }
            Action::Status { name, json } => {
                let principal = find(&name)?;
                let mut events = kreplica_kpropd::status::lockout_events(&store);
                events.retain(|event| event.principal == principal.name.to_string());
                let status = AccountStatus::of(&snapshot, &principal, switches)?;
                if json { status.print_json(&events) } else { status.print(&events) }
            }
            Action::Unlock { name } => {
                let name = find(&name)?.name;
                Ok(match store
                    .unlock(&name, now)?
                    .with_context(|| format!("there is no principal {name}"))?
                {
                    Reach::Realm => say!("unlocked {name}, on every KDC"),
                    Reach::ThisKdc => say!(
                        "unlocked {name} at this KDC only; the primary can unlock it everywhere"
                    ),
                }?)
            }
        }
    }
}

fn list(snapshot: &Snapshot, switches: Switches) -> Result<()> {
    let is_shared = snapshot.state().sharing.mode != Mode::None;
    snapshot.for_each(Kind::Principal, Order::Ascending, |record| {
        if let Record::Principal(principal) = record
            && (is_shared || principal.counters.fail_auth_count > 0)
            && let Some(lock) = AccountStatus::of(snapshot, principal, switches)?.lock
        {
            say!("{}\tlocked {}", principal.name, lock_period(lock))?;
        }
        Ok(())
    })
}
