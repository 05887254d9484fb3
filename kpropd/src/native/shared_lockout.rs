//! Shared lockout on the native link. It has a connection of its own, so that no flood of events
//! can hold a principal's update up, and no full resync an event.
//!
//! Each end sends all the events that it has, then each change. Merging ignores what is known
//! already, so there is nothing to acknowledge and nothing to lose.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use kreplica_iprop::Backoff;
use kreplica_iprop::shared_lockout::proto::Account;
use kreplica_lockout::{Event, Events, MAX_AHEAD, Mode, Origin, Sharing, Stamp};
use kreplica_store::Cursor;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;

use super::dial::Dialer;
use super::upstreams::Upstreams;
use super::wire::proto::{Clock, LockoutReport, LockoutState};
use super::wire::{HEARTBEAT, Outbox, PATIENCE, call_failed};
use crate::health::Health;
use crate::health::LockoutTask::ExchangeWithUpstream;
use crate::shared_lockout::SharedLockout;

const MAX_ACCOUNTS_READ: usize = 256;
const MAX_MESSAGE_BYTES: usize = 256 << 10;
/// The pause after a message, in which further changes to an account merge into one.
const COALESCE: Duration = Duration::from_millis(1);
/// A round trip longer than this says too little about the clocks.
const MAX_ROUND_TRIP: i64 = 2_000_000;
/// A change of the offset that is not worth a commit.
const CLOCK_NOISE: u64 = 20_000;
/// A connection that ends sooner than this has met a fault that is likely to come again.
const SHORT_CONNECTION: Duration = Duration::from_secs(1);

/// The upstream's end, for the replica `name`.
pub(super) async fn serve(
    lockout: SharedLockout,
    name: String,
    mut reports: Streaming<LockoutReport>,
    outbox: Outbox<LockoutState>,
) -> Result<()> {
    let send = |message| send(&outbox, Ok(message));
    let place = || lockout.states.borrow().sharing.origin.child(&name);
    let tell_mode = async {
        let mut state = lockout.states.clone();
        loop {
            let own = state.borrow_and_update().sharing.clone();
            let theirs =
                Sharing { origin: own.origin.child(&name), clock_offset: 0, ..own.clone() };
            send(LockoutState { sharing: Some((&theirs).into()), ..LockoutState::default() })
                .await?;
            state.wait_for(|state| state.sharing != own).await?;
        }
    };
    let listen = async {
        loop {
            let report =
                reports.message().await.map_err(call_failed)?.context("it closed the stream")?;
            if let Some(echo) = report.clock_probe {
                let now = lockout.states.borrow().sharing.to_realm(Stamp::local_now()).0;
                send(LockoutState { clock: Some(Clock { echo, now }), ..LockoutState::default() })
                    .await?;
            }
            merge(&lockout, report.accounts, Some(place())).await?;
        }
    };
    let push =
        push(&lockout, None, |accounts| send(LockoutState { accounts, ..LockoutState::default() }));
    tokio::select! {
        ended = tell_mode => ended,
        ended = listen => ended,
        ended = push => ended.map(drop),
    }
}

/// The replica's end, with whichever upstream is in use. It runs until its task is stopped.
pub(crate) async fn follow(
    lockout: SharedLockout,
    upstreams: impl Into<Upstreams>,
    health: Health,
) {
    let upstreams = upstreams.into();
    let mut settlements = upstreams.settlements();
    loop {
        let index = upstreams.index_in_use();
        tokio::select! {
            () = exchange_with(&lockout, &upstreams.all()[index], &health) => {}
            _ = settlements.wait_for(|&in_use| in_use != index) => {}
        }
    }
}

async fn exchange_with(lockout: &SharedLockout, dialer: &Dialer, health: &Health) {
    let mut backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(2));
    // Each end greets the other before it reads its events. So after a connection that broke early,
    // the next one shows that sharing works only by lasting.
    let mut trial = Duration::ZERO;
    loop {
        let mut greeted_at = None;
        let Err(error) = connection(lockout, dialer, || {
            if greeted_at.get_or_insert_with(Instant::now).elapsed() >= trial {
                health.lockout_works(ExchangeWithUpstream);
            }
        })
        .await;
        let cause = format!("the exchange with {} failed: {error:#}", dialer.label);
        match greeted_at {
            Some(time) if time.elapsed() < SHORT_CONNECTION => {
                tracing::warn!("lockout is not being shared: {cause}");
                trial = SHORT_CONNECTION;
            }
            Some(_) => {
                backoff.succeeded();
                trial = Duration::ZERO;
            }
            // The follower of updates logs whatever keeps both connections from being made.
            None => trial = Duration::ZERO,
        }
        health.lockout_failed(ExchangeWithUpstream, cause);
        sleep(backoff.failed()).await;
    }
}

