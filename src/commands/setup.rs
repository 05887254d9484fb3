//! `init`, `invite` and `join`.

use std::io::{self, BufRead, IsTerminal, Read};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use kreplica_setup::{self as setup, Control, Host, Options, Plan, Stash, StockRole};

use super::serve::Serve;
use crate::database::Database;
use crate::report::{self, Outcome, say};

/// A token is far shorter.
const MAX_TOKEN_BYTES: u64 = 16 << 10;

/// Move this host's stock KDC to kreplica, or back
///
/// It shows its plan and asks. It then stops MIT's services, copies the database into the store,
/// proves that the two are equal, edits kdc.conf, and starts everything. A primary also gets a CA and
/// the daemon's settings. A replica of a stock primary gets kreplica's kpropd in the place of MIT's.
/// If a step fails, the host is put back as it was.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # See what would be done
  kreplica init --dry-run
  # Move this KDC to kreplica
  kreplica init
  # Go back, with every change made since
  kreplica init --undo")]
pub struct Init {
    #[command(flatten)]
    files: Files,
    /// The name that replicas reach this primary by, which goes in its certificate [default: this
    /// host's full name]
    #[arg(long, conflicts_with = "undo")]
    name: Option<String>,
    /// The address and port where this primary listens for replicas [default: 0.0.0.0:7540]
    #[arg(long, value_name = "ADDR", conflicts_with = "undo")]
    listen: Option<String>,
    /// What this host is [default: worked out from kpropd.acl, admin_server and the services]
    #[arg(long = "as", value_name = "ROLE", conflicts_with = "undo")]
    role: Option<Role>,
    /// Go back to the database module that this host had, with every change made since
    #[arg(long)]
    undo: bool,
    #[command(flatten)]
    manner: Manner,
}

/// Let a new host join as a replica, and print its token
///
/// Run it on the host where `kreplica init` was run. The token is good once, for one name and for one
/// hour. Whoever has it can read the whole database, so pass it on as you would a password. The name
/// is added to the daemon's allow list, with no restart.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # Invite a host, and send it the stash file when it joins
  kreplica invite --with-stash kdc2.example.com")]
pub struct Invite {
    #[command(flatten)]
    files: Files,
    /// Also send the new host the stash file, which holds the master key that its KDC needs
    #[arg(long)]
    with_stash: bool,
    /// The new host's name, which goes in its certificate
    name: String,
}

/// Make this host a replica, with a token from `kreplica invite`
///
/// It shows its plan and asks. It then makes a key, gets a certificate, fetches the database, edits
/// kdc.conf, starts the daemon and the KDC, and waits until the KDC answers. It exits 1 if the KDC
/// still needs the stash file, and says how to bring it. If a step fails, the host is put back as it
/// was, and the same token can be tried again.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # Join, and paste the token when asked
  kreplica join -
  # Join from a script
  kreplica join --yes kreplica1_...")]
pub struct Join {
    #[command(flatten)]
    files: Files,
    #[command(flatten)]
    manner: Manner,
    /// What `kreplica invite` printed, or - to read it from standard input, where other users of
    /// this host cannot see it
    token: String,
}

#[derive(clap::Args)]
struct Files {
    #[command(flatten)]
    database: Database,
    /// The daemon's settings file. Certificates go in the folder `tls` beside it
    #[arg(long, value_name = "FILE", default_value = "/etc/kreplica/serve.conf")]
    config: PathBuf,
}

#[derive(clap::Args)]
struct Manner {
    /// Stop and start nothing. Stop kadmind and kpropd first, and start everything afterwards
    #[arg(long)]
    no_services: bool,
    /// Show the plan, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Do not ask before carrying the plan out
    #[arg(long)]
    yes: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Role {
    Primary,
    Replica,
}

impl Init {
    pub fn run(self) -> Result<Outcome> {
        let host = Host::survey(self.files.options(self.manner.control()))?;
        if self.undo {
            return self.manner.carry_out(setup::undo(&host)?);
        }
        let role = self.role.map(|role| match role {
            Role::Primary => StockRole::Primary,
            Role::Replica => StockRole::Replica,
        });
        let init = setup::Init { name: self.name, listen: self.listen, role };
        self.manner.set_up(&host, || init.plan(&host))
    }
}

impl Invite {
    pub fn run(self) -> Result<()> {
        let stash = if self.with_stash { Stash::Sent } else { Stash::ByHand };
        let invite = setup::Invite { name: self.name, stash };
        let invited = invite.run(&self.files.options(Control::None))?;
        if !invited.is_daemon_running {
            report::warn("the daemon is not running here; start it before the host joins");
        }
        let setup::Invited { token, .. } = invited;
        report::note(format_args!(
            "within an hour, run `kreplica join TOKEN` on {}, which must be able to reach {}",
            token.name, token.address
        ));
        if !token.has_stash {
            report::note("its KDC will also need the stash file, which --with-stash would send");
        }
        Ok(say!("{}", token.reveal())?)
    }
}

impl Join {
    pub fn run(self) -> Result<Outcome> {
        let text = if self.token == "-" { read_token()? } else { self.token };
        let join = setup::Join(text.parse()?);
        let host = join.survey(self.files.options(self.manner.control()))?;
        self.manner.set_up(&host, || join.plan(&host))
    }
}

impl Files {
    fn options(self, control: Control) -> Options {
        Options {
            settings: self.config,
            read_settings: Serve::read_file,
            realm: self.database.realm,
            database: self.database.name,
            control,
        }
    }
}

impl Manner {
    fn control(&self) -> Control {
        if self.no_services { Control::None } else { Control::Systemd }
    }

    /// The plan can be made only once the host is as it was before any run that was cut off.
    fn set_up<'a>(&self, host: &Host, plan: impl FnOnce() -> Result<Plan<'a>>) -> Result<Outcome> {
        if let Some(putting_back) = setup::interrupted_run(host)? {
            let outcome = self.carry_out(putting_back)?;
            if self.dry_run {
                return Ok(outcome);
            }
        }
        self.carry_out(plan()?)
    }

    fn carry_out(&self, plan: Plan<'_>) -> Result<Outcome> {
        let count = plan.steps().len();
        if count == 0 {
            say!("{} There is nothing to do.", plan.aim)?;
            return Ok(Outcome::Success);
        }
        let mut shown = format!("{} The plan:", plan.aim);
        for (number, words) in (1..).zip(plan.steps()) {
            shown += &format!("\n  {number}. {}", words.replace('\n', "\n       "));
        }
        say!("{shown}").context("nothing was changed")?;
        if self.dry_run {
            say!("nothing was changed")?;
            return Ok(Outcome::Success);
        }
        if !self.yes {
            ensure!(io::stdin().is_terminal(), "nothing was changed; to do this, add --yes");
            ensure!(report::agrees("Do this?")?, "nothing was changed");
        }
        // A reader that has gone away must not stop the work half way.
        let ending = plan.carry_out(|index| drop(say!("step {} of {count}", index + 1)))?;
        ending.advice.iter().try_for_each(|line| say!("{line}"))?;
        Ok(Outcome::finding_if(ending.is_kdc_waiting))
    }
}

/// One line from a terminal, which is then free for the question. Otherwise all the input.
fn read_token() -> Result<String> {
    let mut input = io::stdin().lock().take(MAX_TOKEN_BYTES);
    let mut text = String::new();
    let read = if io::stdin().is_terminal() {
        report::note("Paste the token:");
        input.read_line(&mut text)
    } else {
        input.read_to_string(&mut text)
    };
    read.map(|_| text).context("cannot read the token")
}
