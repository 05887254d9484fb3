//! Reads etcd, and makes the swaps that the state machine asks for. It decides only *when* to try.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use kreplica_cluster::{Epoch, Event, Role};
use kreplica_store::Store;
use parking_lot::Mutex;

use super::board::{Board, State, Swap};
use super::directory::{Directory, KeyChange, MemberId, Reading};
use crate::config::ClusterSettings;
use crate::etcd::LeaseId;
use crate::ledger::Ledger;
use crate::soundness::Soundness;

/// How often etcd is read while writes work, just after they stop, and while they stay stopped.
const READ_EVERY: Duration = Duration::from_millis(500);
const READ_EVERY_AT_FIRST: Duration = Duration::from_millis(20);
const READ_EVERY_WHILE_CLOSED: Duration = Duration::from_millis(100);
const AT_FIRST: Duration = Duration::from_secs(1);
/// How long a primary that still works has to take its key again, after its lease has ended early.
const TIME_TO_RETAKE: Duration = Duration::from_millis(1500);
/// How long a successor has to take the office that it was offered.
const TIME_TO_ACCEPT: Duration = Duration::from_secs(2);
/// How long a daemon that has just started waits for the others, one of which may be ahead of it.
const TIME_TO_MEET: Duration = Duration::from_secs(2);

/// If etcd has lost its record, a member that is away may have served epochs that nobody here knows of.
/// A forced epoch leaps over so many, because that member would never follow a lower one.
const UNSEEN_EPOCHS: u64 = 1000;

/// Clones share it.
#[derive(Clone)]
pub(super) struct Elector {
    pub settings: Arc<ClusterSettings>,
    pub directory: Directory,
    pub board: Board,
    pub store: Store,
    pub soundness: Soundness,
    pub ledger: Ledger,
    pub started: Instant,
    pub lease: Arc<Mutex<Option<LeaseId>>>,
    /// Held from a reading until what follows from it is done.
    pub turn: Arc<tokio::sync::Mutex<Timers>>,
}

#[derive(Default)]
pub(super) struct Timers {
    key_free_since: Option<Instant>,
    offered_at: Option<Instant>,
}

/// Whether a pass wrote to etcd, so that it must be read again at once.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pass {
    Wrote,
    Idle,
}

impl Elector {
    pub async fn run(self) {
        let mut news = self.board.news.subscribe();
        let mut last = Pass::Idle;
        loop {
            news.mark_unchanged();
            let pass = self.pass().await.unwrap_or_else(|error| {
                self.failed(&error);
                Pass::Idle
            });
            self.board.change(|state| state.has_asked_etcd = true);
            // A write that keeps failing its condition must not become a tight loop.
            if std::mem::replace(&mut last, pass) == Pass::Idle && pass == Pass::Wrote {
                continue;
            }
            let pause = match self.board.read(|state| state.closed_since.map(|it| it.elapsed())) {
                _ if pass == Pass::Wrote => READ_EVERY_AT_FIRST,
                None => READ_EVERY,
                Some(time) if time < AT_FIRST => READ_EVERY_AT_FIRST,
                Some(_) => READ_EVERY_WHILE_CLOSED,
            };
            let _ = tokio::time::timeout(pause, news.changed()).await;
        }
    }

    /// Keeps one lease alive for as long as the daemon runs. It matters only while it has the key.
    pub async fn keep_lease(self) {
        let etcd = &self.directory.etcd;
        loop {
            let held = *self.lease.lock();
            let renewed = match held {
                Some(lease) => {
                    etcd.keep_alive(lease).await.map(|is_alive| is_alive.then_some(lease))
                }
                None => etcd.grant(self.settings.lease).await.map(Some),
            };
            let pause = match renewed {
                Ok(lease) => {
                    *self.lease.lock() = lease;
                    if lease != held {
                        self.board.news.send_replace(());
                    }
                    lease.map_or(Duration::ZERO, |_| self.settings.lease / 4)
                }
                // Reading etcd fails too, and reports why.
                Err(_) => READ_EVERY_WHILE_CLOSED,
            };
            tokio::time::sleep(pause).await;
        }
    }

