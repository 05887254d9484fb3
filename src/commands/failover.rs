use anyhow::Result;
use kreplica_kpropd::failover;

use crate::database::Database;
use crate::report::{self, say};

/// Make this replica the primary
///
/// Stop kadmind on the old primary first. A running daemon becomes the primary's with no restart.
/// Afterwards, take `follow` out of this host's settings, start kadmind here, and point the other
/// replicas at this host.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # On the replica with the highest serial
  kreplica promote")]
pub struct Promote {
    #[command(flatten)]
    database: Database,
}

/// Make this primary a replica, after another host was promoted
///
/// The store becomes read-only. Changes that the new primary may lack are saved in a dump beside the
/// store. A running daemon needs no restart: add `follow` to its settings file, and send it SIGHUP.
/// If the settings that it last read have `follow`, it follows that host at once.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # On the old primary
  kreplica demote")]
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
