//! Polls a stock primary for updates, by doing what [`Poller`] decides.

use std::convert::Infallible;
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, bail, ensure};
use kreplica_dump::{Position, PrincipalName};
use kreplica_iprop::mit::{self, Leniency, Poller, Procedure, Status, Step, UpdatesReply};
use kreplica_krb5::{Context, Keytab};
use kreplica_store::Role;

use super::apply::apply;
use super::replica::{Awaited, StockReplica, Transfer};
use super::rpc_client::Client;
use super::socket;
use crate::config::{IpropUpstream, Lifetime};
use crate::health::{Finding, Protocol};
use crate::ledger::ResyncCause;

const HIGHEST_IPROPX_VERSION: u32 = 1;

/// Polls as the principal `name` until the replica's tasks are stopped.
pub(super) fn run(replica: &StockReplica, iprop: &IpropUpstream, name: PrincipalName) {
    let poller = Poller::new(iprop.poll, iprop.resync_timeout);
    Follower { replica, iprop, name, poller, leniency: Leniency::Strict, has_answered: false }
        .run();
}

struct Follower<'a> {
    replica: &'a StockReplica,
    iprop: &'a IpropUpstream,
    name: PrincipalName,
    poller: Poller,
    /// Strict until a resync has proved to be of no help.
    leniency: Leniency,
    /// Whether the present connection has worked.
    has_answered: bool,
}

