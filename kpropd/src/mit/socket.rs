//! Blocking sockets that cannot hold the daemon up.

use std::net::{Ipv6Addr, Shutdown, SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::net::sockopt;
use tokio::net::{TcpListener, TcpSocket};
use tokio_util::sync::DropGuard;

use crate::access::gate::{self, Gate, Stranger};
use crate::host;
use crate::tasks::Tasks;

const CONNECT_PATIENCE: Duration = Duration::from_secs(5);
/// How long an authenticated peer may be silent in the middle of something.
pub(super) const PATIENCE: Duration = Duration::from_secs(60);

/// Connects to the first of a host's addresses that answers. Each has its own time limit.
pub fn connect(host: &str, port: u16) -> Result<TcpStream> {
    let attempt = || {
        let mut failures = Vec::new();
        for address in host::addresses(host, port)? {
            match TcpStream::connect_timeout(&address, CONNECT_PATIENCE) {
                Ok(socket) => return Ok(prepare(socket)?),
                Err(error) => failures.push((address, error.into())),
            }
        }
        Err(host::all_failed(failures))
    };
    attempt().with_context(|| format!("cannot connect to {host} port {port}"))
}

/// Listens on every IPv6 and IPv4 address, as MIT's kpropd does whatever `bindv6only` says.
pub(super) async fn listen_everywhere(port: u16) -> Result<TcpListener> {
    let both = || {
        let socket = TcpSocket::new_v6()?;
        socket.set_reuseaddr(true)?;
        sockopt::set_ipv6_v6only(&socket, false)?;
        socket.bind((Ipv6Addr::UNSPECIFIED, port).into())?;
        socket.listen(1024)
    };
    match both() {
        Ok(listener) => Ok(listener),
        // The host may have no IPv6.
        Err(_) => gate::bind(&format!("0.0.0.0:{port}")).await,
    }
}

pub(super) fn prepare(socket: TcpStream) -> std::io::Result<TcpStream> {
    socket.set_nonblocking(false)?;
    socket.set_nodelay(true)?;
    // A replica that lost power between two polls would otherwise count as connected.
    sockopt::set_socket_keepalive(&socket, true)?;
    sockopt::set_tcp_keepidle(&socket, PATIENCE)?;
    sockopt::set_tcp_keepintvl(&socket, PATIENCE / 6)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.set_write_timeout(Some(PATIENCE))?;
    Ok(socket)
}

/// A connection that has just come in.
pub(super) struct Visitor {
    pub socket: TcpStream,
    pub address: SocketAddr,
    /// Taken once it is authenticated and allowed.
    pub stranger: Option<Stranger>,
}

/// Gives each connection a thread, and logs how it failed.
pub(super) fn serve_each(
    listener: TcpListener,
    protocol: &'static str,
    gate: Gate,
    tasks: &Tasks,
    serve: impl Fn(&mut Visitor) -> Result<()> + Clone + Send + 'static,
) {
    let group = tasks.clone();
    tasks.spawn(async move {
        loop {
            let (socket, address, stranger) = gate.accept(&listener).await;
            let serve = serve.clone();
            let tasks = group.clone();
            group.spawn_blocking(move || {
                let attempt = || {
                    let socket = prepare(socket.into_std()?)?;
                    let _closer = close_on_stop(&socket, &tasks)?;
                    serve(&mut Visitor { socket, address, stranger: Some(stranger) })
                };
                if let Err(error) = attempt() {
                    tracing::warn!("refused {protocol} from {address}: {error:#}");
                }
            });
        }
    });
}

/// Shuts the socket down when `tasks` are stopped, or when the result is dropped.
pub(super) fn close_on_stop(socket: &TcpStream, tasks: &Tasks) -> Result<DropGuard> {
    struct Closer(TcpStream);
    impl Drop for Closer {
        fn drop(&mut self) {
            let _ = self.0.shutdown(Shutdown::Both);
        }
    }
    let closer = Closer(socket.try_clone()?);
    let done = tasks.stop_token();
    let guard = done.clone().drop_guard();
    tasks.spawn(async move {
        done.cancelled().await;
        drop(closer);
    });
    Ok(guard)
}
