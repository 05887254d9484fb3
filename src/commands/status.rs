use anyhow::Result;
use kreplica_dump::Timestamp;
use kreplica_kpropd::cluster_status::{ClusterStatus, EtcdState};
use kreplica_kpropd::overview::Overview;
use kreplica_kpropd::status::{self, Resync, Verification};

use crate::database::Database;
use crate::realm_tree;
use crate::report::{Outcome, say};

/// Show the state of replication on this host, and any problems
///
/// It shows this host's role and serial, its cluster, the host that it follows, and each of its
/// replicas. Each problem comes with its cause and its fix. It exits 1 if there is a problem.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # See whether this host is healthy
  kreplica status
  # On the primary, see whether every host of the realm is
  kreplica status --all
  # Print the problems' codes, to look up in the manual's troubleshooting page
  kreplica status --json | jq .problem_codes")]
pub struct Status {
    #[command(flatten)]
    database: Database,
    /// Show the tree of all hosts below this one, and its cluster's members. It then exits 1 if any
    /// of them has a problem or is silent
    #[arg(long)]
    all: bool,
    /// Print the status as one JSON object
    #[arg(long)]
    json: bool,
}

impl Status {
    pub fn run(self) -> Result<Outcome> {
        if self.all {
            return self.run_for_all();
        }
        let status = status::Status::of_database(&self.database.name()?)?;
        if self.json {
            say!("{}", serde_json::to_string_pretty(&status)?)?;
        } else {
            show(&status)?;
        }
        Ok(Outcome::finding_if(!status.healthy))
    }

    fn run_for_all(self) -> Result<Outcome> {
        let overview = Overview::of_database(&self.database.name()?)?;
        if self.json {
            say!("{}", serde_json::to_string_pretty(&overview)?)?;
        } else {
            realm_tree::show(&overview)?;
        }
        Ok(Outcome::finding_if(!overview.healthy))
    }
}

fn show(status: &status::Status) -> Result<()> {
    let link = |connected| if connected { "connected" } else { "not connected" };
    say!("role          {}", status.role)?;
    say!("position      serial {} ({})", status.serial, Timestamp(status.serial_time))?;
    say!("principals    {}", status.principals)?;
    say!("policies      {}", status.policies)?;
    say!("full resyncs  {}", status.full_resyncs)?;
    say!("lockout mode  {}", status.lockout_mode)?;
    say!("daemon        {}", if status.daemon_running { "running" } else { "not running" })?;
    if let Some(cluster) = &status.cluster {
        show_cluster(cluster, status.daemon_running)?;
    }
    if let Some(upstream) = &status.upstream {
        let lag =
            upstream.lag_updates.map(|lag| format!(", {lag} updates behind")).unwrap_or_default();
        let state = match (upstream.waits_for_pushes, upstream.last_push) {
            (false, _) => link(upstream.connected).into(),
            (true, None) => "waiting for the first push".into(),
            (true, Some(time)) => {
                format!(
                    "waiting for pushes, last push {} s ago",
                    Timestamp::now().0.saturating_sub(time)
                )
            }
        };
        say!("upstream      {}: {state}{lag}", upstream.name)?;
        show_history(upstream.last_contact.unwrap_or(0), upstream.last_full_resync.as_ref())?;
    }
    if let Some(Verification { time, serial, differing }) = status.last_verification {
        say!("verified      {} at serial {serial}: {differing} records differed", Timestamp(time))?;
    }
    for replica in &status.replicas {
        let status::ReplicaStatus { name, serial, lag_updates, lag_seconds, .. } = replica;
        let link = link(replica.connected);
        say!(
            "replica       {name}: {link}, serial {serial}, {lag_updates} updates and {lag_seconds} s behind"
        )?;
        show_history(replica.last_contact, replica.last_full_resync.as_ref())?;
    }
    if let Some(backup) = &status.backup {
        match (backup.serial, backup.lag_updates, backup.last_snapshot) {
            (Some(serial), Some(lag), Some(snapshot)) => {
                say!("backup        {}: serial {serial}, {lag} updates behind", backup.url)?;
                say!("                last snapshot {}", Timestamp(snapshot))?;
            }
            _ => say!("backup        {}: no snapshot is known yet", backup.url)?,
        }
    }
    status.warnings.iter().try_for_each(|warning| say!("warning       {warning}"))?;
    Ok(status.problems.iter().try_for_each(|problem| say!("PROBLEM       {problem}"))?)
}

fn show_cluster(cluster: &ClusterStatus, is_daemon_running: bool) -> Result<()> {
    let writes = if cluster.writable { "work" } else { "are refused" };
    say!("cluster       {}: epoch {}, writes {writes} here", cluster.name, cluster.epoch)?;
    if !is_daemon_running {
        return Ok(());
    }
    let etcd = match cluster.etcd.state {
        EtcdState::Ok => "answers",
        EtcdState::Unreachable => "cannot be reached",
        EtcdState::Uninitialised => "has no record of the cluster yet",
        EtcdState::Outdated => "has lost the cluster's record, or has an old one",
    };
    say!("etcd          {etcd}")?;
    for member in &cluster.members {
        let is_primary = cluster.primary.as_ref() == Some(&member.name);
        let office = if is_primary { "primary, " } else { "" };
        let sync = if member.in_sync { "in sync" } else { "not in sync" };
        let serial = member.serial.map_or("no answer".into(), |serial| format!("serial {serial}"));
        say!("member        {}: {office}{sync}, {serial}", member.name)?;
    }
    Ok(())
}

fn show_history(last_contact: u32, resync: Option<&Resync>) -> Result<()> {
    say!("                last contact {}", Timestamp(last_contact))?;
    if let Some(Resync { time, reason, .. }) = resync {
        say!("                last full resync {}: {reason}", Timestamp(*time))?;
    }
    Ok(())
}
