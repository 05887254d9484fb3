//! The receiving side of kprop. The dump is loaded as it arrives, committed once the last block
//! has been checked, and only then acknowledged.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::mpsc::{self, Receiver, SyncSender};

use anyhow::{Context as _, Result, bail, ensure};
use kreplica_dump::{Format, Octets, Position, PrincipalName, PrivateFile, Reader, Timestamp};
use kreplica_iprop::Name;
use kreplica_iprop::mit::kprop::{self, GREETING, MAX_FRAME_BYTES};
use kreplica_krb5::{Context, Exchange, Keytab};
use kreplica_store::{Extent, Guard, LoadOptions, LoadReport, Overwrite, Store};

use super::acl;
use super::replay::Replays;
use super::replica::{StockReplica, Transfer};
use super::socket::Visitor;
use crate::access::gate;
use crate::config::MitUpstream;
use crate::ledger::ResyncCause;
use crate::realm_keys;

/// How far a sender has shown who it is.
pub(super) enum Sender {
    /// It has not even offered a ticket, like a port scanner.
    Unknown,
    /// Its ticket proved nothing. A stale keytab here looks the same as a forgery or a replay.
    Unproved,
    /// Kerberos vouches for this name, whether or not the name may push.
    Proved(PrincipalName),
}

/// Takes one push. If the sender is allowed to push, it no longer counts as a stranger.
pub(super) fn receive(
    replica: &StockReplica,
    replays: &Replays,
    visitor: &mut Visitor,
    sender: &mut Sender,
) -> Result<Transfer> {
    let settings = &replica.settings;
    let mut stranger = (&visitor.socket).take(gate::MAX_BYTES as u64);
    let greeting = [kprop::read_frame(&mut stranger, 64)?, kprop::read_frame(&mut stranger, 64)?];
    let mismatch = greeting.iter().zip(GREETING).position(|(sent, expected)| sent != expected);
    (&visitor.socket).write_all(&[mismatch.map_or(0, |index| index as u8 + 1)])?;
    ensure!(mismatch.is_none(), "it does not speak kprop5_01");
    let request = kprop::read_frame(&mut stranger, gate::MAX_BYTES)?;
    *sender = Sender::Unproved;

    let context = Context::new(Some(&settings.realm))?;
    let mut exchange = Exchange::new(&context, visitor.socket.local_addr()?.ip())?;
    let outcome = authenticate(&context, &mut exchange, settings, replays, &request, sender)
        .and_then(|client| {
            visitor.stranger = None;
            send(&visitor.socket, &[])?;
            send(&visitor.socket, &exchange.reply()?)?;
            tracing::info!("receiving a push from {client} at {}", visitor.address);
            transfer(replica, &mut exchange, &visitor.socket, &client)
                .context("the push changed nothing")
        });
    match outcome {
        Ok((confirmation, transfer)) => send(&visitor.socket, &confirmation)
            .map(|()| transfer)
            .context("the push was loaded, but not acknowledged"),
        Err(error) => {
            explain(&context, visitor, &error);
            Err(error)
        }
    }
}

fn authenticate(
    context: &Context,
    exchange: &mut Exchange<'_>,
    settings: &MitUpstream,
    replays: &Replays,
    request: &[u8],
    sender: &mut Sender,
) -> Result<PrincipalName> {
    let keytab = Keytab::open(context, settings.keytab.as_deref())?;
    let proof = exchange.accept(request, &keytab).context("authentication failed")?;
    // This comes before the ACL, so that a refused request cannot be replayed once the ACL allows it.
    replays.check(context, &proof)?;
    context.require_service(&proof.server, "host")?;
    *sender = Sender::Proved(proof.client.clone());
    let is_listed = acl::may_push(context, &settings.acl, &proof.client, Some(proof.enctype))?;
    ensure!(
        is_listed,
        "{} is not in {}, or not with this enctype; each line there is a whole name, with its realm",
        proof.client,
        settings.acl.display()
    );
    Ok(proof.client)
}

