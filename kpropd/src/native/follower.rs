//! Follows a native upstream, by doing what [`Following`] decides. It runs on one thread, because
//! a transaction must.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use kreplica_dump::Position;
use kreplica_iprop::{ResyncReason, Update};
use kreplica_store::{Author, LoadReport, Store, Transaction};
use tokio::sync::watch;
use tokio_stream::wrappers::WatchStream;
use tokio_util::sync::DropGuard;
use tonic::Streaming;

use super::batches::{self, Joined};
use super::dial::Client;
use super::following::{Action, Call, Condition, Event, Following};
use super::resync::{Caller, Need};
use super::upstreams::Upstreams;
use super::wire::proto::{Batch, Progress};
use super::wire::{PATIENCE, call_failed, printable};
use super::{locate, reporting};
use crate::failover::Saved;
use crate::health::Health;
use crate::ledger::{Ledger, ResyncCause};
use crate::overview::Reports;
use crate::soundness::Soundness;
use crate::tasks::Tasks;

/// Within this time, a relay that is cut off from its own upstream says that its data may be stale.
const RELAY_KNOWS_AFTER: Duration = Duration::from_secs(35);

pub(crate) struct Follower {
    pub upstreams: Upstreams,
    pub store: Store,
    pub soundness: Soundness,
    pub ledger: Ledger,
    pub health: Health,
    /// What is reported upstream: this host's lasting problems, and those of its replicas.
    pub alerts: watch::Receiver<Vec<String>>,
    pub reports: Reports,
    pub tasks: Tasks,
}

/// The search through the list for a host that feeds this one.
#[derive(Default)]
struct Search {
    /// The index of the host that is being tried, or followed.
    turn: usize,
    /// The last failure of each host, since one last fed this one.
    failures: BTreeMap<usize, String>,
    /// Since when relays have said that this host is ahead of them.
    ahead_since: Option<Instant>,
    /// A leap cannot go on after a cut, so after one has failed a resync is taken.
    has_leap_failed: bool,
}

struct Connection<'s> {
    client: Client,
    updates: Option<Updates<'s>>,
    /// Ends the reports with the connection.
    _reporting: DropGuard,
}

/// A call that brings updates.
struct Updates<'s> {
    batches: Streaming<Batch>,
    progress: watch::Sender<Progress>,
    /// Where the call began, until its first batch has been applied.
    start: Option<Position>,
    /// The position of the last commit.
    reached: Position,
    /// Readers must see the upstream's commits whole, so a part of one waits here for the rest.
    open: Option<Transaction<'s>>,
}

impl Follower {
    /// Keeps the store, which is a replica, up to date until its tasks are stopped.
    pub fn run(&self) {
        let (mut following, mut action) = Following::begin(self.upstreams.all().len());
        let mut search = Search { turn: self.upstreams.index_in_use(), ..Search::default() };
        let mut connection = None;
        while !self.tasks.is_stopping() {
            action = match self.perform(action, &mut search, &mut connection) {
                Ok(event) => following.next(event),
                Err(_) if self.tasks.is_stopping() => return,
                Err(error) => {
                    let next = following.next(Event::Failed);
                    if let Action::Connect(wait) = next {
                        self.soundness.note(&error);
                        self.move_on(&mut search, &error, wait);
                    }
                    next
                }
            };
        }
    }

    /// Reports a failure, and gives the turn to the next host.
    fn move_on(&self, search: &mut Search, error: &anyhow::Error, wait: Duration) {
        let hosts = self.upstreams.all();
        if let [only] = hosts {
            return self.health.upstream_failed(&only.label, error, wait);
        }
        search.failures.insert(search.turn, format!("at {}, {error:#}", hosts[search.turn].label));
        search.turn = (search.turn + 1) % hosts.len();
        let failures: Vec<_> = search.failures.values().map(String::as_str).collect();
        self.health.upstream_failed("its upstream", &anyhow!(failures.join("; ")), wait);
    }

