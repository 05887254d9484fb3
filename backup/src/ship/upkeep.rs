//! The thread for slow work: the daily snapshot, listing the place, and retention.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::Result;
use kreplica_iprop::{Backoff, Time};

use super::chain;
use super::job::Job;
use super::parcel::{Parcel, Standing};
use crate::catalogue::Catalogue;
use crate::names::{HistoryName, Object};
use crate::retention;

const LOOK_EVERY: Duration = Duration::from_millis(250);
const LONGEST_WAIT: Duration = Duration::from_secs(5);
const AUDIT_EVERY: Duration = Duration::from_secs(60);
const SNAPSHOT_EVERY: Duration = Duration::from_secs(86_400);
const PRUNE_EVERY: Duration = Duration::from_secs(3600);
/// After a listing or a dump, so many times its length pass before the next.
const REST_FACTOR: u32 = 10;

pub(super) struct Upkeep<'a> {
    job: &'a Job,
    audit_due: Instant,
    /// No audit comes before this, even on request.
    audit_allowed: Instant,
    snapshot_allowed: Instant,
    prune_due: Instant,
    unsent: Option<Parcel>,
}

impl<'a> Upkeep<'a> {
    pub fn new(job: &'a Job) -> Self {
        let now = Instant::now();
        Self {
            job,
            audit_due: now,
            audit_allowed: now,
            snapshot_allowed: now,
            prune_due: now,
            unsent: None,
        }
    }

    pub fn run(mut self) {
        let job = self.job;
        let mut backoff = Backoff::new(LOOK_EVERY, LONGEST_WAIT);
        let mut wait = LOOK_EVERY;
        while !job.stopping.wait(wait) {
            let outcome = self.step();
            if job.stopping.wait(Duration::ZERO) {
                break;
            }
            job.reporter.record(|progress| &mut progress.upkeep_failure, &outcome);
            wait = if outcome.is_ok() {
                backoff.succeeded();
                LOOK_EVERY
            } else {
                // The failure stands until the same work has been tried again.
                backoff
                    .failed()
                    .max(self.snapshot_allowed.saturating_duration_since(Instant::now()))
            };
        }
    }

    fn step(&mut self) -> Result<()> {
        let job = self.job;
        let current =
            job.chain.lock().as_ref().map(|chain| (chain.history, chain.snapshot.written));
        let Some((history, taken)) = current else { return Ok(()) };
        let now = Instant::now();
        // A clock that was set back must not put the snapshot off.
        let age = Duration::from_micros(Time::now().0.abs_diff(taken.0));
        let wants_snapshot = age >= SNAPSHOT_EVERY.min(job.settings.keep)
            && self.unsent.is_none()
            && now >= self.snapshot_allowed;
        let wants_prune = now >= self.prune_due;
        let is_requested =
            now >= self.audit_allowed && job.wants_audit.swap(false, Ordering::Relaxed);
        if is_requested || wants_snapshot || wants_prune || now >= self.audit_due {
            self.audit(history)?;
        }
        if job.with_chain(history, |chain| chain.flaw.is_none()) != Some(true) {
            return Ok(());
        }
        if wants_prune {
            let outcome = self.prune(history);
            job.reporter.record(|progress| &mut progress.pruning_failure, &outcome);
            self.prune_due = Instant::now() + PRUNE_EVERY.min(job.settings.keep);
        }
        if wants_snapshot {
            let started = Instant::now();
            let parcel = self.take_snapshot(history);
            self.snapshot_allowed = Instant::now() + started.elapsed() * REST_FACTOR;
            self.unsent = parcel?;
        }
        self.send_snapshot()
    }

    /// Finds whether the place still holds what the newest moment needs, and nothing of another's.
    fn audit(&mut self, history: HistoryName) -> Result<()> {
        let job = self.job;
        let Some(before) = job.with_chain(history, |chain| chain.clone()) else { return Ok(()) };
        let started = Instant::now();
        self.audit_due = started;
        let from = Object::first_name_at(before.snapshot.position.serial);
        let listing = job.location.list(&job.folder(history), &from)?;
        job.with_chain(history, |chain| chain.flaw = chain.flaw_in(&before, &listing));
        self.audit_allowed = Instant::now() + started.elapsed() * REST_FACTOR;
        self.audit_due = self.audit_allowed.max(Instant::now() + AUDIT_EVERY);
        Ok(())
    }

    /// `None` if the history has ended meanwhile.
    fn take_snapshot(&self, history: HistoryName) -> Result<Option<Parcel>> {
        let job = self.job;
        let time = Time::now();
        let Some(tail) = job.with_chain(history, |chain| chain.tail) else { return Ok(None) };
        let (store, bound) = job.look()?;
        if chain::break_in(&store, &job.settings.recipients, history, tail)?.is_some() {
            return Ok(None);
        }
        Parcel::snapshot(job, history, &store, bound, time).map(Some)
    }

    /// A snapshot waits for the bound, and for the commits before it.
    fn send_snapshot(&mut self) -> Result<()> {
        let Some(parcel) = &mut self.unsent else { return Ok(()) };
        let serial = parcel.object.position.serial;
        let is_reached = self.job.with_chain(parcel.history, |chain| chain.tail.serial >= serial);
        match (parcel.standing(self.job)?, is_reached) {
            (Standing::Lost, _) | (_, None) => {}
            (Standing::PastBound, _) | (_, Some(false)) => return Ok(()),
            (Standing::WithinBound, Some(true)) => {
                parcel.send(self.job)?;
                tracing::info!("backup: wrote a snapshot of serial {serial}");
            }
        }
        self.unsent = None;
        Ok(())
    }

    fn prune(&self, own: HistoryName) -> Result<()> {
        let Job { location, host, settings, reporter, .. } = self.job;
        let cutoff = Time(Time::now().0.saturating_sub(settings.keep.as_secs() * Time::SECOND));
        let histories = Catalogue::histories_of(location, host)?;
        let rivals = retention::rivals(&histories, own, cutoff);
        let rivals: Vec<_> = rivals.iter().map(|history| history.url.clone()).collect();
        reporter.change(|progress| progress.rivals = rivals);
        let expired = retention::expired(&histories, own, cutoff);
        location.delete(&expired.iter().map(|entry| entry.file.path.clone()).collect::<Vec<_>>())
    }
}
