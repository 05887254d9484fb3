//! The thread that ships commits, and starts a new history wherever the chain breaks.

use std::time::{Duration, Instant};

use anyhow::Result;
use kreplica_dump::{Position, Serial};
use kreplica_iprop::{Backoff, Time, When};
use kreplica_store::{Snapshot, Timeline};

use super::chain::{self, Chain};
use super::job::Job;
use super::parcel::{self, Parcel, Standing};
use crate::catalogue::Catalogue;
use crate::names::{Content, HistoryName, Object};

const LONGEST_WAIT: Duration = Duration::from_secs(5);
/// How long the log must be idle before the end of the history is marked.
const MARK_AFTER: Duration = Duration::from_secs(1);
/// How often the mark is renewed on an idle store, which shows that the history is still alive.
const MARK_EVERY: Duration = Duration::from_secs(600);
/// After the store was read for a new history, so many times as long pass before the next. A log
/// that breaks with every commit must not keep a core busy.
const REST_FACTOR: u32 = 3;

pub(super) struct Commits<'a> {
    job: &'a Job,
    /// An object that has yet to arrive. It is sent again as it is, under the same name.
    unsent: Option<Parcel>,
    /// Whether the place has been listed since the daemon started.
    has_listed: bool,
    /// The last time at which the store had nothing that the history lacks.
    seen: Time,
    /// When the end of the history is next to be marked.
    mark_due: Instant,
    /// The paths of the marks that the next one replaces.
    marks: Vec<String>,
    /// The lockout mode at the last look, or nothing before the first.
    lockout_mode: String,
    rest_until: Instant,
}

impl<'a> Commits<'a> {
    pub fn new(job: &'a Job) -> Self {
        Self {
            job,
            unsent: None,
            has_listed: false,
            seen: Time::default(),
            mark_due: Instant::now(),
            marks: Vec::new(),
            lockout_mode: String::new(),
            rest_until: Instant::now(),
        }
    }

    pub fn run(mut self) {
        let job = self.job;
        let mut backoff = Backoff::new(Duration::from_millis(250), LONGEST_WAIT);
        loop {
            let outcome = self.step();
            let wait = if outcome.is_ok() {
                backoff.succeeded();
                job.settings.pace
            } else {
                job.request_audit();
                backoff.failed()
            };
            job.reporter.record(|progress| &mut progress.shipping_failure, &outcome);
            if job.stopping.wait(wait) {
                break;
            }
        }
        if let Err(error) = self.finish() {
            tracing::warn!("backup: {error:#}; the next start ships what is left");
        }
    }

    /// Ships the last commits, and marks the end.
    fn finish(&mut self) -> Result<()> {
        self.step()?;
        self.mark_due = Instant::now();
        self.step()
    }

    fn step(&mut self) -> Result<()> {
        let job = self.job;
        let flawed = job.chain.lock().take_if(|chain| chain.flaw.is_some());
        if let Some(flaw) = flawed.and_then(|chain| chain.flaw) {
            tracing::warn!("backup: {flaw}; starting again with a snapshot");
            self.unsent = None;
            job.reporter.change(|progress| {
                progress.shipped = None;
                progress.in_step_at = None;
            });
        }
        self.send_unsent()?;
        if self.unsent.is_some() {
            return Ok(());
        }
        let current = job.chain.lock().as_ref().map(|chain| (chain.history, chain.tail));
        match current {
            Some((history, tail)) => self.go_on(history, tail),
            None => self.begin(),
        }
    }

    fn go_on(&mut self, history: HistoryName, tail: Position) -> Result<()> {
        let job = self.job;
        let looked = Instant::now();
        let time = Time::now();
        let (store, bound) = job.look()?;
        if let Some(cause) = chain::break_in(&store, &job.settings.recipients, history, tail)? {
            self.seen = self.seen.max(stood_until(store, tail).unwrap_or_default().min(time));
            self.mark_end(history, tail)?;
            tracing::info!("backup: {cause}; starting again with a snapshot");
            *job.chain.lock() = None;
            return self.begin();
        }
        // A new mode is no commit, so a mark carries it.
        let known = std::mem::replace(&mut self.lockout_mode, parcel::lockout_mode(&store));
        if !known.is_empty() && known != self.lockout_mode {
            self.mark_due = looked;
        }
        if store.state().history.head == tail {
            self.seen = time;
        }
        if let Some(end) = store.last_commit_within(bound)?.filter(|end| end.serial > tail.serial) {
            self.unsent = Some(Parcel::changes(job, history, &store, tail, end)?);
        }
        drop(store);
        self.send_unsent()?;
        job.reporter.change(|progress| progress.in_step_at = Some(looked));
        if self.mark_due <= looked {
            self.mark_end(history, tail)?;
            job.request_audit();
        }
        Ok(())
    }

