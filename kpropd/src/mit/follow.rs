//! Starts a replica of a stock primary: it takes kprop pushes and, with iprop, polls for updates.

use std::net::TcpStream;
use std::os::fd::AsFd;
use std::sync::Arc;

use anyhow::{Context as _, Result};
use kreplica_dump::{Escaped, PrincipalName};
use kreplica_krb5::{Context, KdcConfig, Keytab};
use kreplica_store::{Error, Role};

use super::poll;
use super::receive::{Sender, receive};
use super::replay::Replays;
use super::replica::{StockReplica, Transfer};
use super::settings::ignored_switch;
use super::socket::{self, Visitor};
use crate::access::gate::Gate;
use crate::config::{IpropUpstream, Lifetime, MitUpstream, Pushes};
use crate::fault::MayPass;
use crate::health::{Feeding, Protocol};
use crate::ledger::Inetd;

/// How much of the cause of a refusal is kept. A stranger chooses some of its words.
const MAX_CAUSE_BYTES: usize = 1024;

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

/// Keeps the store up to date until its tasks are stopped. It becomes a replica with the first data.
pub(crate) async fn start(replica: StockReplica, gate: Gate) -> Result<()> {
    let replica = Arc::new(replica);
    let settings = &replica.settings;
    let iprop = polling(settings).cloned();
    let client = check(settings, iprop.as_ref())?;
    // A Kerberos context cannot be held across an `await`.
    let replays = {
        let context = Context::new(Some(&settings.realm))?;
        replica.health.switch_ignored(ignored_switch(&KdcConfig::of(&context)?)?);
        Arc::new(Replays::new(&context, settings.rcache_v1.clone())?)
    };
    let listener = match settings.pushes {
        Pushes::Port(port) => Some(socket::listen_everywhere(port).await?),
        Pushes::Inetd => None,
    };
    take_over(&replica)?;
    let tasks = replica.tasks.clone();
    if let Some((iprop, client)) = iprop.zip(client) {
        let replica = replica.clone();
        tasks.spawn_blocking(move || poll::run(&replica, &iprop, client));
    }
    if let Some(listener) = listener {
        tracing::info!("listening for kprop on {}", listener.local_addr()?);
        let serve = move |visitor: &mut Visitor| take_push(&replica, &replays, visitor);
        socket::serve_each(listener, "kprop", gate, &tasks, serve);
        return Ok(());
    }
    let socket = socket::prepare(TcpStream::from(std::io::stdin().as_fd().try_clone_to_owned()?))?;
    let address = socket.peer_addr().context("standard input is not a connection")?;
    let mut visitor = Visitor { stranger: Some(gate.admit(&socket, address)?), socket, address };
    tasks.spawn_blocking(move || {
        replica.exit.request(receive_and_report(&replica, &replays, &mut visitor).map(drop))
    });
    Ok(())
}

/// Refuses a primary's store, and brings a replica's store and ledger into line with the settings.
fn take_over(replica: &StockReplica) -> Result<()> {
    let settings = &replica.settings;
    let state = replica.store.state()?;
    match state.role {
        Role::Primary => return Err(Error::Primary.into()),
        Role::Standalone => {}
        Role::Replica { .. } | Role::Demoted => {
            let mut transaction = replica.store.begin_from_mit()?;
            transaction.follow_mit(settings.primary_name());
            transaction.commit()?;
        }
    }
    replica.ledger.change(|host| {
        if state.mit_position.is_none() {
            host.forget_stock_primary();
        } else if host.last_push.is_none() {
            // Version 0.1.0 enters a push only as a full resync.
            host.last_push = host.resyncs.last().map(|resync| resync.time);
        }
        host.become_stock_replica(state.history.head);
        let max_push_age = settings.max_push_age;
        host.inetd = (settings.pushes == Pushes::Inetd).then_some(Inetd { max_push_age });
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
    if let Some(name) = &iprop.principal {
        return Ok(Some(context.principal(name)?.name()?));
    }
    let no_name = "cannot choose a name to poll as; give --iprop-principal";
    keytab.require_any("kiprop", &context.own_names("kiprop")?[0]).context(no_name)?;
    // Among several keys, the choice can rest on DNS.
    keytab.own_principal("kiprop").map(Some).context(MayPass(no_name))
}

fn take_push(replica: &StockReplica, replays: &Replays, visitor: &mut Visitor) -> Result<()> {
    let outcome = receive_and_report(replica, replays, visitor);
    let transfer = outcome.as_ref().map_or(Transfer::Failed, |transfer| *transfer);
    let outcome = outcome.map(drop);
    // A push from a peer that was never admitted must not affect the poller, or end a `-t` run.
    if visitor.stranger.is_some() {
        return outcome;
    }
    if replica.settings.iprop.is_none() && replica.settings.lifetime == Lifetime::Once {
        replica.exit.request(outcome);
        return Ok(());
    }
    replica.handover.lock().last_transfer = Some(transfer);
    if outcome.is_ok() {
        replica.poll_now.notify_one();
    }
    outcome
}

/// Takes one push, and reports how it ended.
///
/// A refusal is a problem only if the sender has proved to be a host, or is in the ACL. Anyone can
/// send a bad ticket, and any user a good one, so those cause no more than a warning.
fn receive_and_report(
    replica: &StockReplica,
    replays: &Replays,
    visitor: &mut Visitor,
) -> Result<Transfer> {
    let mut sender = Sender::Unknown;
    let outcome = receive(replica, replays, visitor, &mut sender);
    let describe = |error: &anyhow::Error| {
        let text = format!("from {}: {error:#}", visitor.address.ip());
        Escaped(&text.as_bytes()[..text.floor_char_boundary(MAX_CAUSE_BYTES)]).to_string()
    };
    match (&outcome, sender) {
        (Ok(_), _) => replica.health.forget_stranger(Protocol::Kprop),
        (Err(_), Sender::Unknown) => {}
        (Err(error), Sender::Proved(name))
            if name.host_of("host").is_some() || visitor.stranger.is_none() =>
        {
            replica.ledger.change(|host| host.refused_push = Some(describe(error)));
        }
        (Err(error), _) => replica.health.stranger_refused(Protocol::Kprop, describe(error)),
    }
    replica.ledger.save();
    outcome
}
