use anyhow::{Result, ensure};
use kreplica_kpropd::verify::{self, Repair};
use kreplica_store::Role;

use crate::database::Database;
use crate::report::{Outcome, say};

/// Prove that this replica's data equals its upstream's; exit 1 if it differs
///
/// The running daemon does the work, while writes go on.
#[derive(clap::Args)]
pub struct Verify {
    #[command(flatten)]
    database: Database,
    /// Replace what differs with the upstream's records, keeping local state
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
