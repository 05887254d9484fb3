use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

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
/// store. Put `follow` in the daemon's settings file first: a running daemon then reads the file,
/// and follows that host with no restart.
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
        let before = store.state()?;
        explaining_a_wait(|| failover::promote(&store))?;
        if before.has_short_policies {
            report::warn(
                "its policies came without their lockout fields, so they lock nobody; set those again \
                 with `kreplica policy set`. Other hosts may still have the old fields, so then run \
                 `kreplica verify --repair` on each replica",
            );
        }
        let serial = store.state()?.history.head.serial;
        let step = match before.mit_position {
            Some(_) => "replace its `kreplica kpropd` with `kreplica serve` before the next boot",
            None => "take `follow` out of its daemon's settings",
        };
        Ok(say!(
            "this store is the primary, at serial {serial}; {step}, enable kadmind, and point the replicas here"
        )?)
    }
}

/// The old primary has often died in the middle of a transfer, which holds the store's write lock.
fn explaining_a_wait<T>(work: impl FnOnce() -> T) -> T {
    let (working, ended) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            if ended.recv_timeout(Duration::from_secs(2)) == Err(RecvTimeoutError::Timeout) {
                report::warn(
                    "waiting for a load or a full resync to end; a transfer from a host that has \
                     died is given up within a minute",
                );
            }
        });
        let _working = working;
        work()
    })
}

impl Demote {
    pub fn run(self) -> Result<()> {
        match failover::demote(&self.database.open()?)? {
            Some(saved) => say!("{saved}"),
            None => say!("the new primary has every change that was made here"),
        }?;
        Ok(say!(
            "this store is now read-only, so stop kadmind here and disable it; if the daemon's settings \
             have no `follow`, add it and send SIGHUP, or run `kreplica serve` with --follow"
        )?)
    }
}
