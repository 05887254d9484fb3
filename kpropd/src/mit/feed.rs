//! Feeds stock kpropd replicas over iprop, as kadmind would.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::sync::Arc;

use anyhow::{Context as _, Result, ensure};
use kreplica_dump::{Format, Patterns, Position, PrincipalName};
use kreplica_iprop::mit::rpc::accept;
use kreplica_iprop::mit::{self, MitUpdate, Procedure, Status, UpdatesReply};
use kreplica_krb5::{Context, Keytab};
use kreplica_store::{Backlog, Order};
use parking_lot::Mutex;

use super::rpc_server::{Request, Server};
use super::socket::Visitor;
use super::{Push, acl};
use crate::daemon::Shared;
use crate::ledger::Resync;
use crate::{IpropListen, ResyncExt, gate};

/// A stock replica asks again only at its next poll, so replies are generous.
const REPLY_BYTES: usize = 16 << 20;

struct Feed {
    settings: IpropListen,
    /// The replicas that a dump is on its way to.
    resyncing: Mutex<BTreeSet<PrincipalName>>,
}

/// Checks the set-up and binds the port. The result starts serving.
pub(crate) async fn start(settings: &IpropListen) -> Result<impl FnOnce(&Arc<Shared>) + use<>> {
    check(settings)?;
    let listener = gate::bind(&settings.address).await?;
    let (address, feed) = (
        listener.local_addr()?,
        Arc::new(Feed { settings: settings.clone(), resyncing: Mutex::default() }),
    );
    Ok(move |shared: &Arc<Shared>| {
        tracing::info!("listening for iprop on {address}");
        shared.serve_each(listener, "iprop", move |shared, visitor| feed.serve(shared, visitor));
    })
}

/// Whether a name in the ledger is that of a stock replica that may still poll.
pub(crate) fn is_fed(shared: &Shared, name: &str) -> bool {
    let (Some(settings), Ok(name)) = (&shared.config.iprop_listen, name.parse()) else {
        return false;
    };
    Context::new(Some(&settings.realm))
        .is_ok_and(|context| acl::may_replicate(&context, &settings.acl, &name).unwrap_or(true))
}

fn check(settings: &IpropListen) -> Result<()> {
    kreplica_krb5::require_gssapi()?;
    let context = Context::new(Some(&settings.realm))?;
    let keytab = Keytab::open(&context, Some(settings.keytab.as_os_str()))?;
    ensure!(
        !keytab.principals_of("kiprop")?.is_empty(),
        "{} has no kiprop/ key; add that of kiprop/ADMIN_SERVER with kadmin's ktadd",
        keytab.name()
    );
    let own =
        keytab.own_principal("host").context("a full resync is sent with kprop, as this host")?;
    acl::may_replicate(&context, &settings.acl, &own).map(drop)
}

impl Feed {
    fn serve(self: &Arc<Self>, shared: &Arc<Shared>, visitor: &mut Visitor) -> Result<()> {
        // A stranger that says nothing costs no Kerberos context.
        visitor.socket.peek(&mut [0])?;
        let context = Context::new(Some(&self.settings.realm))?;
        let keytab = Keytab::open(&context, Some(self.settings.keytab.as_os_str()))?;
        let mut server = Server::accept(&visitor.socket, &keytab)?;
        let (client, mut presence) = (server.client.clone(), None);
        let mut reason = "the replica asked for one".to_owned();
        while let Some(request) = server.next()? {
            let is_allowed = acl::may_replicate(&context, &self.settings.acl, &client)?;
            if is_allowed {
                server.trust();
                visitor.probation = None;
                presence.get_or_insert_with(|| shared.presence(&client.to_string()));
            } else {
                tracing::warn!(
                    "refused {client} at {}: it lacks `p` in {}",
                    visitor.address,
                    self.settings.acl.display()
                );
                ensure!(presence.is_none(), "its privilege was withdrawn");
            }
            match self.answer(shared, &client, &request, is_allowed, &mut reason) {
                Ok(results) => server.reply(&request, &results),
                Err(status) => server.fail(&request, status),
            }?;
        }
        Ok(())
    }

