//! End-to-end tests: the real binary, beside Debian's real MIT programs, on loopback.

#![allow(clippy::unwrap_used)]

mod convert;
mod demo;
mod link_security;
mod load;
mod lockout;
mod lockout_commands;
mod log;
mod module;
mod realm;
mod replication;

use std::path::PathBuf;

use kreplica_testbed::{Host, Lab, Login, Service, fixture, write_synthetic_dump};

fn lab() -> Lab {
    Lab::new(env!("CARGO_BIN_EXE_kreplica"))
}

/// A realm with odd names, a locked user (bob) and a user with local state (alice).
fn sample() -> PathBuf {
    fixture("mit-1.20/v7.dump")
}

fn read(path: impl AsRef<std::path::Path>) -> Vec<u8> {
    std::fs::read(path).unwrap()
}

fn host_with_sample(lab: &Lab, name: &str) -> Host {
    let host = lab.host(name);
    host.load(sample());
    host
}

/// The sample and `count` more principals.
fn large_dump(lab: &Lab, count: u32) -> PathBuf {
    let path = lab.path(&format!("{count}.dump"));
    write_synthetic_dump(&path, count, &sample());
    path
}

#[track_caller]
fn assert_has(text: &str, words: &str) {
    assert!(text.contains(words), "expected {words:?} in:\n{text}");
}

/// A new realm with alice (password `pw`), whom three failures lock until she is unlocked.
fn realm_on(lab: &Lab, name: &str, library: &str) -> Host {
    let host = lab.host(name);
    host.create_realm(library, "", "");
    host.kadmin("addpol -maxfailure 3 three");
    host.kadmin("addprinc -pw pw -policy three +requires_preauth alice");
    host
}

/// A replica of `upstream` with a KDC, once it has caught up. It gives the daemon and the KDC.
fn start_replica(replica: &Host, upstream: &Host, options: &str) -> (Service, Service) {
    replica.join(upstream, "kreplica", "", "");
    let daemon = replica.serve(options);
    replica.catch_up_with(upstream);
    (daemon, replica.start_kdc(""))
}

#[track_caller]
fn lock_out(host: &Host, name: &str) {
    assert_eq!(
        [(); 4].map(|()| host.kinit(name, "bad")),
        [Login::Wrong, Login::Wrong, Login::Wrong, Login::Locked]
    );
}
