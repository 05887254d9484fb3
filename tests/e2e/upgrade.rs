//! This build beside the released one, which `scripts/build-released` makes.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::path::Path;

use kreplica_iprop::{Change, Name};
use kreplica_store::Store;
use kreplica_testbed::*;
use serde_json::Value;

use crate::lockout_commands::lockout_of;
use crate::*;

#[derive(Clone, Copy)]
enum Build {
    Released,
    New,
}

use Build::{New, Released};

impl Build {
    fn binary(self) -> PathBuf {
        match self {
            Released => released("kreplica"),
            New => env!("CARGO_BIN_EXE_kreplica").into(),
        }
    }

    fn module(self) -> PathBuf {
        match self {
            Released => released("libkreplica_kdb.so"),
            New => built_module(mit_interface()),
        }
    }

    /// Replaces a host's binary and module, as a package does. What is running stays as it is.
    fn install(self, host: &mut Host) {
        host.binary = self.binary();
        let _ = std::fs::remove_file(host.path("kreplica.so"));
        std::os::unix::fs::symlink(self.module(), host.path("kreplica.so")).unwrap();
    }

    fn host(self, lab: &Lab, name: &str) -> Host {
        let mut host = lab.host(name);
        self.install(&mut host);
        host
    }

    /// A realm that shares locks, in which three failures lock alice or bob (password `pw`).
    fn realm(self, lab: &Lab) -> Host {
        let host = self.host(lab, "primary");
        host.create_realm("kreplica", "", "");
        host.kadmin("addpol -maxfailure 3 three");
        host.kadmin("addprinc -pw pw -policy three +requires_preauth alice");
        host.kadmin("addprinc -pw pw -policy three +requires_preauth bob");
        host.kreplica("lockout share locks").ok();
        host
    }
}

pub fn released(file: &str) -> PathBuf {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    Run::new(root.join("scripts/build-released")).ok();
    root.join("target/released").join(file)
}

#[track_caller]
fn assert_has_loaded(service: &Service, build: Build) {
    let maps = std::fs::read_to_string(format!("/proc/{}/maps", service.child.id())).unwrap();
    assert_has(&maps, build.module().canonicalize().unwrap().to_str().unwrap());
}

#[track_caller]
fn stop(mut daemon: Service) {
    daemon.signal("TERM");
    assert!(daemon.wait().success());
}

#[track_caller]
fn wait_for_health(host: &Host) {
    let mut last = Value::Null;
    wait_for(&format!("{} to be healthy", host.name), || {
        let status = host.status();
        if status["problems"] != last {
            last = status["problems"].clone();
            eprintln!("{}: {last}", host.name);
        }
        status["healthy"] == true
    });
}

#[test]
fn a_kdc_and_kadmind_with_the_released_module_go_on_after_an_upgrade() {
    isolated(|| {
        let lab = lab();
        let mut primary = Released.realm(&lab);
        let replica = New.host(&lab, "replica");
        primary.kadmin("addprinc -pw pw root/admin");
        let kdc = primary.start_kdc("");
        let kadmind = primary.start_kadmind();
        assert_eq!(primary.kinit("alice", "pw"), Login::Ok);

        New.install(&mut primary);
        let _daemon = primary.serve(&primary.feeding(&[&replica]));
        let _replica = start_replica(&replica, &primary, &primary.upstream());
        let kadmin = |words: &str| primary.mit("kadmin -p root/admin -w pw").words(words).ok();
        let dump_both_ways = || {
            let dump = primary.dump();
            assert!(dump == primary.program(Released.binary()).arg("dump").ok().bytes);
            String::from_utf8(dump).unwrap()
        };
        // The two builds write in turn, so each meets the sums that the other left.
        for round in 0..2 {
            kadmin(&format!("addprinc -pw first old{round}"));
            assert_has(&dump_both_ways(), &format!("\told{round}@"));
            primary.kadmin(&format!("addprinc -pw first new{round}"));
            assert_eq!(primary.kinit(&format!("new{round}"), "first"), Login::Ok);
            kadmin(&format!("cpw -pw second new{round}"));
            primary.kreplica(&format!("policy set policy{round} --maxfailure 9")).ok();
            assert_has(&kadmin(&format!("getpol policy{round}")).out, "before lockout: 9");
            kadmin(&format!("delprinc old{round}"));
            assert!(!dump_both_ways().contains(&format!("\told{round}@")));
            replica.catch_up_with(&primary);
            for host in [&primary, &replica] {
                assert_eq!(host.kinit(&format!("new{round}"), "second"), Login::Ok);
            }
        }

        lock_out(&primary, "alice");
        wait_for("the lock", || lockout_of(&replica, "alice")["locked"] == true);
        replica.kreplica("lockout unlock alice").ok();
        wait_for("the release", || primary.kinit("alice", "pw") == Login::Ok);

        primary.kreplica("dump backup").ok();
        kadmin("delprinc bob");
        primary.kreplica("load backup").ok();
        assert_eq!(primary.kinit("bob", "pw"), Login::Ok);
        kadmin("cpw -pw other bob");
        replica.catch_up_with(&primary);
        replica.kreplica("verify").ok();
        wait_for_health(&primary);
        assert_has_loaded(&kdc, Released);
        assert_has_loaded(&kadmind, Released);
    });
}