/// Gives the signed confirmation.
fn transfer(
    replica: &StockReplica,
    exchange: &mut Exchange<'_>,
    socket: &TcpStream,
    client: &PrincipalName,
) -> Result<(Vec<u8>, Transfer)> {
    let size = kprop::decode_size(
        &exchange.verify(&next_frame(socket)?).context("cannot read the dump's size")?,
    )?;
    exchange.start_chaining()?;
    let copy = replica
        .settings
        .copy
        .as_deref()
        .map(|path| PrivateFile::create(path).with_context(|| path.display().to_string()));
    let (blocks, arrived) = mpsc::sync_channel(64);
    let input =
        Blocks { arrived, block: io::Cursor::default(), missing: size, copy: copy.transpose()? };
    let (decrypted, loaded) = std::thread::scope(|scope| {
        let loader = scope.spawn(|| replica.soundness.resync(|store| load(replica, store, input)));
        let decrypted = decrypt(exchange, socket, size, blocks);
        (decrypted, loader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    });
    let Some((format, report)) = decrypted.and(loaded)? else {
        tracing::warn!("passed over a dump that is older than this store");
        return Ok((exchange.sign(&kprop::encode_size(size))?, Transfer::Stale));
    };
    replica.ledger.change(|host| {
        host.last_push = Some(Timestamp::now().0);
        host.refused_push = None;
    });
    let awaited = replica.handover.lock().awaited.take();
    let cause = awaited.map_or_else(|| ResyncCause::PushedBy(client.clone()), |it| it.cause);
    replica.ledger.note_resync(&cause, format, &report);
    Ok((exchange.sign(&kprop::encode_size(size))?, Transfer::Loaded))
}

fn decrypt(
    exchange: &mut Exchange<'_>,
    socket: &TcpStream,
    size: u64,
    blocks: SyncSender<Octets>,
) -> Result<()> {
    let mut received = 0;
    while received < size {
        let block = next_frame(socket).and_then(|message| Ok(exchange.unseal(&message)?));
        let block =
            block.with_context(|| format!("the transfer failed at byte {received} of {size}"))?;
        received += block.len() as u64;
        ensure!(
            !block.is_empty() && received <= size,
            "the blocks do not add up to the announced {size} bytes"
        );
        if blocks.send(block).is_err() {
            // The load has failed, and will say why.
            break;
        }
    }
    Ok(())
}

/// `None` for a stale dump.
fn load(
    replica: &StockReplica,
    store: &Store,
    mut input: Blocks,
) -> Result<Option<(Format, LoadReport)>> {
    let settings = &replica.settings;
    let mut reader = Reader::new(&mut input, "the dump").map_err(kreplica_store::Error::from)?;
    let header = reader.header();
    let held = replica.handover.lock().awaited.as_ref().and_then(|awaited| awaited.beyond);
    let time = |position: Position| (position.seconds, position.microseconds);
    if held.is_some_and(|held| {
        header.format.is_iprop()
            && header.position.serial <= held.serial
            && time(header.position) <= time(held)
    }) {
        drop(reader);
        return Ok(io::copy(&mut input, &mut io::sink()).map(|_| None)?);
    }
    let mut transaction = store.begin_from_mit()?;
    let mut needed = vec![Name::Principal(realm_keys::krbtgt(settings.realm.as_bytes()))];
    // A relay may not know the master key's name, so only a key that it holds is insisted on.
    let master_key = Name::Principal(realm_keys::master_key(settings.realm.as_bytes()));
    if transaction.get(&master_key)?.is_some() {
        needed.push(master_key);
    }
    let options =
        LoadOptions { extent: Extent::Full(Guard::RealmKeys), overwrite: Overwrite::NOTHING };
    let report = transaction.load(&mut reader, options)?;
    reader.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
    drop(reader);
    ensure!(input.missing == 0, "the dump ends before its announced size");
    for name in needed {
        ensure!(
            transaction.get(&name)?.is_some(),
            "the dump has no {name}; was it cut short, or is it of a realm other than {}?",
            settings.realm
        );
    }
    transaction.count_full_resync(header.format);
    transaction.set_mit_position(header.position);
    transaction.follow_mit(settings.primary_name());
    replica.tasks.ensure_running()?;
    transaction.commit()?;
    if let Err(error) = input.copy.map_or(Ok(()), PrivateFile::commit) {
        tracing::warn!("cannot keep a copy of the dump: {error}");
    }
    Ok(Some((header.format, report)))
}

/// The decrypted dump. It ends cleanly only at its announced size.
struct Blocks {
    arrived: Receiver<Octets>,
    block: io::Cursor<Vec<u8>>,
    missing: u64,
    copy: Option<PrivateFile>,
}

impl Read for Blocks {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.block.position() == self.block.get_ref().len() as u64 && self.missing > 0 {
            let mut block =
                self.arrived.recv().map_err(|_| io::Error::other("the transfer was cut"))?;
            self.copy.as_mut().map_or(Ok(()), |copy| copy.write_all(&block))?;
            self.missing -= block.len() as u64;
            self.block = io::Cursor::new(std::mem::take(&mut block));
        }
        self.block.read(buffer)
    }
}

fn next_frame(mut socket: &TcpStream) -> Result<Vec<u8>> {
    let message = kprop::read_frame(&mut socket, MAX_FRAME_BYTES)?;
    if kprop::is_error(&message) {
        bail!("the sender gave up");
    }
    Ok(message)
}

fn send(mut socket: &TcpStream, message: &[u8]) -> Result<()> {
    Ok(socket.write_all(&kprop::frame(message))?)
}

/// Tells the sender, so far as it still listens.
fn explain(context: &Context, visitor: &Visitor, error: &anyhow::Error) {
    // The error is sent unencrypted, so it leaves the details to the log. They may name principals
    // of the dump, and paths on this host.
    let is_known = visitor.stranger.is_none();
    let text = match error.downcast_ref::<kreplica_krb5::Error>() {
        _ if is_known => "the push was refused and changed nothing; kpropd's log says why",
        Some(_) => {
            "authentication failed; kpropd's log says why, often a key version in its keytab, \
             clock skew, or a kpropd of another realm"
        }
        None => "this request may not push; kpropd's log says why, often kpropd.acl",
    };
    let sent = context
        .encode_refusal(text)
        .map_err(Into::into)
        .and_then(|message| send(&visitor.socket, &message));
    // kprop reads nothing until it has sent everything, and closing early would discard our words.
    if sent.is_ok() && is_known && visitor.socket.shutdown(Shutdown::Write).is_ok() {
        let _ = io::copy(&mut &visitor.socket, &mut io::sink());
    }
}
