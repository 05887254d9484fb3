use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result, ensure};
use kreplica_dump::{Escaped, Policy, PolicyName, Record};
use kreplica_iprop::{Kind, Name};
use kreplica_lockout::Seconds;
use kreplica_store::{Author, Order, Overwrite, Store};

use crate::database::Database;
use crate::report::{self, say};

/// List, show, set or delete policies
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # Show a policy's rules
  kreplica policy show timed
  # Lock an account for ten minutes after five wrong passwords
  kreplica policy set users --maxfailure 5 --lockoutduration 10m")]
pub struct Policies {
    #[command(flatten)]
    database: Database,
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print the name of every policy
    #[command(after_help = "Examples:
  # List the policies
  kreplica policy list")]
    List,
    /// Print a policy's lockout and password rules
    #[command(after_help = "Examples:
  # Show the policy named timed
  kreplica policy show timed")]
    Show {
        /// The policy to show
        name: OsString,
    },
    /// Delete a policy. Principals that still name it can no longer be locked out
    #[command(after_help = "Examples:
  # Delete the policy named timed, on the primary
  kreplica policy delete timed")]
    Delete {
        /// The policy to delete
        name: OsString,
    },
    /// Set a policy's lockout rules. The policy is created if it does not exist
    ///
    /// Times are written as for kadmin: 90, 1h30m, 1:30:00 or "2 days".
    #[command(after_help = "Examples:
  # Lock an account for ten minutes after five wrong passwords
  kreplica policy set users --maxfailure 5 --lockoutduration 10m")]
    Set {
        /// The policy to set or create
        name: OsString,
        #[command(flatten)]
        fields: Fields,
    },
}

#[derive(clap::Args)]
struct Fields {
    /// How many wrong passwords lock an account, or 0 to never lock it
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(..=i64::from(i32::MAX)))]
    maxfailure: Option<u32>,
    /// The time without a failure after which the failure count starts again, or 0 for never
    #[arg(long, value_name = "T")]
    failurecountinterval: Option<Seconds>,
    /// How long a lock lasts, or 0 to last until an administrator unlocks the account
    #[arg(long, value_name = "T")]
    lockoutduration: Option<Seconds>,
}

impl Policies {
    pub fn run(self) -> Result<()> {
        let store = self.database.open()?;
        let parse = |name: OsString| PolicyName::parse(name.as_bytes());
        match self.action {
            Action::List => store.snapshot()?.for_each(Kind::Policy, Order::Ascending, |record| {
                Ok(say!("{}", Escaped(Name::of(record).as_bytes()))?)
            }),
            Action::Show { name } => {
                let name = parse(name)?;
                show(
                    &store
                        .snapshot()?
                        .policy(&name)?
                        .with_context(|| format!("there is no policy {name}"))?,
                )
            }
            Action::Delete { name } => delete(&store, parse(name)?),
            Action::Set { name, fields } => set(&store, parse(name)?, &fields),
        }
    }
}

fn set(store: &Store, name: PolicyName, fields: &Fields) -> Result<()> {
    let mut transaction = store.begin(Author::Local)?;
    transaction.check_author()?;
    let mut policy = match transaction.get(&Name::Policy(name.clone()))? {
        Some(Record::Policy(policy)) => policy,
        _ => {
            // kadmin takes spaces too, but the stock kdb5_util then cannot load its own dump.
            ensure!(
                name.as_bytes().iter().all(u8::is_ascii_graphic),
                "a new policy's name must be ASCII, without spaces"
            );
            Policy::new(name)
        }
    };
    policy.max_failures = fields.maxfailure.unwrap_or(policy.max_failures);
    policy.failure_interval =
        fields.failurecountinterval.map_or(policy.failure_interval, |time| time.0);
    policy.lockout_duration = fields.lockoutduration.map_or(policy.lockout_duration, |time| time.0);
    transaction.put(&Record::Policy(policy.clone()), Overwrite::NOTHING)?;
    transaction.commit()?;
    show(&policy)
}

fn delete(store: &Store, name: PolicyName) -> Result<()> {
    let mut transaction = store.begin(Author::Local)?;
    ensure!(transaction.delete(&Name::Policy(name.clone()))?, "there is no policy {name}");
    transaction.commit()?;
    let mut users = 0;
    store.snapshot()?.for_each(Kind::Principal, Order::Ascending, |record| {
        users += u64::from(matches!(record, Record::Principal(principal) if principal.policy().as_ref() == Some(&name)));
        anyhow::Ok(())
    })?;
    if users > 0 {
        report::warn(format_args!(
            "{users} principals still name this policy, and can no longer be locked out"
        ));
    }
    Ok(say!("deleted policy {name}")?)
}

fn show(policy: &Policy) -> Result<()> {
    let time = |seconds, zero: &str| {
        if seconds == 0 { format!("0 ({zero})") } else { Seconds(seconds).to_string() }
    };
    let never_locks = if policy.max_failures == 0 { " (never locks)" } else { "" };
    say!("policy                     {}", policy.name)?;
    say!("max failures               {}{never_locks}", policy.max_failures)?;
    say!(
        "failure count interval     {}",
        time(policy.failure_interval, "the count does not lapse")
    )?;
    say!("lockout duration           {}", time(policy.lockout_duration, "until unlocked"))?;
    say!("minimum password life      {}", Seconds(policy.password_min_life))?;
    say!("maximum password life      {}", time(policy.password_max_life, "no limit"))?;
    say!("minimum password length    {}", policy.password_min_length)?;
    say!("minimum character classes  {}", policy.password_min_classes)?;
    say!("password history           {}", policy.password_history)?;
    if let Some(keysalts) = &policy.allowed_keysalts {
        say!("allowed key/salts          {}", Escaped(keysalts))?;
    }
    Ok(())
}