#[test]
fn a_replicas_released_kdc_serves_the_updates_and_the_resync_of_a_new_daemon() {
    let lab = lab();
    let primary = New.realm(&lab);
    let mut replica = Released.host(&lab, "replica");
    let _primary = primary.serve(&primary.feeding(&[&replica]));
    let (daemon, kdc) = start_replica(&replica, &primary, &primary.upstream());
    lock_out(&replica, "bob");
    stop(daemon);

    New.install(&mut replica);
    primary.kadmin("cpw -pw resynced alice");
    primary.trim_log();
    let _daemon = replica.serve(&primary.upstream());
    replica.catch_up_with(&primary);
    assert_eq!(replica.status()["full_resyncs"], 2);
    assert_eq!(replica.kinit("alice", "resynced"), Login::Ok);
    assert_eq!(replica.kinit("bob", "pw"), Login::Locked);
    primary.kadmin("cpw -pw updated alice");
    replica.catch_up_with(&primary);
    assert_eq!(replica.kinit("alice", "updated"), Login::Ok);
    assert_has_loaded(&kdc, Released);
}

/// What a host has stored: records and counters, the log, shared lockout, and the ledger.
fn stored(host: &Host) -> (String, Vec<Value>, Vec<Value>) {
    let status = host.status();
    let mut facts = vec![status["role"].clone(), status["replicas"][0]["name"].clone()];
    for name in ["alice", "bob"] {
        let lockout_of = lockout_of(host, name);
        facts.extend(["locked_at", "kdcs", "events"].map(|key| lockout_of[key].clone()));
    }
    (String::from_utf8(host.dump()).unwrap(), host.log(), facts)
}

#[test]
fn each_build_opens_all_that_the_other_stored() {
    let lab = lab();
    let mut primary = Released.realm(&lab);
    let replica = Released.host(&lab, "replica");
    let _replica_daemon = replica.serve(&primary.upstream());
    for (writer, reader, name) in [(Released, New, "alice"), (New, Released, "bob")] {
        let daemon = primary.serve(&primary.feeding(&[&replica]));
        let kdc = primary.start_kdc("");
        assert_has_loaded(&kdc, writer);
        primary.kadmin(&format!("addprinc -nokey {name}/extra"));
        replica.catch_up_with(&primary);
        lock_out(&primary, name);
        wait_for("the ledger", || lockout_of(&primary, name)["events"][0]["action"] == "locked");
        stop(daemon);
        drop(kdc);
        let written = stored(&primary);
        assert_eq!(written.2[1], "replica");

        reader.install(&mut primary);
        assert_eq!(stored(&primary), written);
        let daemon = primary.serve(&primary.feeding(&[&replica]));
        let _kdc = primary.start_kdc("");
        assert_eq!(primary.kinit(name, "pw"), Login::Locked);
        assert_eq!(primary.failures(name), 3);
        wait_for_health(&primary);
        stop(daemon);
        assert_eq!(stored(&primary), written);
    }
    assert_eq!(replica.status()["full_resyncs"], 1);
}

