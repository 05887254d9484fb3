use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;

use anyhow::{Context, Result, ensure};
use kreplica_backup::{Catalogue, History, Unrestorable};
use kreplica_iprop::When;
use kreplica_store::Store;

use super::restore;
use crate::backup_source::{Keys, Place};
use crate::report::{self, Outcome, say};

/// List or check the backups that `kreplica serve --backup` has written
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # See which moments can be restored
  kreplica backup list /var/backups/kreplica")]
pub struct Backup {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    List(List),
    Check(Check),
}

/// Show each host's backup in a place, and the moments that it holds
///
/// It reads only the names and sizes of the objects, and needs no key. It exits 1 if they show that
/// an object is missing or cut.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # See which moments can be restored
  kreplica backup list /var/backups/kreplica")]
struct List {
    #[command(flatten)]
    place: Place,
}

/// Read every object of a backup, and restore it into a temporary folder
///
/// It reports the position, the counts and the version of the master key that the records need.
/// It exits 1 if an object is missing or damaged. The temporary folder is in TMPDIR, and is removed.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # Prove that the backup restores
  kreplica backup check --identity backup.key /var/backups/kreplica")]
struct Check {
    #[command(flatten)]
    keys: Keys,
    #[command(flatten)]
    place: Place,
}

impl Backup {
    pub fn run(self) -> Result<Outcome> {
        match self.action {
            Action::List(list) => list.run(),
            Action::Check(check) => check.run(),
        }
    }
}

impl List {
    fn run(self) -> Result<Outcome> {
        let mut has_faults = false;
        for host in Catalogue::read(&self.place.open()?)?.hosts {
            say!("host       {}", host.url)?;
            for history in &host.histories {
                show(history)?;
                for fault in history.faults() {
                    say!("  PROBLEM  {fault}")?;
                    has_faults = true;
                }
            }
        }
        Ok(Outcome::finding_if(has_faults))
    }
}

impl Check {
    fn run(self) -> Result<Outcome> {
        let identities = self.keys.read()?;
        let location = self.place.open()?;
        let mut has_faults = false;
        let mut unchecked = Vec::new();
        for host in &Catalogue::read(&location)?.hosts {
            let folder = tempfile::Builder::new()
                .prefix("kreplica-check")
                .permissions(Permissions::from_mode(0o700))
                .tempdir()
                .context("cannot make a temporary folder; set TMPDIR")?;
            let scratch = folder.path();
            say!("host       {}", host.url)?;
            let backup = kreplica_backup::Backup {
                location: &location,
                host,
                identities: &identities,
                scratch,
            };
            match check(&backup) {
                Ok(is_sound) => has_faults |= !is_sound,
                Err(error) => {
                    report::warn(format_args!("{error:#}"));
                    unchecked.push(host.url.clone());
                }
            }
        }
        ensure!(unchecked.is_empty(), "cannot check {}", unchecked.join(" and "));
        Ok(Outcome::finding_if(has_faults))
    }
}

/// Gives whether the backup is sound.
fn check(backup: &kreplica_backup::Backup<'_>) -> Result<bool> {
    let name = backup.scratch.join("principal");
    let mut faults = Vec::new();
    match restore::into_new_store(backup, None, &name) {
        Ok(summary) => {
            say!("restored   {summary}")?;
            say!("           {}", summary.master_keys())?;
            let missing = kreplica_kpropd::missing_realm_keys(&Store::open(&name)?.snapshot()?)?;
            faults.extend(missing.iter().map(|name| format!("the last commit has no {name}")));
        }
        Err(error) => faults.push(error.downcast::<Unrestorable>()?.way_forward),
    }
    let of_objects = backup.faults()?;
    faults.retain(|fault| !of_objects.contains(fault));
    faults.splice(..0, of_objects);
    let histories = &backup.host.histories;
    let objects: usize = histories.iter().map(History::object_count).sum();
    say!("read       {objects} objects in {} histories", histories.len())?;
    faults.iter().try_for_each(|fault| say!("PROBLEM    {fault}"))?;
    Ok(faults.is_empty())
}

fn show(history: &History) -> Result<()> {
    say!("history    {}", history.url)?;
    say!("  from     {}, first seen {}", history.first(), When::Time(history.first_seen()))?;
    say!("  to       {}, unchanged until {}", history.last(), When::Time(history.seen_until()))?;
    Ok(say!(
        "  holds    {} snapshots in {} objects, {} bytes",
        history.snapshot_count(),
        history.object_count(),
        history.bytes()
    )?)
}
