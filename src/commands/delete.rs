use std::collections::BTreeSet;
use std::ffi::OsString;

use anyhow::{Result, ensure};
use kreplica_iprop::Name;
use kreplica_store::Author;

use crate::database::{self, Database};
use crate::report::say;

/// Delete the named principals. If one does not exist, nothing is deleted
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # Delete two principals, on the primary
  kreplica delete alice bob@EXAMPLE.COM")]
pub struct Delete {
    #[command(flatten)]
    database: Database,
    /// The principals to delete. The realm may be left out
    #[arg(value_name = "NAME", required = true)]
    names: Vec<OsString>,
}

impl Delete {
    pub fn run(self) -> Result<()> {
        let store = self.database.open()?;
        let snapshot = store.snapshot()?;
        let names = self
            .names
            .iter()
            .map(|text| database::principal_name(&snapshot, text).map(Name::Principal));
        let names = names.collect::<Result<BTreeSet<_>>>()?;
        drop(snapshot);
        let mut transaction = store.begin(Author::Local)?;
        for name in &names {
            ensure!(
                !name.as_bytes().starts_with(b"K/M@"),
                "{name} is the master key principal; nothing was deleted"
            );
            ensure!(transaction.delete(name)?, "there is no principal {name}; nothing was deleted");
        }
        transaction.commit()?;
        Ok(names.iter().try_for_each(|name| say!("deleted {name}"))?)
    }
}