#[test]
fn the_released_build_opens_a_store_that_the_new_one_made() {
    let lab = lab();
    let mut host = host_with_sample(&lab, "kdc");
    Released.install(&mut host);
    assert!(host.dump() == read(sample()));
    host.kreplica("delete bob").ok();
    let written = host.dump();
    New.install(&mut host);
    assert!(host.dump() == written);
}

fn follow_across_builds(upstream: Build, follower: Build) {
    let lab = lab();
    let primary = upstream.realm(&lab);
    let replica = follower.host(&lab, "replica");
    let _primary = (primary.serve(&primary.feeding(&[&replica])), primary.start_kdc(""));
    let (daemon, kdc) = start_replica(&replica, &primary, &primary.upstream());
    assert_has_loaded(&kdc, follower);
    primary.kadmin("addprinc -pw pw carol");
    primary.kadmin("addpol -maxfailure 5 five");
    replica.catch_up_with(&primary);
    assert_eq!(replica.kinit("carol", "pw"), Login::Ok);
    assert_eq!(replica.status()["full_resyncs"], 1);

    wait_for("the mode", || replica.status()["lockout_mode"] == "locks");
    for (here, there, name) in [(&primary, &replica, "alice"), (&replica, &primary, "bob")] {
        lock_out(here, name);
        wait_for("the lock", || lockout_of(there, name)["locked"] == true);
        assert_eq!(there.kinit(name, "pw"), Login::Locked);
    }
    replica.kreplica("lockout unlock alice").ok();
    wait_for("the release", || primary.kinit("alice", "pw") == Login::Ok);

    stop(daemon);
    primary.kreplica("delete carol").ok();
    primary.trim_log();
    let _daemon = replica.serve(&primary.upstream());
    replica.catch_up_with(&primary);
    wait_for("the second resync", || replica.status()["full_resyncs"] == 2);
    assert_eq!(replica.kinit("bob", "pw"), Login::Locked);

    replica.kreplica("verify").ok();
    let store = Store::open(&replica.database).unwrap();
    let drift = [Change::Delete(Name::Policy("five".parse().unwrap()))];
    assert!(store.mend(store.state().unwrap().history.head, &drift).unwrap());
    assert_has(&replica.kreplica("verify").exits(1).out, "policy five is missing here");
    wait_for_problem(&primary, "1 records differed");
    replica.kreplica("verify --repair").ok();
    replica.catch_up_with(&primary);
    wait_for_health(&primary);
    wait_for_health(&replica);
}

#[test]
fn a_new_replica_follows_a_released_primary() {
    follow_across_builds(Released, New);
}

#[test]
fn a_released_replica_follows_a_new_primary() {
    follow_across_builds(New, Released);
}

/// A primary and a replica that has verified its data, with their daemons and metrics ports.
fn running_pair(lab: &Lab, build: Build) -> [(Service, Host, u16); 2] {
    let primary = build.host(lab, "primary");
    let replica = build.host(lab, "replica");
    primary.load(sample());
    primary.kreplica("lockout share locks").ok();
    let options = [primary.feeding(&[&replica]), primary.upstream()];
    let start = |host: Host, options: &str| {
        let port = free_port();
        (host.serve(&format!("{options} --metrics 127.0.0.1:{port}")), host, port)
    };
    let pair = [start(primary, &options[0]), start(replica, &options[1])];
    let [(_, primary, _), (_, replica, _)] = &pair;
    replica.catch_up_with(primary);
    primary.kreplica("delete dave").ok();
    replica.catch_up_with(primary);
    replica.kreplica("verify").ok();
    wait_for("the clock to be measured", || replica.status()["clock_offset"].is_number());
    wait_for_health(primary);
    wait_for_health(replica);
    pair
}

#[test]
fn the_new_commands_read_a_released_daemon_that_is_still_running() {
    let lab = lab();
    let [(primary_daemon, mut primary, _), (_daemon, mut replica, _)] =
        running_pair(&lab, Released);
    for host in [&mut primary, &mut replica] {
        let before = host.status();
        New.install(host);
        let after = host.status();
        for key in ["role", "serial", "principals", "full_resyncs", "healthy", "problems"] {
            assert_eq!(after[key], before[key], "{key} in {after:#}");
        }
        host.kreplica("status").ok();
    }
    assert_eq!(primary.status()["replicas"][0]["name"], "replica");
    assert_has(&replica.kreplica("verify").ok().out, "equal to the upstream");
    drop(primary_daemon);
    wait_for_problem(&replica, "cannot follow");
}

