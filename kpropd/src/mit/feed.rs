//! Feeds stock kpropd replicas over iprop, as kadmind would.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, anyhow, ensure};
use kreplica_dump::{Escaped, Format, Patterns, Position, PrincipalName};
use kreplica_iprop::mit::rpc::accept;
use kreplica_iprop::mit::{self, MitUpdate, Procedure, Status, UpdatesReply};
use kreplica_krb5::{Context, Keytab};
use kreplica_store::{Backlog, Order, Store};
use parking_lot::Mutex;
use tokio::net::TcpListener;

use super::rpc_server::{Request, Server};
use super::send::Push;
use super::socket::{self, Visitor};
use super::{acl, probe, settings};
use crate::access::gate::Gate;
use crate::config::{IpropListen, ResyncExt};
use crate::health::{Health, Protocol, ReplicaKind};
use crate::ledger::{Ledger, Replica, Resync, ResyncCause};
use crate::outlet::{Hearing, Outlet, Unavailable};
use crate::soundness::Soundness;
use crate::tasks::Tasks;

/// A stock replica asks again only at its next poll, so replies are generous.
const REPLY_BYTES: usize = 16 << 20;
/// A stock kpropd whose call fails connects again at once, so the pause has to be made here.
const RECONNECT_PAUSE: Duration = Duration::from_secs(1);
/// How long a promised dump may wait to be confirmed. The replica waits five minutes for it, and
/// cannot be told to stop.
const DUMP_PATIENCE: Duration = Duration::from_secs(240);

pub(crate) struct Feed {
    pub settings: IpropListen,
    pub resync_ext: ResyncExt,
    pub store: Store,
    pub outlet: Outlet,
    pub soundness: Soundness,
    pub ledger: Ledger,
    pub health: Health,
    pub tasks: Tasks,
    pub clients: Clients,
}

/// What is remembered of clients between their connections.
#[derive(Default)]
pub(crate) struct Clients {
    /// The replicas that a dump is on its way to.
    resyncing: Mutex<BTreeSet<PrincipalName>>,
    /// When each client that has connected within the last pause did so.
    arrivals: Mutex<BTreeMap<PrincipalName, Instant>>,
}

/// What the ACL says of a client.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Access {
    Allowed,
    Denied,
    /// The ACL cannot be read.
    Undecided,
}

/// What is remembered of one connection between its calls.
struct Conversation {
    client: PrincipalName,
    /// Why a full resync was last called for.
    resync_cause: ResyncCause,
    last_poll: Option<Instant>,
    /// The seconds between the last two polls.
    last_rest: u32,
}

/// Whether a name in the ledger is that of a stock replica that may still poll.
pub(crate) fn is_fed(settings: &IpropListen, name: &str) -> bool {
    let Ok(name) = name.parse() else { return false };
    Context::new(Some(&settings.realm))
        .is_ok_and(|context| acl::may_replicate(&context, &settings.acl, &name).unwrap_or(true))
}

impl Feed {
    /// Finds faults in the set-up at the start, not at the first poll.
    pub fn check(settings: &IpropListen) -> Result<()> {
        kreplica_krb5::require_gssapi()?;
        let context = Context::new(Some(&settings.realm))?;
        let keytab = Keytab::open(&context, Some(settings.keytab.as_os_str()))?;
        let primary = settings::admin_server(&kreplica_krb5::KdcConfig::of(&context)?, None)?;
        let names = primary
            .map_or_else(|| context.own_names("kiprop"), |host| context.iprop_names(&host))?;
        keytab.require_any("kiprop", &names[0])?;
        let own = keytab
            .own_principal("host")
            .context("a full resync is sent with kprop, as this host")?;
        acl::may_replicate(&context, &settings.acl, &own).map(drop)
    }

