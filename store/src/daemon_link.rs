//! A writer's connection to its host's daemon, on a member of a cluster.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use kreplica_iprop::write::request::Step;
use kreplica_iprop::write::{Outcome, Request, SOCKET, Verdict};
use prost::Message;
use rustix::net::{AddressFamily, SendFlags, SocketAddrUnix, SocketFlags, SocketType};

use crate::{Error, Result, file_path};

/// How long a write may take. kpasswd gives up after 10 s, and must have had its answer by then.
const PATIENCE: Duration = Duration::from_millis(7500);
/// A write is not begun with less time than this left, because it could only end in doubt.
const LEAST_TO_CONFIRM: Duration = Duration::from_millis(1000);
/// The daemon answers this much before the writer stops listening.
const ANSWER_MARGIN: Duration = Duration::from_millis(200);
const MAX_VERDICT_BYTES: u32 = 64 << 10;

/// A write that the daemon has admitted. The daemon hands the primary's office over only once all
/// these have ended.
pub(crate) struct DaemonLink {
    socket: UnixStream,
    deadline: Instant,
}

impl DaemonLink {
    /// Waits until the cluster can take a write. Nothing has been written if this fails.
    pub fn admit(database_name: &Path) -> Result<Self> {
        let deadline = Instant::now() + PATIENCE;
        let socket = connect(database_name).map_err(|cause| match cause.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => Error::DaemonDown,
            _ => Error::Refused(format!("this member's daemon cannot be reached: {cause}")),
        })?;
        let link = Self { socket, deadline };
        let verdict = link.exchange(Step::Admit(true), link.last_start());
        let verdict = verdict.map_err(|cause| Error::Refused(silence(&cause)))?;
        if verdict.outcome() == Outcome::Done {
            Ok(link)
        } else {
            Err(Error::Refused(verdict.cause))
        }
    }

    /// The last moment at which the transaction may begin.
    pub fn last_start(&self) -> Instant {
        self.deadline - LEAST_TO_CONFIRM
    }

    /// Allows more time, for a large commit.
    pub fn extend(&mut self, time: Duration) {
        self.deadline += time;
    }

    /// Asks for the write to be confirmed. Any failure to get an answer leaves it in doubt.
    pub fn settle(&self, step: Step) -> Result<()> {
        let verdict = self.exchange(step, self.deadline);
        let verdict = verdict.map_err(|cause| Error::Uncertain(silence(&cause)))?;
        match verdict.outcome() {
            Outcome::Done => Ok(()),
            Outcome::Uncertain => Err(Error::Uncertain(verdict.cause)),
            Outcome::Refused | Outcome::NotPrimary => Err(Error::Refused(verdict.cause)),
            Outcome::Conflict => Err(Error::Conflict(verdict.cause)),
        }
    }

    fn exchange(&self, step: Step, deadline: Instant) -> io::Result<Verdict> {
        let patience = time_until(deadline)?.saturating_sub(ANSWER_MARGIN);
        let patience_milliseconds = patience.as_millis().try_into().unwrap_or(u32::MAX);
        let request = Request { patience_milliseconds, step: Some(step) };
        let mut message = (request.encoded_len() as u32).to_be_bytes().to_vec();
        request.encode(&mut message)?;
        self.send(&message, deadline)?;

        let mut length = [0; 4];
        self.receive(&mut length, deadline)?;
        let mut answer = vec![0; u32::from_be_bytes(length).min(MAX_VERDICT_BYTES) as usize];
        self.receive(&mut answer, deadline)?;
        Ok(Verdict::decode(&answer[..])?)
    }

    fn send(&self, mut bytes: &[u8], deadline: Instant) -> io::Result<()> {
        while !bytes.is_empty() {
            self.socket.set_write_timeout(Some(time_until(deadline)?))?;
            // SIGPIPE would end the MIT program that has loaded the module.
            match rustix::net::send(&self.socket, bytes, SendFlags::NOSIGNAL) {
                Err(rustix::io::Errno::INTR) => {}
                sent => bytes = &bytes[sent?..],
            }
        }
        Ok(())
    }

    fn receive(&self, mut buffer: &mut [u8], deadline: Instant) -> io::Result<()> {
        while !buffer.is_empty() {
            self.socket.set_read_timeout(Some(time_until(deadline)?))?;
            match (&self.socket).read(buffer) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                count => buffer = &mut buffer[count?..],
            }
        }
        Ok(())
    }
}

/// A socket's path is limited to 107 bytes, so it goes through a descriptor of the folder.
fn connect(database_name: &Path) -> io::Result<UnixStream> {
    let folder = File::open(file_path(database_name, "-daemon"))?;
    let address = SocketAddrUnix::new(format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd()))?;
    let flags = SocketFlags::CLOEXEC;
    let socket = rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    let socket = UnixStream::from(socket);
    // This also bounds the wait for a daemon that has stopped accepting connections.
    socket.set_write_timeout(Some(LEAST_TO_CONFIRM))?;
    rustix::io::retry_on_intr(|| rustix::net::connect(&socket, &address))?;
    Ok(socket)
}

fn time_until(deadline: Instant) -> io::Result<Duration> {
    let left = deadline.saturating_duration_since(Instant::now());
    if left.is_zero() { Err(io::ErrorKind::TimedOut.into()) } else { Ok(left) }
}

fn silence(cause: &io::Error) -> String {
    match cause.kind() {
        io::ErrorKind::TimedOut | io::ErrorKind::WouldBlock => {
            "this member's daemon did not answer in time".into()
        }
        _ => "this member's daemon has stopped".into(),
    }
}
