//! A replica of a stock primary: it takes kprop pushes and, with iprop, polls for updates.

use std::convert::Infallible;
use std::net::TcpStream;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, bail, ensure};
use kreplica_dump::{Escaped, Position, PrincipalName};
use kreplica_iprop::mit::{self, Leniency, Poller, Procedure, Status, Step, UpdatesReply};
use kreplica_krb5::{Context, Keytab};
use kreplica_store::{Error, Role};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::apply::apply;
use super::receive::{Awaited, Sender, Transfer, receive};
use super::replay::Replays;
use super::rpc_client::Client;
use super::socket::{self, Visitor};
use crate::daemon::Shared;
use crate::health::{Feeding, Finding, Protocol};
use crate::ledger::Inetd;
use crate::{IpropUpstream, Lifetime, MitUpstream, Pushes};

const HIGHEST_IPROPX_VERSION: u32 = 1;
/// How much of the cause of a refusal is kept. A stranger chooses some of its words.
const MAX_CAUSE_BYTES: usize = 1024;

/// What the poller shares with the receiver of pushes, and how it hears of signals.
#[derive(Default)]
pub(crate) struct Wake {
    notify: Notify,
    /// How the last push ended, until the poller has seen that. `None` inside is a failure.
    transfer: Mutex<Option<Option<Transfer>>>,
    pub(super) awaited: Mutex<Option<Awaited>>,
}

impl Wake {
    pub fn poll_now(&self) {
        self.notify.notify_one();
    }
}

/// How data reaches a replica with these settings.
pub(crate) fn feeding(settings: &MitUpstream) -> Feeding {
    match polling(settings) {
        Some(iprop) => {
            Feeding::Polling { interval: iprop.poll, resync_timeout: iprop.resync_timeout }
        }
        None => Feeding::Pushes { max_age: settings.max_push_age },
    }
}

fn polling(settings: &MitUpstream) -> Option<&IpropUpstream> {
    settings.iprop.as_ref().filter(|_| settings.pushes != Pushes::Inetd)
}

/// Keeps the store up to date until the daemon stops. It becomes a replica with the first data.
pub(crate) async fn start(shared: &Arc<Shared>, settings: &MitUpstream) -> Result<()> {
    let iprop = polling(settings).cloned();
    let client = check(settings, iprop.as_ref())?;
    let replays =
        Arc::new(Replays::new(&Context::new(Some(&settings.realm))?, settings.rcache_v1.clone())?);
    let listener = match settings.pushes {
        Pushes::Port(port) => Some(socket::listen_everywhere(port).await?),
        Pushes::Inetd => None,
    };
    take_over(shared, settings)?;
    let settings = Arc::new(settings.clone());
    if let Some((iprop, client)) = iprop.zip(client) {
        let settings = settings.clone();
        shared.spawn_blocking(move |shared| Follower::new(shared, &settings, &iprop, client).run());
    }
    match listener {
        Some(listener) => {
            tracing::info!("listening for kprop on {}", listener.local_addr()?);
            shared.serve_each(listener, "kprop", move |shared, visitor| {
                take_push(shared, &settings, &replays, visitor)
            });
        }
        None => {
            let socket =
                socket::prepare(TcpStream::from(std::io::stdin().as_fd().try_clone_to_owned()?))?;
            let address = socket.peer_addr().context("standard input is not a connection")?;
            let mut visitor =
                Visitor { probation: Some(shared.gate.admit(&socket, address)?), socket, address };
            shared.spawn_blocking(move |shared| {
                shared.stop(receive_and_report(shared, &settings, &replays, &mut visitor).map(drop))
            });
        }
    }
    Ok(())
}

/// Refuses a primary's store, and brings a replica's store and ledger into line with the settings.
fn take_over(shared: &Shared, settings: &MitUpstream) -> Result<()> {
    let state = shared.store.state()?;
    match state.role {
        Role::Primary => return Err(Error::Primary.into()),
        Role::Standalone => {}
        Role::Replica { .. } => {
            let mut transaction = shared.store.begin_from_mit()?;
            transaction.follow_mit(settings.primary_name());
            transaction.commit()?;
        }
    }
    shared.ledger.own(|own| {
        if state.mit_position.is_none() {
            own.forget_stock_primary();
        } else if own.last_push.is_none() {
            // Version 0.1.0 enters a push only as a full resync.
            own.last_push = own.resyncs.last().map(|resync| resync.time);
        }
        own.has_stock_history = true;
        let max_push_age = settings.max_push_age;
        own.inetd = (settings.pushes == Pushes::Inetd).then_some(Inetd { max_push_age });
    });
    Ok(())
}