    pub fn start(self, listener: TcpListener, gate: Gate) {
        let tasks = self.tasks.clone();
        let feed = Arc::new(self);
        socket::serve_each(listener, "iprop", gate, &tasks, move |visitor| feed.serve(visitor));
    }

    fn serve(self: &Arc<Self>, visitor: &mut Visitor) -> Result<()> {
        // Waiting for the first byte avoids making a Kerberos context for a silent peer.
        visitor.socket.peek(&mut [0])?;
        let context = Context::new(Some(&self.settings.realm))?;
        let keytab = Keytab::open(&context, Some(self.settings.keytab.as_os_str()))?;
        let mut server = Server::accept(&visitor.socket, &keytab).inspect_err(|error| {
            // Any failure other than a Kerberos one comes from a stray connection, and is only logged.
            if error.downcast_ref::<kreplica_krb5::Error>().is_some() {
                let cause = format!("from {}: {error:#}", visitor.address.ip());
                let cause = Escaped(cause.as_bytes()).to_string();
                self.health.stranger_refused(Protocol::Iprop, cause);
            }
        })?;
        let client = server.client.clone();
        self.pace(&client);
        let mut conversation = Conversation {
            client: client.clone(),
            resync_cause: ResyncCause::Requested,
            last_poll: None,
            last_rest: 0,
        };
        let mut presence = None;
        let mut converse = || {
            while let Some(request) = server.next()? {
                let access = self.access(&context, &client, visitor.address);
                if access == Access::Allowed {
                    server.trust();
                    visitor.stranger = None;
                }
                match access {
                    _ if probe::is_probe(&request) => {}
                    Access::Allowed if presence.is_none() => {
                        presence = Some(self.health.presence(&client.to_string()));
                        self.health.forget_stranger(Protocol::Iprop);
                    }
                    Access::Denied => self.report_denial(&client, visitor.address),
                    Access::Allowed | Access::Undecided => {}
                }
                ensure!(
                    access != Access::Denied || presence.is_none(),
                    "its privilege was withdrawn"
                );
                match self.answer(&mut conversation, &request, access) {
                    Ok(results) => server.reply(&request, &results),
                    Err(status) => server.fail(&request, status),
                }?;
            }
            Ok(())
        };
        let outcome = converse();
        if let Some(presence) = presence.filter(|_| server.has_expired()) {
            presence.end_with_ticket();
        }
        outcome
    }

    /// Holds back a client that has only just connected before.
    fn pace(&self, client: &PrincipalName) {
        let mut arrivals = self.clients.arrivals.lock();
        arrivals.retain(|_, time| time.elapsed() < RECONNECT_PAUSE);
        let is_hasty = arrivals.contains_key(client);
        let pause = if is_hasty { RECONNECT_PAUSE } else { Duration::ZERO };
        arrivals.insert(client.clone(), Instant::now() + pause);
        drop(arrivals);
        if is_hasty {
            self.tasks.pause(pause);
        }
    }

    fn access(&self, context: &Context, client: &PrincipalName, address: SocketAddr) -> Access {
        match acl::may_replicate(context, &self.settings.acl, client) {
            Ok(true) => Access::Allowed,
            Ok(false) => {
                tracing::warn!("refused {}", self.denial(client, address));
                Access::Denied
            }
            Err(error) => {
                tracing::error!("cannot feed {client} until the ACL is corrected: {error:#}");
                Access::Undecided
            }
        }
    }

    fn denial(&self, client: &PrincipalName, address: SocketAddr) -> String {
        format!("{client} at {address}: it lacks `p` in {}", self.settings.acl.display())
    }

    /// A stock kpropd exits when it is denied, so the denial of a known replica is kept in the ledger.
    fn report_denial(&self, client: &PrincipalName, address: SocketAddr) {
        let mark = |replica: &mut Replica| !std::mem::replace(&mut replica.is_denied, true);
        match self.ledger.change_known_replica(&client.to_string(), mark) {
            Some(true) => self.ledger.save(),
            Some(false) => {}
            None => self.health.stranger_refused(Protocol::Iprop, self.denial(client, address)),
        }
    }

