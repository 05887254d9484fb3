//! Throwaway hosts on loopback, for the end-to-end tests and the benchmark.
//!
//! A [`Lab`] is a temporary folder. Each [`Host`] in it has its own store, Kerberos configuration
//! and ports, and runs real processes, which end when they are dropped. Everything here panics
//! on failure, with the process's output.

#![forbid(unsafe_code)]
#![allow(clippy::unwrap_used, missing_docs, reason = "test support")]

mod backup;
mod browser;
mod cluster;
mod damage;
mod help;
mod host;
mod isolation;
mod link;
mod mit;
mod network;
mod process;
mod proxy;
mod release;
mod sample;

use std::net::{TcpListener, UdpSocket};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

pub use backup::{S3Server, Vault};
pub use browser::Browser;
pub use cluster::{CLUSTER, Cluster, Etcd};
pub use damage::{Damage, PAGE_BYTES, flip_bit_in, overwrite, pages_holding};
pub use help::command_options;
pub use host::{Host, Lab};
pub use isolation::{isolate, isolated};
pub use link::{Link, Shape};
pub use mit::{Login, Maker, REALM};
pub use network::{Direction, Namespace, Network};
pub use process::{Ran, Run, Service};
pub use proxy::{Flow, Proxy};
pub use release::{built_module, mit_interface, mit_release};
pub use sample::{edit_dump, fixture, synthetic_policy, synthetic_principal, write_synthetic_dump};

const PATIENCE: Duration = Duration::from_secs(60);

/// Waits until `condition` holds, and gives how long that took.
#[track_caller]
pub fn wait_for(what: &str, mut condition: impl FnMut() -> bool) -> Duration {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(
            Duration::from_millis(5).max(start.elapsed() / 50).min(Duration::from_millis(20)),
        );
    }
    start.elapsed()
}

/// Waits until the clock has moved on by so many whole seconds, which is what lockout counts in.
pub fn pass_seconds(seconds: u32) {
    let start = kreplica_dump::Timestamp::now().0;
    // `time()`, which parts of MIT use, ticks a few milliseconds after the fine clock.
    wait_for("the clock", || {
        let now = kreplica_dump::Position::now(Default::default());
        (now.seconds.0, now.microseconds) >= (start + seconds, 20_000)
    });
}

/// Ends a daemon that a test started, and that has left its process group, when dropped.
pub struct PidFile(pub std::path::PathBuf);

impl Drop for PidFile {
    fn drop(&mut self) {
        let text = std::fs::read_to_string(&self.0).unwrap_or_default();
        if let Some(pid) = text.trim().parse().ok().and_then(rustix::process::Pid::from_raw) {
            let _ = rustix::process::kill_process(pid, rustix::process::Signal::TERM);
        }
    }
}

/// A port that is free for TCP and UDP. It lies below the range that the kernel hands to
/// outgoing connections, so it stays free until it is used.
pub fn free_port() -> u16 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    loop {
        let offset = std::process::id()
            .wrapping_mul(1999)
            .wrapping_add(TAKEN.fetch_add(1, Ordering::Relaxed));
        let address = ("127.0.0.1", 12_000 + (offset % 20_000) as u16);
        if TcpListener::bind(address).is_ok() && UdpSocket::bind(address).is_ok() {
            return address.1;
        }
    }
}

/// Looks the port up without connecting, because a stray connection upsets the stock kpropd.
pub fn is_listening(port: u16) -> bool {
    is_listening_in("self", port)
}

/// The same, in the network namespace of a process.
fn is_listening_in(process: &str, port: u16) -> bool {
    let suffix = format!(":{port:04X}");
    ["tcp", "tcp6"].iter().any(|table| {
        let table = format!("/proc/{process}/net/{table}");
        std::fs::read_to_string(table).unwrap_or_default().lines().any(|row| {
            let fields: Vec<_> = row.split_whitespace().take(4).collect();
            fields[1].ends_with(&suffix) && fields[3] == "0A"
        })
    })
}