/// Finds faults in the set-up at the start, not at the first push. Gives the name to poll as.
fn check(settings: &MitUpstream, iprop: Option<&IpropUpstream>) -> Result<Option<PrincipalName>> {
    let context = Context::new(Some(&settings.realm))?;
    let keytab = Keytab::open(&context, settings.keytab.as_deref())?;
    keytab.require_any("host", &context.own_names("host")?[0])?;
    if let Err(error) = crate::text::read(&settings.acl) {
        tracing::warn!("nobody may push: {error:#}");
    }
    let Some(iprop) = iprop else { return Ok(None) };
    kreplica_krb5::require_gssapi()?;
    Ok(Some(match &iprop.principal {
        Some(name) => context.principal(name)?.name()?,
        None => keytab
            .own_principal("kiprop")
            .context("cannot choose a name to poll as; give --iprop-principal")?,
    }))
}

fn take_push(
    shared: &Arc<Shared>,
    settings: &MitUpstream,
    replays: &Replays,
    visitor: &mut Visitor,
) -> Result<()> {
    let outcome = receive_and_report(shared, settings, replays, visitor);
    let (transfer, outcome) = (outcome.as_ref().ok().copied(), outcome.map(drop));
    // What a stranger does is no news about the primary.
    if visitor.probation.is_some() {
        return outcome;
    }
    if settings.iprop.is_none() && settings.lifetime == Lifetime::Once {
        shared.stop(outcome);
        return Ok(());
    }
    *shared.wake.transfer.lock() = Some(transfer);
    if outcome.is_ok() {
        shared.wake.poll_now();
    }
    outcome
}

/// Takes one push, and reports how it ended.
///
/// A refusal is a problem only if the sender has proved to be a host, or is in the ACL. Anyone can
/// send a bad ticket, and any user a good one, so those cause no more than a warning.
fn receive_and_report(
    shared: &Shared,
    settings: &MitUpstream,
    replays: &Replays,
    visitor: &mut Visitor,
) -> Result<Transfer> {
    let mut sender = Sender::Unknown;
    let outcome = receive(shared, settings, replays, visitor, &mut sender);
    let describe = |error: &anyhow::Error| {
        let text = format!("from {}: {error:#}", visitor.address.ip());
        Escaped(&text.as_bytes()[..text.floor_char_boundary(MAX_CAUSE_BYTES)]).to_string()
    };
    match (&outcome, sender) {
        (Ok(_), _) => shared.health.forget_stranger(Protocol::Kprop),
        (Err(_), Sender::Unknown) => {}
        (Err(error), Sender::Proved(name))
            if name.host_of("host").is_some() || visitor.probation.is_none() =>
        {
            shared.ledger.own(|own| own.refused_push = Some(describe(error)));
        }
        (Err(error), _) => shared.health.stranger_refused(Protocol::Kprop, describe(error)),
    }
    shared.save_ledger();
    outcome
}

struct Follower<'a> {
    shared: &'a Shared,
    settings: &'a MitUpstream,
    iprop: &'a IpropUpstream,
    name: PrincipalName,
    poller: Poller,
    /// Strict until a resync has proved to be of no help.
    leniency: Leniency,
    /// Whether the present connection has worked.
    has_answered: bool,
}

impl<'a> Follower<'a> {
    fn new(
        shared: &'a Shared,
        settings: &'a MitUpstream,
        iprop: &'a IpropUpstream,
        name: PrincipalName,
    ) -> Self {
        let poller = Poller::new(iprop.poll, iprop.resync_timeout);
        Self {
            shared,
            settings,
            iprop,
            name,
            poller,

            leniency: Leniency::Strict,
            has_answered: false,
        }
    }

