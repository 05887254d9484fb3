use std::io::{self, IsTerminal};

use anyhow::{Result, ensure};
use kreplica_kpropd::cluster::commands::{self, Command};
use kreplica_kpropd::cluster_status::{ClusterStatus, EtcdState, MemberStatus};
use kreplica_store::Role;

use crate::database::Database;
use crate::report::{self, Outcome, say};

/// Start, inspect or repair a cluster, whose members elect their primary through etcd
///
/// Each member runs `kreplica serve --cluster`. These commands ask this host's daemon.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # Start the cluster, on the host that has the realm
  kreplica cluster init
  # See the members
  kreplica cluster status")]
pub struct Cluster {
    #[command(flatten)]
    database: Database,
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Start the cluster, with this host as its first primary
    ///
    /// Run it once, on the host that has the realm, when that host's daemon is running.
    #[command(after_help = "Examples:
  # On the host that was the primary
  kreplica cluster init")]
    Init,
    /// Show the members, the in-sync set and the state of etcd
    ///
    /// It exits 1 if a write would fail here, a member is out of sync, or etcd cannot elect a primary.
    #[command(after_help = "Examples:
  # On any member
  kreplica cluster status")]
    Status {
        /// Print the status as one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Make another in-sync member the primary, with no write lost or failed
    #[command(after_help = "Examples:
  # On any member, before work on the present primary
  kreplica cluster switch kdc2.example.com")]
    Switch {
        /// The member that takes over, by the name in its certificate
        name: String,
    },
    /// Make this member the primary, even if it is not in sync
    ///
    /// Use it when the in-sync members, or etcd's data, are lost for good. Confirmed changes that this
    /// member lacks are lost. It needs etcd; without etcd, use `kreplica cluster leave`.
    #[command(after_help = "Examples:
  # On the member with the highest epoch and serial
  kreplica cluster force-primary")]
    ForcePrimary,
    /// Take this host out of the cluster. It needs neither etcd nor a daemon
    ///
    /// A primary hands its office to another member if it can, and otherwise stays writable by itself.
    /// Any other member becomes read-only, until it follows a host or is promoted.
    #[command(after_help = "Examples:
  # On the member that leaves
  kreplica cluster leave")]
    Leave,
}

impl Cluster {
    pub fn run(self) -> Result<Outcome> {
        let request = |command| commands::request(&self.database.name()?, command);
        match self.action {
            Action::Init => show(&request(Command::Init)?)?,
            Action::Switch { ref name } => show(&request(Command::Switch(name.clone()))?)?,
            Action::ForcePrimary => {
                warn_of_loss(&request(Command::Status)?)?;
                show(&request(Command::ForcePrimary)?)?;
            }
            Action::Leave => self.leave()?,
            Action::Status { json } => {
                let status = request(Command::Status)?;
                if json {
                    say!("{}", serde_json::to_string_pretty(&status)?)?;
                } else {
                    show(&status)?;
                }
                let is_whole = status.members.iter().all(|it| it.in_sync && it.reachable);
                let is_well = status.writable && is_whole && status.etcd.state == EtcdState::Ok;
                return Ok(Outcome::finding_if(!is_well));
            }
        }
        Ok(Outcome::Success)
    }

