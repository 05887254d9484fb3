use anyhow::Result;
use kreplica_store::Role;

use crate::database::Database;
use crate::report::say;

/// Make this replica the primary
#[derive(clap::Args)]
pub struct Promote {
    #[command(flatten)]
    database: Database,
}

/// Let this primary follow another
#[derive(clap::Args)]
pub struct Demote {
    #[command(flatten)]
    database: Database,
}

impl Promote {
    pub fn run(self) -> Result<()> {
        self.database.open()?.change_role(|_| Ok(Role::Primary))?;
        Ok(say!("this store is now the primary; run `kreplica serve` without --follow")?)
    }
}

impl Demote {
    pub fn run(self) -> Result<()> {
        let store = self.database.open()?;
        if store.state()?.role == Role::Primary {
            store.change_role(|_| Ok(Role::Standalone))?;
        }
        Ok(say!("this store can now follow a primary; run `kreplica serve` with --follow")?)
    }
}