    /// Goes on with the newest history if the daemon has just started, or else starts a new one.
    fn begin(&mut self) -> Result<()> {
        let job = self.job;
        let recipients = &job.settings.recipients;
        let rest = self.rest_until.saturating_duration_since(Instant::now());
        if job.stopping.wait(rest) && !rest.is_zero() || awaits_data(&job.store.snapshot()?) {
            return Ok(());
        }
        if !self.has_listed {
            job.location.prepare(&job.host)?;
        }
        let newest = Catalogue::histories_of(&job.location, &job.host)?.pop();
        let started = Instant::now();
        let time = Time::now();
        let (store, bound) = job.look()?;
        if awaits_data(&store) {
            return Ok(());
        }
        self.marks.clear();
        self.seen = time;
        if !std::mem::replace(&mut self.has_listed, true)
            && let Some(newest) = &newest
            && let Some(chain) = Chain::resume(newest, &store, recipients)?
        {
            tracing::info!("backup: going on from serial {} in {}", chain.tail.serial, newest.url);
            let marks = newest.entries.iter().filter(|it| it.object.content == Content::End);
            self.marks = marks.map(|entry| entry.file.path.clone()).collect();
            self.seen = newest.seen_until().min(time);
            *job.chain.lock() = Some(chain);
            job.report_chain();
            return Ok(());
        }
        let history = HistoryName {
            number: newest.map_or(0, |newest| newest.name.number).saturating_add(1),
            stamp: chain::stamp(&store, recipients)?,
            random: getrandom::u32().map_err(kreplica_store::Error::Random)?,
        };
        let parcel = Parcel::snapshot(job, history, &store, bound, time);
        drop(store);
        self.rest_until = Instant::now() + started.elapsed() * REST_FACTOR;
        self.unsent = Some(parcel?);
        self.send_unsent()
    }

    /// It leaves a first snapshot unsent while that is past the bound.
    fn send_unsent(&mut self) -> Result<()> {
        let job = self.job;
        let Some(parcel) = &mut self.unsent else { return Ok(()) };
        let history = parcel.history;
        let Object { content, position, .. } = parcel.object;
        match parcel.standing(job)? {
            Standing::PastBound => return Ok(()),
            Standing::Lost => {}
            Standing::WithinBound if content != Content::Snapshot => drop(parcel.send(job)?),
            Standing::WithinBound => {
                job.location.make_folder(&job.folder(history))?;
                let bytes = parcel.send(job)?;
                *job.chain.lock() = Some(Chain::new(history, parcel.object, bytes));
                job.report_chain();
                let url = job.location.url().join(&job.folder(history));
                tracing::info!("backup: began {url} with a snapshot of serial {}", position.serial);
            }
        }
        self.unsent = None;
        self.mark_due = Instant::now() + MARK_AFTER;
        Ok(())
    }

    fn mark_end(&mut self, history: HistoryName, tail: Position) -> Result<()> {
        let job = self.job;
        let mut parcel = Parcel::end(job, history, tail, self.seen, &self.lockout_mode)?;
        let bytes = parcel.send(job)?;
        self.mark_due = Instant::now() + MARK_EVERY;
        let path = job.path(history, parcel.object, bytes);
        let mut replaced = std::mem::replace(&mut self.marks, vec![path.clone()]);
        replaced.retain(|old| *old != path);
        // Retention removes any that stay, and reports it if it cannot.
        let _ = job.location.delete(&replaced);
        Ok(())
    }
}

/// Whether the store is a replica's that waits for a full resync.
fn awaits_data(store: &Snapshot) -> bool {
    let state = store.state();
    !state.has_data() || state.role.is_read_only() && state.history.head.serial == Serial(0)
}

/// The time just before the log started again, if the store's own history shows that it was still
/// at `tail` then. That closes the gap between the last look at the store and the break.
fn stood_until(store: Snapshot, tail: Position) -> Option<Time> {
    let time = Time(Time::of(store.state().history.floor).0.checked_sub(1)?);
    let moment = Timeline::of(store).ok()??.moment(When::Time(time)).ok()?;
    (moment.date.position == tail).then_some(time)
}