    fn run(&mut self) {
        loop {
            let Err(error) = self.connection();
            if self.shared.stopping.is_cancelled() {
                return;
            }
            // A restart of the primary, or the end of our ticket, only calls for a new connection.
            if std::mem::take(&mut self.has_answered) {
                tracing::info!("connecting to {} again: {error:#}", self.iprop.host);
                continue;
            }
            let wait = self.poller.failed();
            self.shared.note_failure(&self.iprop.host, &error, wait);
            self.rest(wait);
        }
    }

    fn connection(&mut self) -> Result<Infallible> {
        let context = Context::new(Some(&self.settings.realm))?;
        let keytab = Keytab::open(&context, self.settings.keytab.as_deref())?;
        let tie = |socket: &TcpStream| self.shared.tie(socket);
        let (mut client, lifetime, _tie) =
            Client::connect(&context, &keytab, &self.name, self.iprop, tie)?;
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
                    self.shared.health.resync_awaited();
                    wait
                }
                Step::BackOff(wait) => {
                    self.shared.health.upstream_busy();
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
                Instant::now() < renew_at && !self.shared.stopping.is_cancelled(),
                "the ticket has expired"
            );
        }
    }

    fn poll(&mut self, client: &mut Client<'_>) -> Result<Step> {
        match self.shared.wake.transfer.lock().take() {
            Some(Some(Transfer::Loaded)) => {
                self.poller.transfer_loaded();
                self.leniency = Leniency::Strict;
            }
            Some(unhelpful) => {
                self.poller.transfer_failed(Instant::now());
                if unhelpful == Some(Transfer::Stale) {
                    self.leniency = Leniency::Approximate;
                }
            }
            None => {}
        }
        let state = self.shared.store.state()?;
        ensure!(state.role != Role::Primary, "this store no longer follows a stock primary");
        // From no position, the primary answers that a full resync is needed.
        let is_sound = !self.shared.health.is_store_damaged();
        let position = state.mit_position.filter(|_| is_sound).unwrap_or_default();
        let asked_at = Instant::now();
        let results = client.call(Procedure::GetUpdates, &mit::encode_position(position))?;
        let reply = UpdatesReply::decode(&results.context("the primary has no GET_UPDATES")?)?;
        let status = match reply.status {
            Status::Ok => self.take(position, &reply)?,
            Status::FullResyncNeeded => {
                let usual = "the primary's log does not reach this replica's position, as after a policy change";
                *self.shared.wake.awaited.lock() =
                    Some(Awaited { reason: usual.into(), beyond: None });
                reply.status
            }
            other => other,
        };
        self.shared.note_contact();
        if matches!(status, Status::Ok | Status::Nil) {
            self.report_in_step(asked_at);
        }
        Ok(self.poller.updates_answered(status, Instant::now()))
    }

    fn report_in_step(&self, moment: Instant) {
        self.shared.health.in_step_as_of(moment);
        // The next push may be months away, and the store has not suffered from the last refusal.
        self.shared.ledger.own(|own| {
            if let Some(cause) = own.refused_push.take() {
                self.shared.health.stranger_refused(Protocol::Kprop, cause);
            }
        });
    }

    /// Gives `FullResyncNeeded` if an update stands in the way.
    fn take(&mut self, asked: Position, reply: &UpdatesReply) -> Result<Status> {
        ensure!(!reply.updates.is_empty(), "the primary announced updates and sent none");
        let primary = self.settings.primary_name();
        let applied = apply(&self.shared.store, primary, asked, &reply.updates, self.leniency)?;
        let report = |cause: String| {
            self.shared.ledger.own(|own| own.needs_fresh_dump = Some(cause.clone()));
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
            *self.shared.wake.awaited.lock() = None;
            return Ok(Status::Ok);
        };
        match self.leniency {
            Leniency::Strict => tracing::warn!("{}; a full resync is needed", obstacle),
            Leniency::Approximate => {
                report(format!("{}, and the primary resends an older dump", obstacle))
            }
        }
        let beyond = self.shared.store.state()?.mit_position;
        *self.shared.wake.awaited.lock() = Some(Awaited { reason: obstacle, beyond });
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
        if self.settings.lifetime == Lifetime::Once {
            self.shared.stop(outcome);
        }
    }

    fn rest(&self, time: Duration) {
        // The time running out, a signal and a stop all end the rest alike.
        let _ = self.shared.wait(time, self.shared.wake.notify.notified());
    }
}
