//! End-to-end tests: the real binary, beside Debian's real MIT programs, on loopback.

#![allow(clippy::unwrap_used)]

mod admin;
mod advice;
mod advised_commands;
mod backup;
mod backup_damage;
mod backup_s3;
mod certificates;
mod cluster;
mod cluster_outside;
mod convert;
mod damage;
mod database_name;
mod demo;
mod doctor;
mod failover;
mod failovers;
mod faults;
mod file_advice;
mod follow_list;
mod healing;
mod health;
mod heimdal;
mod help;
mod history;
mod host_names;
mod iprop;
mod kdc_conf;
mod kerberos_failures;
mod kprop;
mod limits;
mod link_security;
mod load;
mod lockout;
mod lockout_commands;
mod log;
mod manual;
mod migration;
mod mit_tools;
mod module;
mod moments;
mod opening;
mod operation;
mod ordinary_files;
mod outages;
mod overview;
mod page;
mod rcache;
mod realm;
mod reference;
mod replication;
mod resync;
mod roles;
mod setup;
mod shared_lockout;
mod silent_faults;
mod stored;
mod supervision;
mod undo;
mod units;
mod unusable_records;
mod upgrade;
mod verify;

use std::path::PathBuf;

use kreplica_testbed::{Host, Lab, Login, Service, fixture, write_synthetic_dump};

fn lab() -> Lab {
    Lab::new(env!("CARGO_BIN_EXE_kreplica"))
}

/// A realm with odd names, a locked user (bob) and a user with local state (alice).
fn sample() -> PathBuf {
    fixture("mit-1.20/v7.dump")
}

const PLAIN_SAMPLES: [&str; 8] =
    ["1.20/b7", "1.20/r13", "1.20/v6", "1.20/v7", "1.22/v7", "1.7/r13", "1.8/r13", "1.8/v6"];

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

#[track_caller]
fn wait_for_problem(host: &Host, words: &str) {
    kreplica_testbed::wait_for(words, || host.status()["problems"].to_string().contains(words));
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

const IPROP: &str = "iprop_enable = true";

/// A primary with service keys and a KDC, and a replica that is configured for it.
fn pair(lab: &Lab, libraries: [&str; 2], settings: [&str; 2]) -> (Host, Host, Service) {
    let primary = realm_on(lab, "primary", libraries[0]);
    let replica = lab.host("replica");
    primary.join(&primary, libraries[0], settings[0], "");
    primary.add_service_keys();
    replica.join(&primary, libraries[1], settings[1], "");
    let kdc = primary.start_kdc("");
    (primary, replica, kdc)
}

/// The replicated data of a host of either kind, TL order aside. Empty if it has no database.
fn shared_data(host: &Host) -> Vec<u8> {
    let dump = host.mit("kdb5_util dump").run();
    if dump.code == Some(0) { normalised(&dump.bytes) } else { Vec::new() }
}

fn normalised(dump: &[u8]) -> Vec<u8> {
    kreplica_testbed::edit_dump(dump, |principal| {
        principal.counters = Default::default();
        principal.tl_data.retain(|value| !value.is_local());
        principal.tl_data.sort();
        true
    })
}

#[track_caller]
fn converge(primary: &Host, replica: &Host) {
    let expected = shared_data(primary);
    assert!(!expected.is_empty());
    kreplica_testbed::wait_for("equal replicated data", || shared_data(replica) == expected);
}

/// As [`converge`], but with no wait.
#[track_caller]
fn assert_same_data(primary: &Host, replica: &Host) {
    let expected = shared_data(primary);
    assert!(!expected.is_empty(), "{} cannot be dumped", primary.name);
    assert!(shared_data(replica) == expected, "{} differs from {}", replica.name, primary.name);
}

/// Replaces words that are in a file.
#[track_caller]
fn rewrite(path: impl AsRef<std::path::Path>, old: &str, new: &str) {
    let text = std::fs::read_to_string(&path).unwrap();
    assert_has(&text, old);
    std::fs::write(path, text.replace(old, new)).unwrap();
}

/// Puts a file or a folder in the place of the system's. Only for a test that is `isolated`.
#[track_caller]
fn mount_over(system: &str, own: &std::path::Path) {
    kreplica_testbed::Run::new("mount").arg("--bind").arg(own).arg(system).ok();
}

/// Gives an `isolated` test these lines in `/etc/hosts`.
fn set_hosts(lab: &Lab, lines: &str) {
    std::fs::write(lab.path("hosts"), format!("127.0.0.1 localhost\n{lines}")).unwrap();
    mount_over("/etc/hosts", &lab.path("hosts"));
}