    /// Makes this member the primary and the whole in-sync set. `check` is first shown what etcd has.
    pub async fn force(&self, check: impl FnOnce(&Reading) -> Result<()>) -> Result<Epoch> {
        let _turn = self.turn.lock().await;
        let mut reading = self
            .read()
            .await
            .context("etcd cannot be reached; to go on without it, run `kreplica cluster leave`")?;
        check(&reading)?;
        let above = self.board.read(|state| {
            let newest = state.newest_epoch();
            let is_recorded = reading.record.as_ref().is_some_and(|record| record.epoch >= newest);
            let is_known =
                is_recorded || newest == Epoch(0) || state.peers.values().all(Result::is_ok);
            if is_known { newest } else { Epoch(newest.0.saturating_add(UNSEEN_EPOCHS)) }
        });
        let Swap { new, .. } =
            self.board.tell(Event::Force { above }).context("no swap was made")?;
        let lease = self.directory.etcd.grant(self.settings.lease).await?;
        *self.lease.lock() = Some(lease);
        reading.forced = new.epoch;
        self.directory.write(&reading, Some(&new), KeyChange::Take(&new.primary, lease)).await?;
        let record = self.read().await?.record;
        let is_won = record.is_some_and(|it| (it.epoch, it.primary) == (new.epoch, new.primary));
        ensure!(
            is_won,
            "another member changed the cluster at the same moment; look at `kreplica cluster status`"
        );
        Ok(new.epoch)
    }

    /// Leaves office, and offers it to `successor`, or to any member of the set.
    pub async fn resign(&self, successor: Option<&MemberId>) -> Result<()> {
        let mut timers = self.turn.lock().await;
        let reading = self.read().await.context("etcd cannot be reached")?;
        ensure!(
            self.has_own_record(&reading),
            "etcd does not have this primary's record of the cluster"
        );
        let change = match successor {
            Some(successor) => {
                KeyChange::Take(successor, self.lease().context("etcd has given no lease")?)
            }
            None => KeyChange::Release,
        };
        self.directory.write(&reading, None, change).await?;
        timers.offered_at = Some(Instant::now());
        self.board.tell(Event::Resign);
        Ok(())
    }

    /// Whether this member's store is fit to lead.
    pub fn can_lead(&self) -> bool {
        !self.soundness.is_damaged() && self.store.state().is_ok_and(|state| state.has_data())
    }

    async fn pass(&self) -> Result<Pass> {
        let mut timers = self.turn.lock().await;
        let reading = self.read().await?;
        match reading.key {
            Some(_) => timers.key_free_since = None,
            None => drop(timers.key_free_since.get_or_insert_with(Instant::now)),
        }
        let me = self.board.me();
        if reading.addresses.get(&me.name) != Some(&self.settings.advertise) {
            self.directory.publish(&me.name, &self.settings.advertise).await?;
        }
        let is_in_office =
            |state: &State| matches!(state.member.role(), Role::TakingOffice(_) | Role::Leading(_));
        let (new, key) = if self.board.read(is_in_office) {
            self.hold_office(&reading, &me)
        } else {
            self.seek_office(&reading, &me, &timers)
        };
        if new.is_none() && matches!(key, KeyChange::None) {
            return Ok(Pass::Idle);
        }
        self.directory.write(&reading, new.as_ref().map(|swap| &swap.new), key).await?;
        Ok(Pass::Wrote)
    }

