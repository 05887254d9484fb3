//! Brings a member's store back onto the primary's log, when the log cannot go on from it.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use kreplica_cluster::Epoch;
use kreplica_dump::{Position, Serial};
use kreplica_store::{Snapshot, Store};

use super::board::Board;
use crate::failover::divergence::Relation;
use crate::failover::{self, Saved};
use crate::health::Health;
use crate::ledger::{Ledger, ResyncCause};
use crate::native::{self, Asker, Client};
use crate::soundness::Soundness;
use crate::tasks::Tasks;

const ETCD_PATIENCE: Duration = Duration::from_secs(3);
const LOOK_EVERY: Duration = Duration::from_millis(20);

pub(super) struct Reconciler<'a> {
    pub store: &'a Store,
    pub board: &'a Board,
    pub soundness: &'a Soundness,
    pub ledger: &'a Ledger,
    pub health: &'a Health,
    pub tasks: &'a Tasks,
    pub client: Client,
    pub epoch: Epoch,
}

impl Reconciler<'_> {
    /// Takes back the changes that the primary lacks, or if that will not do, takes a full resync.
    pub fn run(&mut self, cause: &ResyncCause) -> Result<()> {
        let snapshot = self.store.snapshot()?;
        let head = snapshot.state().history.head;
        let mut asker = Asker { client: &mut self.client, tasks: self.tasks };
        // A damaged store is set aside whole, with any changes that only it has.
        let has_nothing_to_save = self.soundness.is_damaged() || !snapshot.state().has_data();
        if has_nothing_to_save || asker.relation(&snapshot, head.serial)? != Relation::Apart {
            drop(snapshot);
            return self.resync(cause, None);
        }
        let fork = asker.last_shared(&snapshot)?;
        let saved =
            self.save(&snapshot, fork).context("cannot save the changes that the primary lacks")?;
        drop(snapshot);
        if let Some(fork) = fork
            && self.store.rewind(fork, self.epoch)?
        {
            tracing::warn!("went back from {head} to {fork}, which the primary has; {saved}");
            return Ok(());
        }
        tracing::warn!("this member has changes that the primary lacks; {saved}");
        self.resync(cause, Some(saved))
    }

    /// The changes that a failover undoes were never acknowledged, and are only a warning. Those that
    /// were made outside the cluster, or that `force-primary` has overridden, are a problem.
    fn save(&self, snapshot: &Snapshot, fork: Option<Position>) -> Result<Saved> {
        let serial = fork.map_or(Serial(0), |fork| fork.serial);
        let confirmed = self.board.read(|state| state.confirmed);
        self.board.change(|state| state.confirmed = state.confirmed.min(serial));
        let in_step_in = Epoch(self.ledger.read(|host| host.last_epoch_in_step));
        let forced = self.last_forced().max(Epoch(1));
        if fork.is_some() && in_step_in >= forced && confirmed <= serial {
            failover::save_unconfirmed(self.store, snapshot, fork)
        } else {
            failover::save_diverged(self.store, snapshot, fork)
        }
    }

    /// A member can find its primary before it has read etcd. If etcd does not say, this epoch may
    /// have been forced.
    fn last_forced(&self) -> Epoch {
        let start = Instant::now();
        loop {
            let forced = self.board.read(|state| {
                let record = state.reading.record.as_ref()?;
                (record.epoch >= self.epoch).then_some(state.reading.forced)
            });
            if forced.is_some() || start.elapsed() > ETCD_PATIENCE || self.tasks.is_stopping() {
                return forced.unwrap_or(self.epoch);
            }
            self.tasks.pause(LOOK_EVERY);
        }
    }

    fn resync(&mut self, cause: &ResyncCause, saved: Option<Saved>) -> Result<()> {
        tracing::info!("starting a full resync: {cause}");
        self.health.resync_started();
        self.board.change(|state| state.confirmed = Serial(0));
        let mut caller = native::Caller { client: &mut self.client, tasks: self.tasks };
        let resynced = caller.resync(native::Call::Extended, self.store, self.soundness, || {})?;
        let (format, report) =
            resynced.context("the primary offers no resync with whole policies")?;
        ensure!(self.store.state()?.has_data(), "the full resync brought no data");
        if let Some(saved) = saved.filter(|_| report.changed_nothing()) {
            saved.discard();
        }
        self.ledger.note_resync(cause, format, &report);
        Ok(())
    }
}