    fn leave(&self) -> Result<()> {
        let store = self.database.open()?;
        let (role, cluster) = commands::leave(&store)?;
        if let Some(cluster) = cluster
            && cluster.members.len() <= cluster.min_copies
        {
            report::warn(format_args!(
                "the other members take no writes until their min-copies is below {}",
                cluster.members.len()
            ));
        }
        let serial = store.state()?.history.head.serial;
        say!(
            "this store has left the cluster, at serial {serial}; take the cluster's settings out of its daemon's"
        )?;
        if role == Role::Primary {
            say!(
                "it is an ordinary primary, and its changes are no longer confirmed by another host. Run \
                 `kreplica cluster leave` on every other member too: if one of them is or becomes the \
                 primary, the changes on one side will be lost"
            )?;
        } else {
            say!(
                "it is read-only. Set `follow` to make it a replica, or if the cluster is gone, run \
                 `kreplica promote`; any change after serial {serial} that only the other members have is \
                 then lost"
            )?;
        }
        Ok(())
    }
}

fn show(status: &ClusterStatus) -> io::Result<()> {
    say!("cluster   {}", status.name)?;
    say!("epoch     {}", status.epoch)?;
    say!("primary   {}", status.primary.as_deref().unwrap_or("none"))?;
    say!("in sync   {} (min-copies is {})", status.in_sync.join(", "), status.min_copies)?;
    let endpoint = status.etcd.endpoint.as_deref().unwrap_or_default();
    match status.etcd.state {
        EtcdState::Ok => say!("etcd      answers at {endpoint}"),
        EtcdState::Uninitialised => {
            say!("etcd      answers at {endpoint}, and has no record of the cluster yet")
        }
        EtcdState::Outdated => say!(
            "etcd      answers at {endpoint}, but has lost the cluster's record or has an old one"
        ),
        EtcdState::Unreachable => {
            say!("etcd      cannot be used: {}", status.etcd.error.as_deref().unwrap_or_default())
        }
    }?;
    match &status.obstacle {
        None => say!("writes    work at this member"),
        Some(obstacle) => say!("writes    fail at this member: {obstacle}"),
    }?;
    status.members.iter().try_for_each(|member| say!("member    {}", describe(member)))
}

fn describe(member: &MemberStatus) -> String {
    let address = member.address.as_ref().map(|it| format!(" at {it}")).unwrap_or_default();
    let sync = if member.in_sync { "in sync" } else { "not in sync" };
    let standing = match (member.epoch, member.serial, &member.error) {
        (Some(epoch), Some(serial), _) => format!("epoch {epoch}, serial {serial}"),
        (.., error) => format!("no answer: {}", error.as_deref().unwrap_or_default()),
    };
    format!("{}{address}: {sync}, {standing}", member.name)
}

/// Says what `force-primary` may lose, and on a terminal asks whether to go on.
fn warn_of_loss(status: &ClusterStatus) -> Result<()> {
    ensure!(
        status.etcd.state != EtcdState::Unreachable,
        "etcd cannot be reached: {}; to go on without etcd, run `kreplica cluster leave`",
        status.etcd.error.as_deref().unwrap_or_default()
    );
    let (own, others): (Vec<_>, Vec<_>) =
        status.members.iter().partition(|it| it.name == status.member);
    let Some(own) = own.first() else { return Ok(()) };
    let serial = own.serial.unwrap_or_default();
    let has_all = own.in_sync && status.etcd.state == EtcdState::Ok;
    let mut risks = Vec::new();
    for other in others {
        let name = &other.name;
        if status.primary.as_ref() == Some(name) && status.writable {
            risks.push(format!(
                "{name} is a working primary, and what it confirms meanwhile may be lost; \
                 `kreplica cluster switch` loses nothing"
            ));
        } else if (other.epoch, other.serial) > (own.epoch, own.serial) {
            risks.push(format!(
                "{}; what it has beyond this member is undone, and saved in a file there",
                describe(other)
            ));
        } else if !other.reachable && !has_all {
            risks.push(format!("{name} does not answer, and may have confirmed changes after serial {serial}, which will be lost"));
        }
    }
    if risks.is_empty() {
        say!("no confirmed change is lost: this member has them all, up to serial {serial}")?;
    }
    risks.iter().for_each(report::warn);
    report::warn(
        "until another member is in sync, changes are kept on this host alone, and are lost with it",
    );
    let is_agreed = risks.is_empty()
        || !io::stdin().is_terminal()
        || report::agrees("Make this member the primary?")?;
    ensure!(is_agreed, "nothing was changed");
    Ok(())
}