    /// A primary that has long been unable to write lets its key go, in case another member can do
    /// better. It stays in office until one does.
    fn hold_office<'a>(
        &self,
        reading: &Reading,
        me: &'a MemberId,
    ) -> (Option<Swap>, KeyChange<'a>) {
        if !self.has_own_record(reading) {
            return (self.correction(reading), KeyChange::None);
        }
        let swap = self.board.tell(Event::Review).filter(|swap| swap.old == reading.record);
        let is_stuck = self.board.is_closed_for(self.settings.lease);
        let is_held =
            |lease| reading.key.as_ref().is_some_and(|key| key.holder == *me && key.lease == lease);
        let key = match self.lease() {
            // A change of the set must not fail for the sake of the key.
            _ if swap.is_some() => KeyChange::None,
            _ if is_stuck && reading.key.is_some() => KeyChange::Release,
            Some(lease) if !is_stuck && !is_held(lease) => KeyChange::Take(me, lease),
            _ => KeyChange::None,
        };
        (swap, key)
    }

    /// An etcd that was restored within this epoch may list a member that has since been removed.
    fn correction(&self, reading: &Reading) -> Option<Swap> {
        let held = reading.record.as_ref()?;
        self.board.read(|state| {
            let Role::Leading(primary) = state.member.role() else { return None };
            let own = primary.record();
            let is_older = (held.epoch, &held.primary) == (own.epoch, &own.primary)
                && held.version < own.version;
            is_older.then(|| Swap { old: Some(held.clone()), new: own.clone() })
        })
    }

    fn seek_office<'a>(
        &self,
        reading: &Reading,
        me: &'a MemberId,
        timers: &Timers,
    ) -> (Option<Swap>, KeyChange<'a>) {
        let Some(lease) = self.lease() else { return (None, KeyChange::None) };
        let is_due = match &reading.key {
            // It was offered to this member, or this member had it before it restarted.
            Some(key) => key.holder == *me,
            None => {
                let is_primary_well = self.board.route.borrow().epoch().is_some();
                !is_primary_well
                    || timers.key_free_since.is_some_and(|it| it.elapsed() > TIME_TO_RETAKE)
            }
        };
        if is_due && let Some(swap) = self.stand(reading) {
            return (Some(swap), KeyChange::Take(me, lease));
        }
        let is_offer_stale = timers.offered_at.is_none_or(|time| time.elapsed() > TIME_TO_ACCEPT);
        let is_in_the_way = reading.key.as_ref().is_some_and(|key| {
            (key.lease == lease && is_offer_stale) || (key.holder == *me && self.has_met_peers())
        });
        (None, if is_in_the_way { KeyChange::Release } else { KeyChange::None })
    }

    fn stand(&self, reading: &Reading) -> Option<Swap> {
        if !self.can_lead() || !self.has_met_peers() {
            return None;
        }
        // The peers' answers are taken first, so that they cannot be newer than this serial.
        let peers = self.board.read(State::able_peers);
        let serial = self.store.state().ok()?.history.head.serial;
        self.board.tell(Event::Stand { serial, peers }).filter(|swap| swap.old == reading.record)
    }

    /// Whether every other member has answered, or has had its time to.
    pub fn has_met_peers(&self) -> bool {
        let has_waited = self.started.elapsed() > TIME_TO_MEET;
        self.board.read(|state| {
            let is_met = |answer: &&Result<_, _>| answer.is_ok() || has_waited;
            state.peers.values().filter(is_met).count() + 1 >= self.settings.members.len()
        })
    }

    async fn read(&self) -> Result<Reading> {
        let newest = self.board.read(State::newest_epoch);
        let reading = self.directory.read().await?;
        let addresses = self.board.change(|state| {
            if std::mem::replace(&mut state.etcd, Ok(self.directory.etcd.url())).is_err() {
                tracing::info!("etcd answers at {}", self.directory.etcd.url());
            }
            if let Some(record) =
                reading.record.as_ref().filter(|it| Some(*it) != state.reading.record.as_ref())
            {
                let names: Vec<_> = record.in_sync.iter().map(|id| id.name.as_str()).collect();
                let primary = &record.primary.name;
                tracing::info!(
                    "epoch {}: the primary is {primary}; in sync: {}",
                    record.epoch,
                    names.join(", ")
                );
            }
            state.reading = reading.clone();
            state.newest_before_reading = newest;
            state.addresses.extend(reading.addresses.clone());
            state.addresses.retain(|name, _| self.settings.members.contains(name));
            state.addresses.clone()
        });
        // With these, a member that restarts finds the primary while etcd is away.
        if self.ledger.read(|host| host.member_addresses != addresses) {
            self.ledger.change(|host| host.member_addresses = addresses);
        }
        self.board.tell(Event::Read(reading.record.clone()));
        Ok(reading)
    }

    fn has_own_record(&self, reading: &Reading) -> bool {
        self.board.read(|state| match state.member.role() {
            Role::TakingOffice(record) => reading.record.as_ref() == Some(record),
            Role::Leading(primary) => reading.record.as_ref() == Some(primary.record()),
            Role::Waiting | Role::Following { .. } => false,
        })
    }

    fn lease(&self) -> Option<LeaseId> {
        *self.lease.lock()
    }

    fn failed(&self, error: &anyhow::Error) {
        let cause = format!("{error:#}");
        if self.board.change(|state| std::mem::replace(&mut state.etcd, Err(cause.clone())))
            != Err(cause.clone())
        {
            tracing::warn!("cannot use etcd: {cause}");
        }
    }
}