impl Follower<'_> {
    fn run(&mut self) {
        loop {
            let Err(error) = self.connection();
            if self.replica.tasks.is_stopping() {
                return;
            }
            // A restart of the primary, or the end of our ticket, only calls for a new connection.
            if std::mem::take(&mut self.has_answered) {
                tracing::info!("connecting to {} again: {error:#}", self.iprop.host);
                continue;
            }
            let wait = self.poller.failed();
            self.replica.soundness.note(&error);
            self.replica.health.upstream_failed(&self.iprop.host, &error, wait);
            self.rest(wait);
        }
    }

    fn connection(&mut self) -> Result<Infallible> {
        let context = Context::new(Some(&self.replica.settings.realm))?;
        let keytab = Keytab::open(&context, self.replica.settings.keytab.as_deref())?;
        let close_on_stop = |stream: &TcpStream| socket::close_on_stop(stream, &self.replica.tasks);
        let (mut client, lifetime, _closer) =
            Client::connect(&context, &keytab, &self.name, self.iprop, close_on_stop)?;
        let renew_at = Instant::now() + lifetime;
        loop {
            let mut step = self.poll(&mut client)?;
            if step == Step::RequestResync {
                step = self.request_resync(&mut client)?;
            }
            let wait = match step {
                Step::Continue | Step::RequestResync => continue,
                Step::Rest(wait) => {
                    self.stop_if_once(Ok(()));
                    wait
                }
                Step::AwaitDump(wait) => {
                    self.replica.health.resync_awaited();
                    wait
                }
                Step::BackOff(wait) => {
                    self.replica.health.upstream_busy();
                    wait
                }
                Step::Fail(cause) => {
                    self.stop_if_once(Err(anyhow::anyhow!(cause)));
                    self.has_answered = false;
                    bail!(cause);
                }
            };
            self.has_answered = true;
            self.rest(wait);
            ensure!(
                Instant::now() < renew_at && !self.replica.tasks.is_stopping(),
                "the ticket has expired"
            );
        }
    }

    fn poll(&mut self, client: &mut Client<'_>) -> Result<Step> {
        match self.replica.handover.lock().last_transfer.take() {
            Some(Transfer::Loaded) => {
                self.poller.transfer_loaded();
                self.leniency = Leniency::Strict;
            }
            Some(Transfer::Stale) => {
                self.poller.transfer_failed(Instant::now());
                self.leniency = Leniency::Approximate;
            }
            Some(Transfer::Failed) => self.poller.transfer_failed(Instant::now()),
            None => {}
        }
        let state = self.replica.store.state()?;
        ensure!(state.role != Role::Primary, "this store no longer follows a stock primary");
        // From no position, the primary answers that a full resync is needed.
        let is_sound = !self.replica.soundness.is_damaged();
        let position = state.mit_position.filter(|_| is_sound).unwrap_or_default();
        let asked_at = Instant::now();
        let results = client.call(Procedure::GetUpdates, &mit::encode_position(position))?;
        let reply = UpdatesReply::decode(&results.context("the primary has no GET_UPDATES")?)?;
        let status = match reply.status {
            Status::Ok => self.take(position, &reply)?,
            Status::FullResyncNeeded => {
                let awaited = Awaited { cause: ResyncCause::StockLogGap, beyond: None };
                self.replica.handover.lock().awaited = Some(awaited);
                reply.status
            }
            other => other,
        };
        self.replica.ledger.note_contact();
        if matches!(status, Status::Ok | Status::Nil) {
            self.report_in_step(asked_at);
        }
        Ok(self.poller.updates_answered(status, Instant::now()))
    }

    fn report_in_step(&self, moment: Instant) {
        self.replica.health.in_step_as_of(moment);
        // The store is in step despite any refused push, and the next push may be months away. The
        // refusal therefore becomes a warning that lapses.
        self.replica.ledger.change(|host| {
            if let Some(cause) = host.refused_push.take() {
                self.replica.health.stranger_refused(Protocol::Kprop, cause);
            }
        });
    }

    /// Gives `FullResyncNeeded` if an update stands in the way.
    fn take(&mut self, asked: Position, reply: &UpdatesReply) -> Result<Status> {
        ensure!(!reply.updates.is_empty(), "the primary announced updates and sent none");
        let primary = self.replica.settings.primary_name();
        let applied = apply(&self.replica.store, primary, asked, &reply.updates, self.leniency)?;
        let report = |cause: String| {
            self.replica.ledger.change(|host| host.needs_fresh_dump = Some(cause.clone()));
            tracing::warn!("{}", Finding::NeedsFreshDump { cause });
        };
        if let Some(obstacle) = applied.approximated {
            report(format!("{}, so the record here is approximate", obstacle));
        }
        let Some(obstacle) = applied.stopped_at else {
            tracing::info!(
                "applied {} updates, up to the primary's {}",
                reply.updates.len(),
                reply.last
            );
            self.replica.handover.lock().awaited = None;
            return Ok(Status::Ok);
        };
        match self.leniency {
            Leniency::Strict => tracing::warn!("{}; a full resync is needed", obstacle),
            Leniency::Approximate => {
                report(format!("{}, and the primary resends an older dump", obstacle))
            }
        }
        let beyond = self.replica.store.state()?.mit_position;
        let cause = ResyncCause::StockUpdateUnusable(obstacle);
        self.replica.handover.lock().awaited = Some(Awaited { cause, beyond });
        Ok(Status::FullResyncNeeded)
    }

    fn request_resync(&mut self, client: &mut Client<'_>) -> Result<Step> {
        let results =
            match client.call(Procedure::FullResyncExt, &HIGHEST_IPROPX_VERSION.to_be_bytes())? {
                Some(results) => results,
                None => client
                    .call(Procedure::FullResync, &[])?
                    .context("the primary has no full resync")?,
            };
        tracing::info!("asked {} for a full resync", self.iprop.host);
        Ok(self.poller.resync_answered(mit::decode_resync_reply(&results)?, Instant::now()))
    }

    fn stop_if_once(&self, outcome: Result<()>) {
        if self.replica.settings.lifetime == Lifetime::Once {
            self.replica.exit.request(outcome);
        }
    }

    fn rest(&self, time: Duration) {
        let StockReplica { soundness, poll_now, tasks, .. } = self.replica;
        let was_sound = !soundness.is_damaged();
        // The time running out, a signal, new damage and a stop all end the rest alike.
        let _ = tasks.wait(time, async {
            tokio::select! {
                () = poll_now.notified() => {}
                () = soundness.until_damaged(), if was_sound => {}
            }
        });
    }
}
