use anyhow::{Result, ensure};
use kreplica_kpropd::verify::{self, Repair};
use kreplica_store::Role;

use crate::database::Database;
use crate::report::{Outcome, say};

/// Compare this replica's data with that of the host that it follows
///
/// It names each record that differs, and exits 1 if any does. The replica's daemon must be running.
/// Logins and changes go on meanwhile.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # Compare, on a replica
  kreplica verify
  # Compare, and mend what differs
  kreplica verify --repair")]
pub struct Verify {
    #[command(flatten)]
    database: Database,
    /// Replace the records that differ with those of the host that this replica follows. This KDC's
    /// failure counts are kept
    #[arg(long)]
    repair: bool,
}

impl Verify {
    pub fn run(self) -> Result<Outcome> {
        let repair = if self.repair { Repair::Yes } else { Repair::No };
        let store = self.database.open()?;
        // Checked first, because the next error advises starting a daemon, which would make this
        // store a primary.
        ensure!(
            matches!(store.state()?.role, Role::Replica { .. }),
            "this store follows no upstream; run verify on a replica"
        );
        let database_name = store.database_name().to_owned();
        drop(store);
        let report = verify::request(&database_name, repair)?;
        report.differences.iter().try_for_each(|difference| say!("{difference}"))?;
        let differing = report.differing;
        let serial = report.serial;
        match (differing, report.is_equal) {
            (0, _) => say!("equal to the upstream at serial {serial}"),
            (_, true) => {
                say!("mended {differing} records; equal to the upstream at serial {serial}")
            }
            (_, false) => {
                say!("{differing} records differ at serial {serial}; --repair mends them")
            }
        }?;
        Ok(Outcome::finding_if(!report.is_equal))
    }
}