/// `on_message` is called each time that a message has been taken in.
async fn connection(
    lockout: &SharedLockout,
    dialer: &Dialer,
    mut on_message: impl FnMut(),
) -> Result<Infallible> {
    let mut client = dialer.connect().await?;
    let (reports, outgoing) = mpsc::channel(2);
    let mut incoming = timeout(PATIENCE, client.share_lockout(ReceiverStream::new(outgoing)))
        .await?
        .map_err(call_failed)?
        .into_inner();
    let send = |report| send(&reports, report);
    let (told, mut place) = tokio::sync::watch::channel(None::<Origin>);
    // A commit waits for any load or resync, and events must not wait with it.
    let (heard, mut to_adopt) = tokio::sync::watch::channel((None::<Sharing>, None));
    let settle = async {
        loop {
            to_adopt.changed().await?;
            let store = lockout.store.clone();
            let (told, offset) = to_adopt.borrow_and_update().clone();
            spawn_blocking(move || store.change_sharing(|own| adopt(own, told.as_ref(), offset)))
                .await??;
        }
    };
    let probe = async {
        loop {
            send(LockoutReport {
                clock_probe: Some(Stamp::local_now().0),
                ..LockoutReport::default()
            })
            .await?;
            sleep(HEARTBEAT).await;
        }
    };
    let listen = async {
        loop {
            let message = timeout(PATIENCE, incoming.message())
                .await?
                .map_err(call_failed)?
                .context("the upstream closed the stream")?;
            let offset = message.clock.and_then(clock_offset);
            let sharing = message.sharing.map(Sharing::try_from).transpose()?;
            if offset.is_some() {
                heard.send_modify(|heard| heard.1 = offset);
            }
            if let Some(sharing) = sharing {
                heard.send_modify(|heard| heard.0 = Some(sharing.clone()));
                told.send_if_modified(|old| {
                    old.replace(sharing.origin.clone()) != Some(sharing.origin)
                });
            }
            merge(lockout, message.accounts, None).await?;
            on_message();
        }
    };
    // The upstream refuses events that name this host's old place, so a change of place sends them
    // all again.
    let report = async {
        loop {
            let own = place.wait_for(Option::is_some).await?.clone();
            let push =
                push(lockout, own, |accounts| send(LockoutReport { accounts, clock_probe: None }));
            tokio::select! {
                ended = push => return ended,
                changed = place.changed() => changed?,
            }
        }
    };
    tokio::select! {
        ended = settle => ended,
        ended = probe => ended,
        ended = listen => ended,
        ended = report => ended,
    }
}

async fn send<T>(channel: &mpsc::Sender<T>, message: T) -> Result<()> {
    channel.send(message).await.ok().context("the other end has gone")
}

fn adopt(own: &mut Sharing, told: Option<&Sharing>, offset: Option<(i64, u64)>) {
    if let Some(told) = told {
        *own = Sharing { clock_offset: own.clock_offset, ..told.clone() };
    }
    if let Some((offset, _)) =
        offset.filter(|(offset, doubt)| offset.abs_diff(own.clock_offset) > doubt + CLOCK_NOISE)
    {
        own.clock_offset = offset;
    }
}

/// The realm's clock less ours, and by how much that may be wrong.
fn clock_offset(Clock { echo, now }: Clock) -> Option<(i64, u64)> {
    let round_trip = Stamp::local_now()
        .0
        .checked_signed_diff(echo)
        .filter(|time| (0..MAX_ROUND_TRIP).contains(time))?;
    Some((
        now.checked_signed_diff(echo)?.checked_sub(round_trip / 2)?,
        round_trip.unsigned_abs() / 2,
    ))
}