    /// The results, or one of [`accept`]'s failures.
    ///
    /// A fault of this host is answered as `Busy`. A stock kpropd then waits and asks again, where
    /// it would exit on `Error`, and reconnect with no pause if the connection were closed.
    fn answer(
        self: &Arc<Self>,
        conversation: &mut Conversation,
        request: &Request,
        access: Access,
    ) -> Result<Vec<u8>, u32> {
        let has_data = || self.store.state().is_ok_and(|state| state.has_data());
        let obstacle = match access {
            Access::Denied => Some(Status::PermissionDenied),
            Access::Allowed if has_data() => None,
            Access::Allowed | Access::Undecided => Some(Status::Busy),
        };
        let format = match Procedure::of(request.procedure).ok_or(accept::PROC_UNAVAIL)? {
            Procedure::Null => return Ok(Vec::new()),
            Procedure::GetUpdates => {
                let position =
                    mit::decode_position(&request.arguments).or(Err(accept::GARBAGE_ARGS))?;
                let obstacle =
                    obstacle.or(probe::is_probe(request).then_some(Status::FullResyncNeeded));
                let reply = obstacle.map_or_else(
                    || self.updates(conversation, position),
                    |status| Ok(UpdatesReply::bare(status)),
                );
                let reply = reply.unwrap_or_else(|error| {
                    if error.is::<Unavailable>() {
                        tracing::warn!("told {} to wait: {error}", conversation.client);
                    } else {
                        tracing::error!("cannot feed {}: {error:#}", conversation.client);
                        self.soundness.note(&error);
                    }
                    UpdatesReply::bare(Status::Busy)
                });
                return Ok(reply.encode());
            }
            Procedure::FullResync => Format::Iprop,
            Procedure::FullResyncExt if self.resync_ext == ResyncExt::Withheld => {
                return Err(accept::PROC_UNAVAIL);
            }
            Procedure::FullResyncExt => {
                match request.arguments.first_chunk().ok_or(accept::GARBAGE_ARGS)? {
                    [0, 0, 0, 0] => Format::Iprop,
                    _ => Format::Ipropx,
                }
            }
        };
        let Conversation { client, resync_cause: cause, .. } = conversation;
        Ok(mit::encode_resync_reply(
            obstacle.unwrap_or_else(|| self.promise_dump(client, format, cause.clone())),
        ))
    }

    fn promise_dump(
        self: &Arc<Self>,
        client: &PrincipalName,
        format: Format,
        cause: ResyncCause,
    ) -> Status {
        if self.outlet.ensure_open().is_err() {
            return Status::Busy;
        }
        let host = match &client.components()[..] {
            [_, host] => String::from_utf8_lossy(host).into_owned(),
            _ => {
                self.report_resync(client, Err(anyhow!("its name has no host in it")));
                return Status::Error;
            }
        };
        // If a dump is already on its way to this replica, no second one is sent.
        if self.clients.resyncing.lock().insert(client.clone()) {
            let feed = self.clone();
            let client = client.clone();
            self.tasks.spawn_blocking(move || {
                let pushed = feed.push(&client, &host, format);
                feed.report_resync(&client, pushed.map(|position| (position, format, cause)));
            });
        }
        Status::Ok
    }