    fn perform<'s>(
        &'s self,
        action: Action,
        search: &mut Search,
        connection: &mut Option<Connection<'s>>,
    ) -> Result<Event> {
        match (action, connection) {
            (Action::Connect(wait), connection) => {
                *connection = None;
                self.tasks.pause(wait);
                let client = self.upstreams.all()[search.turn].connect_blocking(&self.tasks)?;
                let _reporting = self.start_reporting(client.clone());
                *connection = Some(Connection { client, updates: None, _reporting });
                self.condition().map(Event::Connected)
            }
            (Action::TakeUpdates, Some(Connection { client, updates, .. })) => match updates {
                Some(updates) => self.take_batch(search, updates),
                None => self.take_batch(search, updates.insert(self.ask_for_updates(client)?)),
            },
            (Action::Resync(cause, call), Some(connection)) => {
                connection.updates = None;
                self.upstreams.settle_on(search.turn);
                self.resync(search, &mut connection.client, &cause, call)
            }
            (Action::ReportOutrun(cause), _) => Err(anyhow!(
                "the upstream's log moved past the snapshot ({cause}); raise its log limit"
            )),
            (Action::TryOthersFirst(cause), _) => {
                Err(anyhow!("it calls for a full resync ({cause}), so the others are tried first"))
            }
            (Action::TakeUpdates | Action::Resync(..), None) => Err(anyhow!("it is not connected")),
        }
    }

    fn start_reporting(&self, client: Client) -> DropGuard {
        let stop = self.tasks.stop_token();
        let sending = reporting::keep_sending(self.reports.clone(), client);
        let sending = stop.clone().run_until_cancelled_owned(sending);
        self.tasks.spawn(async move {
            sending.await;
        });
        stop.drop_guard()
    }

    fn condition(&self) -> Result<Condition> {
        Ok(if self.soundness.is_damaged() {
            Condition::Damaged
        } else if self.store.state()?.has_short_policies {
            Condition::ShortPolicies
        } else {
            Condition::Sound
        })
    }

    fn progress(&self, position: Position) -> Progress {
        let alerts = self.alerts.borrow().clone();
        Progress { position: Some(position.into()), alerts, reports: true }
    }

    fn ask_for_updates(&self, client: &mut Client) -> Result<Updates<'_>> {
        let start = self.store.state()?.history.head;
        let (progress, reports) = watch::channel(self.progress(start));
        let call = client.get_updates(WatchStream::new(reports));
        let batches = self.tasks.wait(PATIENCE, call)?.map_err(call_failed)?.into_inner();
        Ok(Updates { batches, progress, start: Some(start), reached: start, open: None })
    }

    fn take_batch<'s>(&'s self, search: &mut Search, updates: &mut Updates<'s>) -> Result<Event> {
        let arrival = self.tasks.wait(PATIENCE, async {
            tokio::select! {
                biased;
                () = self.soundness.until_damaged() => None,
                batch = batches::next(&mut updates.batches) => Some(batch),
            }
        })?;
        let Some(Joined { news: batch, updates: arrived }) = arrival.transpose()? else {
            return Ok(Event::DamageFound);
        };
        let label = &self.upstreams.all()[search.turn].label;
        let has_choice = self.upstreams.all().len() > 1;
        let resync = batch.resync_reason.as_deref().map(printable);
        let resync = resync.map(|words| ResyncCause::from_upstream(&batch.resync_code, words));
        if has_choice && resync == Some(ResyncCause::Log(ResyncReason::TooNew)) {
            search.ensure_not_merely_behind(&batch)?;
        }
        if has_choice && resync.is_none() && updates.start.is_some() {
            self.tasks.ensure_running()?;
            self.store.follow(label)?;
        }
        if updates.open.is_none() {
            let primary = batch.primary.as_deref().map_or(label.clone(), printable);
            self.store.name_primary(&primary)?;
        }
        if let Some(cause) = resync {
            return Ok(Event::UpstreamAskedForResync(cause));
        }
        self.apply(updates, &arrived)?;

        let head = Position::from(batch.head.context("the upstream sent no position")?);
        let stale_relay = batch.stale_reason.as_deref().map(printable);
        self.health.upstream_named(&batch.chain);
        self.health.upstream_announced(head.serial, updates.reached.serial, stale_relay.clone());
        self.ledger.note_contact();
        self.ledger.change(|host| host.has_stock_history = batch.has_stock_history);
        // Progress is sent after an empty batch too, so that the upstream hears from an idle replica.
        updates.progress.send_replace(self.progress(updates.reached));
        if let Some(start) = updates.start.take() {
            tracing::info!("following {label} from {start}");
            *search = Search { turn: search.turn, ..Search::default() };
            self.upstreams.settle_on(search.turn);
            self.ledger.change(|host| host.last_upstream = Some(self.upstreams.as_last_upstream()));
            let ledger = self.ledger.clone();
            self.tasks.spawn_blocking(move || ledger.save());
        }
        // What a stale relay has is still taken, in case no other host has more.
        if let Some(cause) = stale_relay.filter(|_| has_choice && updates.reached == head) {
            bail!("its data may be stale: {cause}");
        }
        Ok(if updates.open.is_some() { Event::PartlyApplied } else { Event::Committed })
    }

    /// Commits up to the last update that ends a commit, and leaves the rest in an open transaction.
    fn apply<'s>(&'s self, updates: &mut Updates<'s>, arrived: &[Update]) -> Result<()> {
        let (whole, rest) = batches::split_after_last_commit(arrived);
        let mut applied = |part| {
            let mut transaction = match updates.open.take() {
                Some(open) => open,
                None => self.store.begin(Author::Upstream)?,
            };
            transaction.apply_all(part).map(|()| transaction)
        };
        if !whole.is_empty() {
            updates.reached = applied(whole)?.commit()?.history.head;
        }
        if !rest.is_empty() {
            updates.open = Some(applied(rest)?);
        }
        ensure!(
            updates.open.is_some() || self.store.state()?.history.head == updates.reached,
            "this store's log was reset"
        );
        Ok(())
    }

    fn resync(
        &self,
        search: &mut Search,
        client: &mut Client,
        cause: &ResyncCause,
        call: Call,
    ) -> Result<Event> {
        let saved = self.save_own_changes(client)?;
        let discard_if_needless = |report: &LoadReport| {
            if let Some(saved) = saved.filter(|_| report.changed_nothing()) {
                tracing::info!("the resync undid nothing, so the saved dump is removed");
                saved.discard();
            }
        };
        let asked_at = Instant::now();
        if let Some(report) = self.leap(search, client, cause, call)? {
            tracing::info!("took the changes that the upstream's log lacks: {report}");
            self.health.in_step_as_of(asked_at);
            self.ledger.note_contact();
            discard_if_needless(&report);
            return Ok(Event::Leaped);
        }
        let begun = || {
            tracing::info!("starting a full resync: {cause}");
            self.health.resync_started();
            self.ledger.note_contact();
        };
        let mut caller = Caller { client, tasks: &self.tasks };
        let Some((format, report)) = caller.resync(call, &self.store, &self.soundness, begun)?
        else {
            return Ok(Event::ExtendedResyncAbsent);
        };
        self.health.in_step_as_of(asked_at);
        discard_if_needless(&report);
        self.ledger.note_resync(cause, format, &report);
        Ok(Event::Resynced)
    }

    /// Has the upstream's history bring this store up to date. After `None`, a resync must.
    fn leap(
        &self,
        search: &mut Search,
        client: &mut Client,
        cause: &ResyncCause,
        call: Call,
    ) -> Result<Option<LoadReport>> {
        let need = match (cause, call) {
            // Policies that lack their lockout fields differ although they have not changed.
            _ if search.has_leap_failed || self.condition()? != Condition::Sound => {
                return Ok(None);
            }
            (ResyncCause::Log(ResyncReason::Empty), _) => return Ok(None),
            (ResyncCause::Log(_), Call::Extended) => Need::Behind,
            (ResyncCause::Log(_), Call::DifferenceOnly) => Need::Outrun,
            _ => return Ok(None),
        };
        let begun = || {
            tracing::info!("taking the changes that the upstream's log lacks");
            self.health.resync_started();
            self.ledger.note_contact();
        };
        let leaped = (Caller { client, tasks: &self.tasks }).leap(&self.store, need, begun);
        search.has_leap_failed = leaped.is_err();
        leaped.context("cannot take the changes that the upstream's log lacks")
    }

    fn save_own_changes(&self, client: &mut Client) -> Result<Option<Saved>> {
        // A damaged store is set aside whole, with any changes that only it has.
        if self.soundness.is_damaged() {
            return Ok(None);
        }
        let mut upstream = locate::Asker { client, tasks: &self.tasks };
        upstream.save_if_ahead(
            &self.store,
            &self.ledger.this_host(),
            &self.upstreams.as_last_upstream(),
        )
    }
}

impl Search {
    /// Judges a batch which says that this host is ahead. Another host of the list may have given it
    /// changes that a relay has yet to get, and a resync would undo them.
    fn ensure_not_merely_behind(&mut self, batch: &Batch) -> Result<()> {
        let is_relay = batch.primary.is_some();
        let waited = self.ahead_since.get_or_insert_with(Instant::now).elapsed();
        let has_caught_up = waited > RELAY_KNOWS_AFTER && batch.stale_reason.is_none();
        ensure!(!is_relay || has_caught_up, "it is a relay that is behind this host");
        Ok(())
    }
}