/// Adds the path of each key, and also the path with its value's type unless that is null.
fn add_keys(value: &Value, path: &str, keys: &mut BTreeSet<String>) {
    keys.insert(path.into());
    let kind = match value {
        Value::Null => return,
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(items) => {
            items.iter().for_each(|item| add_keys(item, &format!("{path}[]"), keys));
            "array"
        }
        Value::Object(fields) => {
            fields.iter().for_each(|(key, item)| add_keys(item, &format!("{path}.{key}"), keys));
            "object"
        }
    };
    keys.insert(format!("{path}: {kind}"));
}

/// Each series with its labels, and each line that gives a metric's type.
fn metrics(port: u16) -> Vec<String> {
    let mut socket = std::net::TcpStream::connect(("127.0.0.1", port)).unwrap();
    write!(socket, "GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    let mut answer = String::new();
    socket.read_to_string(&mut answer).unwrap();
    let series = answer.lines().filter(|line| line.starts_with("kreplica_"));
    let series = series.map(|line| line.rsplit_once(' ').unwrap().0);
    series.chain(answer.lines().filter(|line| line.starts_with("# TYPE"))).map(Into::into).collect()
}

fn status_keys_and_metrics(build: Build) -> BTreeSet<String> {
    let lab = lab();
    let mut names = BTreeSet::new();
    for (_daemon, host, port) in &running_pair(&lab, build) {
        add_keys(&host.status(), &host.name, &mut names);
        names.extend(metrics(*port).iter().map(|metric| format!("{} {metric}", host.name)));
    }
    names
}

#[test]
fn every_released_status_key_and_metric_is_still_there() {
    let released = status_keys_and_metrics(Released);
    assert!(released.contains("primary.replicas[].name: string"), "{released:#?}");
    assert!(released.contains("replica kreplica_verify_differing_records"), "{released:#?}");
    let new = status_keys_and_metrics(New);
    assert_eq!(released.difference(&new).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn every_released_command_and_flag_is_still_there() {
    let [released, new] = [Released, New].map(|build| {
        let commands = command_options(&build.binary());
        let flags = commands.iter().flat_map(|(command, options)| {
            options.iter().map(move |option| format!("{command} {option}"))
        });
        flags.collect::<BTreeSet<_>>()
    });
    for flag in ["serve --follow", "policy set --maxfailure", "kproplog -R"] {
        assert!(released.contains(flag), "{flag} is not among {released:#?}");
    }
    assert_eq!(released.difference(&new).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn the_history_stays_true_while_the_released_build_writes_too() {
    let lab = lab();
    let mut host = Released.realm(&lab);
    let start = crate::history::serial(&host);
    let logged = host.log().len();
    New.install(&mut host);
    let released = |words: &str| host.program(Released.binary()).words(words).ok();
    host.kreplica("dump --at 1").refused(&format!("history is serial {start} "));
    host.kadmin("delprinc alice");
    assert_eq!(host.log().len(), logged + 1);

    released("delete bob");
    let after = (crate::history::serial(&host), host.dump());
    host.kreplica("undelete bob").refused("a program of kreplica 0.1.0 changed it");
    let refused = host.kreplica(&format!("dump --at {start}")).refused("does not have bob@");
    assert_eq!(refused.out, "");
    assert_has(&host.kreplica("history").ok().out, "bob: removed");
    host.kreplica("undelete alice").ok();
    assert!(host.kreplica(&format!("dump --at {}", after.0)).ok().bytes == after.1);

    // A load that the log cannot hold leaves no trace of which records it changed.
    released("log --set-limit 100");
    host.program(Released.binary()).words("load --force").arg(sample()).ok();
    host.kreplica(&format!("dump --at {}", after.0)).refused("is no longer retained");
    Store::open(&host.database).unwrap().check().unwrap();
}