    /// Gives the position of the dump, once the replica has confirmed that it is loaded.
    fn push(&self, client: &PrincipalName, host: &str, format: Format) -> Result<Position> {
        let context = Context::new(Some(&self.settings.realm));
        let send = || {
            let context = context.as_ref().map_err(Clone::clone)?;
            let keytab = Keytab::open(context, Some(self.settings.keytab.as_os_str()))?;
            let snapshot = self.outlet.whole_snapshot(DUMP_PATIENCE)?;
            let all = Patterns::default();
            // kprop announces the size first. Writing twice costs less than a copy on disk, and
            // gives the same bytes, because these formats have no counters.
            let size = snapshot.write_dump(Tally(0), format, &all, Order::Ascending)?.0.0;
            let push = Push::start(context, &keytab, host, self.settings.kprop_port, size)?;
            let closer = socket::close_on_stop(push.socket(), &self.tasks)?;
            let (push, _) = snapshot.write_dump(push, format, &all, Order::Ascending)?;
            anyhow::Ok((push, closer, snapshot.state().history.head))
        };
        let sent = send();
        // The replica may ask again as soon as it has loaded, which is before we hear of that.
        self.clients.resyncing.lock().remove(client);
        sent.and_then(|(push, _closer, position)| push.finish().map(|()| position))
    }

    /// `sent` has the dump's position and format, and why it was needed.
    fn report_resync(&self, client: &PrincipalName, sent: Result<(Position, Format, ResyncCause)>) {
        let name = client.to_string();
        let failure = sent.as_ref().err().map(|error| format!("{error:#}"));
        self.health.replica_resync_ended(&name, failure);
        self.ledger.change_replica(&name, |replica| {
            replica.kind = ReplicaKind::Stock;
            if let Ok((position, format, cause)) = &sent {
                replica.heard_at(*position);
                Resync::add_to(&mut replica.resyncs, cause, *format);
            }
        });
        match sent {
            Ok((_, format, _)) => {
                tracing::info!("sent {client} a full resync in the {format} format")
            }
            Err(error) => tracing::warn!("cannot send {client} a full resync: {error:#}"),
        }
    }

    fn is_stale(&self) -> bool {
        self.health.staleness(self.ledger.read(|host| host.last_push)).is_some()
    }

    fn updates(&self, conversation: &mut Conversation, position: Position) -> Result<UpdatesReply> {
        let name = conversation.client.to_string();
        let rest =
            conversation.last_poll.replace(Instant::now()).map(|time| time.elapsed().as_secs());
        self.ledger.change_replica(&name, |replica| {
            replica.kind = ReplicaKind::Stock;
            let rest: Option<u32> = rest.and_then(|seconds| seconds.try_into().ok());
            // The longer of the last two rests counts. One poll on a signal then does not shorten the
            // interval, and one long stall does not lengthen it for ever.
            if let Some(rest) = rest {
                replica.poll_seconds = rest.max(conversation.last_rest);
                conversation.last_rest = rest;
            }
            replica.heard_at(position);
            replica.is_denied = false;
        });
        let view = self.outlet.view_for(position, &Hearing::default())?;
        let expressed = match view.updates_after(position, REPLY_BYTES)? {
            Backlog::Resync(reason) => Err(ResyncCause::Log(reason)),
            Backlog::Updates(updates) => updates
                .iter()
                .map(|update| {
                    MitUpdate::express(update).ok_or_else(|| {
                        ResyncCause::IpropCannotExpress(update.change.name().clone())
                    })
                })
                .collect::<Result<Vec<_>, _>>(),
        };
        match expressed {
            Ok(_) => self.health.replica_follows(&name),
            Err(_) => self.health.replica_needs_resync(&name),
        }
        Ok(match expressed {
            Ok(updates) => match updates.last() {
                Some(last) => UpdatesReply { last: last.position, updates, status: Status::Ok },
                // The replica would take `Nil` for proof that it is in step with the realm.
                None if self.is_stale() => UpdatesReply::bare(Status::Busy),
                None => UpdatesReply { last: position, updates, status: Status::Nil },
            },
            Err(cause) => {
                tracing::info!("{name} needs a full resync: {cause}");
                conversation.resync_cause = cause;
                UpdatesReply::bare(Status::FullResyncNeeded)
            }
        })
    }
}

/// Counts what is written to it.
struct Tally(u64);

impl Write for Tally {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0 += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
