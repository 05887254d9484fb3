//! Writes at every member, and the writes that must fail.

use kreplica_dump::Record;
use kreplica_iprop::Name;
use kreplica_store::{Author, Error, Overwrite, Store};

use super::*;
use crate::history::{history, serial};

#[test]
fn kadmin_and_kpasswd_work_at_every_member_before_and_after_a_failover() {
    let lab = lab();
    let mut cluster = cluster(&lab);
    let _services: Vec<_> =
        cluster.hosts.iter().map(|it| (it.start_kdc(""), it.start_kadmind())).collect();
    let mut password = String::from("pw");
    let mut write_at = |cluster: &Cluster, members: &[usize], round: u32| {
        for host in members.iter().map(|&index| &cluster.hosts[index]) {
            let kadmin =
                |words: &str| host.mit("kadmin -p root/admin -w secret").words(words).ok().out;
            let name = format!("{}{round}", host.name);
            kadmin(&format!("addprinc -pw pw {name}-old"));
            kadmin(&format!("renprinc {name}-old {name}"));
            kadmin(&format!("addpol -minlength 2 {name}"));
            assert_has(&kadmin(&format!("getprinc {name}")), &name);
            let new = format!("password-{name}");
            host.mit("kpasswd alice").input(format!("{password}\n{new}\n{new}\n")).ok();
            password = new;
            // Every in-sync member has an acknowledged write, with no wait.
            for other in members.iter().map(|&index| &cluster.hosts[index]) {
                assert_eq!(other.kinit(&name, "pw"), Login::Ok);
                assert_eq!(other.kinit("alice", &password), Login::Ok);
            }
            kadmin(&format!("delprinc {name}"));
            assert_eq!(host.principal(&name), None);
        }
    };
    write_at(&cluster, &[0, 1, 2], 1);
    cluster.kill(0);
    write_at(&cluster, &[1, 2], 2);

    let refusal =
        cluster.hosts[0].mit("kadmin -p root/admin -w secret addprinc -nokey late").exits(1);
    assert_has(&refusal.err, "Database is locked or in use");
    assert_has(&add(&cluster.hosts[0], "late").exits(1).err, "daemon is not running");
    assert_eq!(cluster.hosts[0].kinit("root/admin", "secret"), Login::Ok);
    cluster.start(0);
    cluster.settle();
    write_at(&cluster, &[0, 1, 2], 3);
    assert_equal(&cluster);
    assert_eq!(cluster.hosts[0].principal("late"), None);
    assert_eq!(full_resyncs(&cluster), [0, 1, 1]);
}

#[test]
fn every_program_that_writes_is_confirmed_or_refused() {
    let lab = lab();
    let mut cluster = cluster(&lab);
    let [primary, member, third] = [0, 1, 2].map(|index| &cluster.hosts[index]);
    member.kreplica("dump good").ok();
    member.kreplica("delete alice").ok();
    assert_eq!(third.principal("alice"), None);
    member.kreplica("undelete alice").ok();
    member.kreplica("policy set three --maxfailure 4").ok();
    assert_eq!(history(third, "alice").last().unwrap()["act"], "undo");
    member.mit("kdb5_util load -update good").ok();
    member.kreplica("load --update good").ok();
    assert_has(&third.kreplica("policy show three").ok().out, "max failures               3");
    member.kreplica("load good").refused("must be run on the primary, a");
    assert_has(&member.mit("kdb5_util load good").exits(1).err, "must be run on the primary, a");

    // It is larger than the log, and still reaches the members as updates.
    primary.kreplica("log --set-limit 20K").ok();
    write_synthetic_dump(&lab.path("large"), 1000, &member.path("good"));
    primary.mit("kdb5_util load").arg(lab.path("large")).ok();
    assert!(third.replicated() == primary.replicated());
    assert_eq!(full_resyncs(&cluster), [0, 1, 1]);
    // A write that changes nothing is confirmed like any other.
    let before = serial(primary);
    primary.kreplica("load").arg(lab.path("large")).ok();
    assert_eq!(serial(third), before + 1);

    for command in ["promote", "demote", "serve", "serve --tls ../tls/a --follow 127.0.0.1:1"] {
        cluster.kill(0);
        cluster.hosts[0].kreplica(command).refused("is a member of the cluster test");
    }
    let stopped = &cluster.hosts[0];
    for command in ["delete alice", "policy delete three", "load --force ../b/good"] {
        stopped.kreplica(command).refused("daemon is not running");
    }
    stopped.tool(Maker::Kreplica, "kproplog").arg("-R").exits(1);
    stopped.kreplica("history --keep 7d").ok();
}