/// Sends every account, then each one that changes. With `only_from`, just that host's events and
/// those of the hosts below it.
async fn push<F: Future<Output = Result<()>>>(
    lockout: &SharedLockout,
    only_from: Option<Origin>,
    send: impl Fn(Vec<Account>) -> F,
) -> Result<Infallible> {
    let mut changes = lockout.changes();
    let mut state = lockout.states.clone();
    let mut cursor = Cursor::default();
    loop {
        state.wait_for(|state| state.sharing.mode != Mode::None).await?;
        changes.mark_unchanged();
        let store = lockout.store.clone();
        let (changed, moved) =
            spawn_blocking(move || (store.changed_events(&mut cursor, MAX_ACCOUNTS_READ), cursor))
                .await?;
        let changed = changed?;
        let mut message = Vec::new();
        let mut bytes = 0;
        cursor = moved;
        for (name, events) in &changed {
            let account = Account::new(
                name,
                events.iter().filter(|event| {
                    only_from.as_ref().is_none_or(|place| place.covers(&event.origin))
                }),
            );
            bytes += prost::Message::encoded_len(&account);
            message.extend((!account.events.is_empty()).then_some(account));
            if bytes > MAX_MESSAGE_BYTES {
                send(std::mem::take(&mut message)).await?;
                bytes = 0;
            }
        }
        if !message.is_empty() {
            send(message).await?;
            sleep(COALESCE).await;
        }
        if changed.len() < MAX_ACCOUNTS_READ {
            changes.changed().await?;
        }
    }
}

/// Takes events in. From a replica, whose place is `sender`, only some are believed.
async fn merge(
    lockout: &SharedLockout,
    accounts: Vec<Account>,
    sender: Option<Origin>,
) -> Result<()> {
    if accounts.is_empty() {
        return Ok(());
    }
    let store = lockout.store.clone();
    let work = move || {
        let mut accounts =
            accounts.into_iter().map(Account::into_parts).collect::<Result<Vec<_>, _>>()?;
        if let Some(sender) = sender {
            let snapshot = store.snapshot()?;
            let sharing = &snapshot.state().sharing;
            // A principal that does not exist gets no entry, which bounds what a replica can store.
            accounts.retain(|(name, _)| {
                sharing.mode != Mode::None
                    && snapshot.principal(name).is_ok_and(|found| found.is_some())
            });
            for (name, events) in &mut accounts {
                *events = believed(events, &sender, sharing.to_realm(Stamp::local_now()))
                    .with_context(|| format!("refused an event of {name}"))?;
            }
        }
        Ok(store.merge_events(&accounts)?)
    };
    spawn_blocking(work).await?
}

/// An event from the future is left out, and offered again once the replica has corrected its
/// offset, or when it next connects.
fn believed(events: &Events, sender: &Origin, now: Stamp) -> Result<Events> {
    if let Some(event) = events.iter().find(|event| !sender.covers(&event.origin)) {
        bail!("{} may not speak for {}", sender.0, event.origin.0);
    }
    let is_timely = |event: &&Event| event.stamp <= now.shifted(MAX_AHEAD);
    if !events.iter().all(|event| is_timely(&event)) {
        tracing::warn!(
            "passed over a lockout event from {} that is over ten minutes ahead; check its clock",
            sender.0
        );
    }
    Ok(events.iter().filter(is_timely).cloned().collect())
}

#[cfg(test)]
mod tests {
    use kreplica_lockout::EventKind;

    use super::*;

    #[test]
    fn a_replica_speaks_only_for_itself_and_those_below_and_only_for_the_present() {
        let count = |origin: &str, stamp| {
            let event = Event {
                kind: EventKind::Lock,
                stamp: Stamp(stamp),
                origin: Origin(origin.into()),
                count: 3,
            };
            believed(&[event].into_iter().collect(), &Origin("top/a".into()), Stamp(1))
                .inspect_err(|error| assert!(error.to_string().contains("may not speak for")))
                .ok()
                .map(|events| events.iter().count())
        };
        assert_eq!(
            [count("top/a", 1), count("top/a/b", 600_000_001), count("top/a", 600_000_002)],
            [Some(1), Some(1), Some(0)]
        );
        assert_eq!(
            ["top", "top/ab", "top/b", "top/b/a", "a", ""].map(|origin| count(origin, 1)),
            [None; 6]
        );
    }
}
