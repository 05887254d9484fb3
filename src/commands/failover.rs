use anyhow::Result;
use kreplica_kpropd::failover;

use crate::database::Database;
use crate::report::{self, say};

/// Make this replica the primary
#[derive(clap::Args)]
pub struct Promote {
    #[command(flatten)]
    database: Database,
}

/// Make this primary read-only and ready to follow, and save its own changes to a dump
#[derive(clap::Args)]
pub struct Demote {
    #[command(flatten)]
    database: Database,
}

impl Promote {
    pub fn run(self) -> Result<()> {
        let store = self.database.open()?;
        let had_short_policies = store.state()?.has_short_policies;
        failover::promote(&store)?;
        if had_short_policies {
            report::warn(
                "its policies came without their lockout fields, so they lock nobody; set those again \
                 with `kreplica policy set`. Other hosts may still have the old fields, so then run \
                 `kreplica verify --repair` on each replica",
            );
        }
        let serial = store.state()?.history.head.serial;
        Ok(say!(
            "this store is the primary, at serial {serial}; take `follow` out of its daemon's settings, and point the replicas here"
        )?)
    }
}

impl Demote {
    pub fn run(self) -> Result<()> {
        match failover::demote(&self.database.open()?)? {
            Some(saved) => say!("{saved}"),
            None => say!("the new primary has every change that was made here"),
        }?;
        Ok(say!(
            "this store is now read-only; if its daemon's settings have no `follow`, add it and send \
             SIGHUP, or run `kreplica serve` with --follow"
        )?)
    }
}
