//! Talks to each of the realm's KDCs by itself, where the library would take the first that answers.

use std::io::{self, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use kreplica_dump::Timestamp;
use kreplica_iprop::mit::kprop;
use kreplica_krb5::{Cause, Context, Refusal};

use crate::host;
use crate::mit::settings;

const PATIENCE: Duration = Duration::from_secs(3);
const KERBEROS_PORT: u16 = 88;

pub(super) struct Kdc {
    pub host: String,
    port: u16,
    /// Whether `krb5.conf` names it as the primary's.
    pub is_primary: bool,
    /// The address that answered, and how many seconds its clock is from this host's.
    pub answer: Result<(SocketAddr, u32)>,
}

/// The KDCs in `krb5.conf`, each asked for its time.
pub(super) fn find(context: &Context) -> Result<Vec<Kdc>> {
    let realm = context.realm()?;
    let mut kdcs = Vec::<Kdc>::new();
    for setting in ["primary_kdc", "master_kdc", "kdc"] {
        for value in context.settings(&["realms", &realm, setting])? {
            let value = String::from_utf8_lossy(&value);
            let (host, port) = settings::split_port(&value);
            let port = port.unwrap_or(KERBEROS_PORT);
            let plain = |name: &str| host::canonical(name).unwrap_or_else(|_| name.into());
            let is_known =
                kdcs.iter().any(|kdc| plain(&kdc.host) == plain(host) && kdc.port == port);
            // One behind an HTTPS proxy cannot be asked this way.
            if !is_known && !value.contains("://") {
                let answer = ask_time(context, host, port);
                kdcs.push(Kdc { host: host.into(), port, is_primary: setting != "kdc", answer });
            }
        }
    }
    Ok(kdcs)
}

impl Kdc {
    pub fn answers(&self) -> bool {
        self.answer.is_ok()
    }

    pub fn ask(&self, request: &[u8]) -> io::Result<Vec<u8>> {
        match &self.answer {
            Ok((address, _)) => exchange(*address, request),
            Err(_) => Err(io::ErrorKind::NotConnected.into()),
        }
    }
}

impl std::fmt::Display for Kdc {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if self.host.contains(':') {
            write!(out, "the KDC at [{}]:{}", self.host, self.port)
        } else {
            write!(out, "the KDC at {}:{}", self.host, self.port)
        }
    }
}

/// Fails unless the KDC at this address looks a principal of the context's realm up.
pub fn probe(context: &Context, host: &str, port: u16) -> Result<()> {
    let (_, refusal) = provoke_refusal(context, host, port)?;
    ensure!(refusal.cause == Cause::UnknownClient, "it says: {}", refusal.text);
    Ok(())
}

fn ask_time(context: &Context, host: &str, port: u16) -> Result<(SocketAddr, u32)> {
    let (address, refusal) = provoke_refusal(context, host, port)?;
    Ok((address, refusal.time.0.abs_diff(Timestamp::now().0)))
}

fn provoke_refusal(context: &Context, host: &str, port: u16) -> Result<(SocketAddr, Refusal)> {
    let request = context.clock_probe()?;
    let mut failures = Vec::new();
    for address in host::addresses(host, port)? {
        let reply = exchange(address, &request).map_err(|error| anyhow!(error));
        match reply.and_then(|reply| Ok(context.decode_refusal(&reply)?)) {
            Ok(refusal) => return Ok((address, refusal)),
            Err(error) => failures.push((address, error)),
        }
    }
    Err(host::all_failed(failures))
}

fn exchange(address: SocketAddr, request: &[u8]) -> io::Result<Vec<u8>> {
    over_tcp(address, request).or_else(|error| over_udp(address, request).or(Err(error)))
}

fn over_tcp(address: SocketAddr, request: &[u8]) -> io::Result<Vec<u8>> {
    let mut socket = TcpStream::connect_timeout(&address, PATIENCE)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.write_all(&kprop::frame(request))?;
    kprop::read_frame(&mut socket, kprop::MAX_FRAME_BYTES).map_err(io::Error::other)
}

fn over_udp(address: SocketAddr, request: &[u8]) -> io::Result<Vec<u8>> {
    let socket = UdpSocket::bind(if address.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" })?;
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.connect(address)?;
    socket.send(request)?;
    let mut reply = vec![0; u16::MAX.into()];
    let length = socket.recv(&mut reply)?;
    reply.truncate(length);
    Ok(reply)
}