    /// The results, or one of [`accept`]'s failures. `reason` is why a resync was last called for.
    fn answer(
        self: &Arc<Self>,
        shared: &Arc<Shared>,
        client: &PrincipalName,
        request: &Request,
        is_allowed: bool,
        reason: &mut String,
    ) -> Result<Vec<u8>, u32> {
        let obstacle = match shared.store.state() {
            _ if !is_allowed => Some(Status::PermissionDenied),
            Ok(state) => (!state.has_data()).then_some(Status::Busy),
            Err(_) => Some(Status::Error),
        };
        let format = match Procedure::of(request.procedure).ok_or(accept::PROC_UNAVAIL)? {
            Procedure::Null => return Ok(Vec::new()),
            Procedure::GetUpdates => {
                let position =
                    mit::decode_position(&request.arguments).or(Err(accept::GARBAGE_ARGS))?;
                let reply = obstacle.map_or_else(
                    || updates(shared, client, position, reason),
                    |status| Ok(UpdatesReply::bare(status)),
                );
                let reply =
                    reply.inspect_err(|error| tracing::error!("cannot feed {client}: {error:#}"));
                return Ok(reply.unwrap_or(UpdatesReply::bare(Status::Error)).encode());
            }
            Procedure::FullResync => Format::Iprop,
            Procedure::FullResyncExt if shared.config.resync_ext == ResyncExt::Withheld => {
                return Err(accept::PROC_UNAVAIL);
            }
            Procedure::FullResyncExt => {
                match request.arguments.first_chunk().ok_or(accept::GARBAGE_ARGS)? {
                    [0, 0, 0, 0] => Format::Iprop,
                    _ => Format::Ipropx,
                }
            }
        };
        Ok(mit::encode_resync_reply(
            obstacle.unwrap_or_else(|| self.promise_dump(shared, client, format, reason.clone())),
        ))
    }

    fn promise_dump(
        self: &Arc<Self>,
        shared: &Arc<Shared>,
        client: &PrincipalName,
        format: Format,
        reason: String,
    ) -> Status {
        let host = match &client.components()[..] {
            [_, host] => String::from_utf8_lossy(host).into_owned(),
            _ => {
                tracing::warn!("cannot send {client} a dump, because its name has no host in it");
                return Status::Error;
            }
        };
        // A dump that is on its way already keeps the promise.
        if self.resyncing.lock().insert(client.clone()) {
            let (feed, client) = (self.clone(), client.clone());
            shared.spawn_blocking(move |shared| match feed.push(shared, &client, &host, format) {
                Ok(()) => {
                    tracing::info!("sent {client} a full resync in the {format} format");
                    shared.ledger.replica(&client.to_string(), |replica| {
                        Resync::add_to(&mut replica.resyncs, reason, format)
                    });
                }
                Err(error) => tracing::warn!("cannot send {client} a full resync: {error:#}"),
            });
        }
        Status::Ok
    }

    fn push(
        &self,
        shared: &Shared,
        client: &PrincipalName,
        host: &str,
        format: Format,
    ) -> Result<()> {
        let context = Context::new(Some(&self.settings.realm));
        let send = || {
            let context = context.as_ref().map_err(Clone::clone)?;
            let keytab = Keytab::open(context, Some(self.settings.keytab.as_os_str()))?;
            let (snapshot, all) = (shared.store.snapshot()?, Patterns::default());
            // kprop announces the size first. Writing twice costs less than a copy on disk, and
            // gives the same bytes, because these formats have no counters.
            let size = snapshot.write_dump(Tally(0), format, &all, Order::Ascending)?.0.0;
            let push = Push::start(context, &keytab, host, self.settings.kprop_port, size)?;
            let tie = shared.tie(push.socket())?;
            anyhow::Ok((snapshot.write_dump(push, format, &all, Order::Ascending)?.0, tie))
        };
        let sent = send();
        // The replica may ask again as soon as it has loaded, which is before we hear of that.
        self.resyncing.lock().remove(client);
        sent.and_then(|(push, _tie)| push.finish())
    }
}

fn updates(
    shared: &Shared,
    client: &PrincipalName,
    position: Position,
    reason: &mut String,
) -> Result<UpdatesReply> {
    shared.ledger.replica(&client.to_string(), |replica| replica.heard_at(position));
    let expressed = match shared.store.snapshot()?.updates_after(position, REPLY_BYTES)? {
        Backlog::Resync(reason) => Err(reason.to_string()),
        Backlog::Updates(updates) => updates
            .iter()
            .map(|update| {
                MitUpdate::express(update).ok_or_else(|| {
                    format!("iprop cannot express a change to {}", update.change.name())
                })
            })
            .collect::<Result<Vec<_>, _>>(),
    };
    Ok(match expressed {
        Ok(updates) => match updates.last() {
            Some(last) => UpdatesReply { last: last.position, updates, status: Status::Ok },
            None => UpdatesReply { last: position, updates, status: Status::Nil },
        },
        Err(cause) => {
            tracing::info!("{client} needs a full resync: {cause}");
            *reason = cause;
            UpdatesReply::bare(Status::FullResyncNeeded)
        }
    })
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
