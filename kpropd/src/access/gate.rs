//! Limits on peers that have not yet proved who they are, shared by every listener.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::{IpAddr, Shutdown, SocketAddr, TcpStream};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::task::AbortHandle;

const MAX_STRANGERS: usize = 256;
const MAX_TIME: Duration = Duration::from_secs(10);
/// What a stranger may send. Each protocol counts its own bytes against it.
pub(crate) const MAX_BYTES: usize = 64 << 10;

#[derive(Clone, Default)]
pub(crate) struct Gate(Arc<Mutex<Strangers>>);

#[derive(Default)]
struct Strangers {
    next_id: u64,
    /// In order of arrival.
    sockets: BTreeMap<u64, (SocketAddr, TcpStream)>,
}

/// A place among the connections of peers that are not yet known, which are limited in number and
/// time. Drop it once the peer is authenticated and allowed.
pub(crate) struct Stranger {
    gate: Gate,
    id: u64,
    timer: AbortHandle,
}

pub(crate) async fn bind(address: &str) -> Result<TcpListener> {
    TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))
}

impl Gate {
    /// The next connection. It is shut down if it stays a stranger for too long.
    pub async fn accept(
        &self,
        listener: &TcpListener,
    ) -> (tokio::net::TcpStream, SocketAddr, Stranger) {
        loop {
            let admitted = listener.accept().await.and_then(|(socket, peer)| {
                socket.set_nodelay(true)?;
                let peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
                self.admit(&socket, peer).map(|stranger| (socket, peer, stranger))
            });
            match admitted {
                Ok(admitted) => return admitted,
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }

    pub fn admit(&self, socket: &impl AsFd, peer: SocketAddr) -> io::Result<Stranger> {
        let socket = TcpStream::from(socket.as_fd().try_clone_to_owned()?);
        let mut strangers = self.0.lock();
        if strangers.sockets.len() >= MAX_STRANGERS {
            strangers.make_room();
        }
        let id = strangers.next_id;
        let gate = self.clone();
        strangers.next_id += 1;
        strangers.sockets.insert(id, (peer, socket));
        let timer = tokio::spawn(async move {
            tokio::time::sleep(MAX_TIME).await;
            gate.0.lock().drop_peer(id, "it did not authenticate within 10 s");
        });
        Ok(Stranger { gate: self.clone(), id, timer: timer.abort_handle() })
    }
}

impl Strangers {
    /// Drops the oldest connection of the address with the most, so that a flood from one place
    /// cannot keep a real replica out.
    fn make_room(&mut self) {
        let mut crowds: HashMap<IpAddr, (usize, u64)> = HashMap::new();
        for (&id, (peer, _)) in &self.sockets {
            crowds.entry(peer.ip()).or_insert((0, id)).0 += 1;
        }
        if let Some((_, id)) =
            crowds.into_values().max_by_key(|&(count, id)| (count, u64::MAX - id))
        {
            self.drop_peer(id, "256 connections are waiting to authenticate");
        }
    }

    fn drop_peer(&mut self, id: u64, reason: &str) {
        if let Some((peer, socket)) = self.sockets.remove(&id) {
            tracing::warn!("dropped {peer}: {reason}");
            // This fails only if the peer has gone already.
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

impl Drop for Stranger {
    fn drop(&mut self) {
        self.timer.abort();
        self.gate.0.lock().sockets.remove(&self.id);
    }
}