#[test]
fn two_changes_to_one_principal_never_overwrite_each_other() {
    let lab = lab();
    let cluster = cluster(&lab);
    // Each of these reads alice, adds a string and writes her back.
    let outcomes: Vec<_> = std::thread::scope(|scope| {
        let writers = cluster.hosts.iter().map(|host| {
            scope.spawn(move || {
                let set = |round| {
                    let key = format!("{}{round}", host.name);
                    (
                        host.mit(&format!("kadmin.local -p root/admin setstr alice {key} x")).run(),
                        key,
                    )
                };
                (0..25).map(set).collect::<Vec<_>>()
            })
        });
        writers.collect::<Vec<_>>().into_iter().flat_map(|it| it.join().unwrap()).collect()
    });
    let alice = cluster.hosts[1].principal("alice").unwrap();
    for (ran, key) in &outcomes {
        assert_eq!(
            alice.strings().any(|(it, _)| it == key.as_bytes()),
            ran.code == Some(0),
            "{key}: {}",
            ran.err
        );
        assert!(ran.code == Some(0) || ran.err.contains("changed by someone else"), "{}", ran.err);
    }

    // Here the other change is sure to come between the read and the write.
    let store = Store::open(&cluster.hosts[1].database).unwrap();
    let name = Name::Principal(alice.name.clone());
    let mut transaction = store.begin(Author::Local).unwrap();
    transaction.delete(&name).unwrap();
    let before = serial(&cluster.hosts[0]);
    let other = cluster.hosts[0].mit("kadmin.local modprinc -maxlife 1h alice");
    let mut other = other.start(&lab.path("other.log"));
    wait_for("the other change", || serial(&cluster.hosts[0]) > before);
    assert!(matches!(transaction.commit(), Err(Error::Conflict(_))));
    assert!(other.wait().success());
    let mut transaction = store.begin(Author::Local).unwrap();
    transaction.put(&Record::Principal(alice), Overwrite::NOTHING).unwrap();
    transaction.commit().unwrap();
}

#[test]
fn a_password_change_clears_the_failure_count_where_it_was_made() {
    let lab = lab();
    let cluster = cluster(&lab);
    let _kdcs: Vec<_> = cluster.hosts.iter().map(|host| host.start_kdc("")).collect();
    cluster.hosts.iter().for_each(|host| lock_out(host, "alice"));
    cluster.hosts[1].kadmin("cpw -pw new alice");
    let counts: Vec<_> = cluster.hosts.iter().map(|host| host.failures("alice")).collect();
    assert_eq!(counts, [3, 0, 3]);
    assert_eq!(cluster.hosts[1].kinit("alice", "new"), Login::Ok);
}

#[test]
fn a_write_that_cannot_be_confirmed_fails_and_says_whether_it_may_have_taken_effect() {
    let lab = lab();
    // The lease outlasts the test, so the primary stays.
    let mut cluster = members(&lab, "--lease 1m");
    cluster.init();
    let store = Store::open(&cluster.hosts[0].database).unwrap();
    let mut admitted = store.begin(Author::Local).unwrap();
    admitted.put(&Record::Principal(synthetic_principal(1)), Overwrite::ALL).unwrap();
    cluster.signal(1, "STOP");
    cluster.signal(2, "STOP");
    std::thread::scope(|scope| {
        let frozen = scope.spawn(|| add(&cluster.hosts[1], "frozen").exits(1).err);
        let refused = scope.spawn(|| {
            // Both are silent by then. Writes open for a moment if one is removed before the other is.
            pass_seconds(4);
            wait_for("writes to stop", || cluster.status(0)["writable"] == false);
            add(&cluster.hosts[0], "refused").exits(1).err
        });
        assert_has(&admitted.commit().unwrap_err().to_string(), UNCERTAIN);
        assert_has(&frozen.join().unwrap(), "was not made: this member's daemon did not answer");
        let refusal = refused.join().unwrap();
        assert_has(&refusal, REFUSED);
        assert_has(&refusal, "no answer from");
    });
    cluster.signal(1, "CONT");
    cluster.signal(2, "CONT");
    assert_equal(&cluster);
    assert_eq!(["frozen", "refused"].map(|name| cluster.hosts[2].principal(name)), [None, None]);
}

#[test]
fn the_released_module_and_command_cannot_write_a_member() {
    let lab = lab();
    let cluster = cluster(&lab);
    let primary = &cluster.hosts[0];
    let released = |words: &str| primary.program(crate::upgrade::released("kreplica")).words(words);
    released("delete alice").refused("restarted with the new kreplica module");
    assert!(released("dump").ok().bytes == primary.dump());
    std::fs::remove_file(primary.path("kreplica.so")).unwrap();
    let module = crate::upgrade::released("libkreplica_kdb.so");
    std::os::unix::fs::symlink(module, primary.path("kreplica.so")).unwrap();
    let _kdc = primary.start_kdc("");
    assert_eq!(primary.kinit("alice", "pw"), Login::Ok);
    assert_has(&add(primary, "old").exits(1).err, "restarted with the new kreplica module");
}
