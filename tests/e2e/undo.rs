//! `undelete` and `revert`, judged by the real kadmin and kinit.

use kreplica_testbed::*;

use crate::health::wait_for_code;
use crate::history::{history, serial};
use crate::manual::{block, shell};
use crate::*;

const PAGE: &str = include_str!("../../docs/history.md");

struct Pair {
    primary: Host,
    replica: Host,
    _services: [Service; 3],
}

impl Pair {
    fn new(lab: &Lab) -> Self {
        let primary = realm_on(lab, "primary", "kreplica");
        let replica = lab.host("replica");
        let daemon = primary.serve(&primary.feeding(&[&replica]));
        let (follower, kdc) = start_replica(&replica, &primary, &primary.upstream());
        Self { primary, replica, _services: [daemon, follower, kdc] }
    }

    /// Whether a password works at the replica, once that has every change.
    fn logs_in(&self, name: &str, password: &str) -> bool {
        self.replica.catch_up_with(&self.primary);
        let kinit = self.replica.mit("kinit -c MEMORY:x").arg(name);
        let kinit = kinit.env("KRB5_CONFIG", self.replica.path("local-kdc.conf"));
        kinit.input(format!("{password}\n")).run().code == Some(0)
    }

    fn full_resyncs(&self) -> u64 {
        self.replica.status()["full_resyncs"].as_u64().unwrap()
    }
}

#[test]
fn a_deleted_krbtgt_is_brought_back_by_the_command_that_status_gives() {
    let lab = lab();
    let pair = Pair::new(&lab);
    pair.primary.kadmin("delprinc krbtgt/EXAMPLE.COM");
    assert!(!pair.logs_in("alice", "pw"));
    let problem = wait_for_code(&pair.replica, "problem", "principal-missing");
    let command = problem.split('`').nth(1).unwrap();
    shell(&pair.replica, command).refused("make the change on the primary");
    assert_has(&shell(&pair.primary, command).ok().out, "krbtgt/EXAMPLE.COM: added");
    assert!(pair.logs_in("alice", "pw"));
    assert_eq!(pair.full_resyncs(), 1);
    shell(&pair.primary, command).refused("exists");
    assert_eq!(history(&pair.replica, "krbtgt/EXAMPLE.COM")[1]["act"], "undo");
}

#[test]
fn a_bad_batch_of_a_thousand_changes_is_undone_in_one_commit() {
    let lab = lab();
    let pair = Pair::new(&lab);
    let primary = &pair.primary;
    let batch = |lines: String| primary.mit("kadmin.local").input(lines).ok();
    batch((0..499).map(|index| format!("addprinc -randkey user{index}\n")).collect());
    // Otherwise the first change of a password would add this principal.
    primary.kadmin("addprinc -randkey kadmin/history");
    let good = (serial(primary), shared_data(primary));
    let mut bad = String::from("cpw -pw wrong alice\nmodpol -maxfailure 9 three\n");
    for index in 0..499 {
        bad += &format!("addprinc -nokey stray{index}\n");
        bad += &[format!("delprinc -force user{index}\n"), format!("cpw -randkey user{index}\n")]
            [index % 2];
    }
    batch(bad);
    assert_eq!(serial(primary), good.0 + 1000);
    assert!(!pair.logs_in("alice", "pw"));

    let revert =
        |options: &str| primary.kreplica(&format!("revert --all --to {} {options}", good.0));
    let shown = revert("--dry-run").ok().out;
    assert_has(&shown, "alice: the password that was set at");
    assert_has(
        &shown,
        "the present password stops working; present keytabs with key version 2 stop",
    );
    assert_has(&shown, "policy three: max failures 9 to 3");
    assert_has(&shown, "records: 250 brought back, 251 changed, 499 removed");
    revert("").refused("add --yes");
    assert_eq!(serial(primary), good.0 + 1000);

    revert("--yes").ok();
    assert!(shared_data(primary) == good.1);
    assert!(pair.logs_in("alice", "pw"));
    assert_eq!(pair.full_resyncs(), 1);
    let log = primary.log();
    let undo = &log[log.len() - 1000..];
    assert!(undo.iter().all(|entry| entry["microseconds"] == undo[0]["microseconds"]));
    assert_has(&revert("--yes").ok().out, "nothing was changed");
}

#[test]
fn a_wrong_load_that_is_larger_than_the_log_and_the_history_is_undone_with_no_resync() {
    let lab = lab();
    let pair = Pair::new(&lab);
    let primary = &pair.primary;
    primary.kreplica("dump base").ok();
    write_synthetic_dump(&primary.path("large"), 2000, &primary.path("base"));
    primary.load("large");
    primary.kadmin("addprinc -pw pw -policy three +requires_preauth newcomer");
    pair.replica.catch_up_with(primary);
    lock_out(&pair.replica, "newcomer");
    primary.kreplica("log --set-limit 20K").ok();
    primary.kreplica("history --set-limit 20K").ok();
    let good = (serial(primary), shared_data(primary));

    // The sample is a realm of the same name, with another K/M.
    primary.load(sample());
    primary.kreplica("policy set later --maxfailure 1").ok();
    primary.kreplica("history --set-limit 30K").ok();
    pair.replica.catch_up_with(primary);
    assert_eq!(pair.replica.principal("newcomer"), None);
    let resyncs = pair.full_resyncs();
    assert_eq!(resyncs, 2);
    primary.kreplica("undelete newcomer").refused("`kreplica revert --all`");

    let ran = primary.kreplica(&format!("revert --all --yes --to {}", good.0)).ok();
    assert_has(&ran.err, "K/M@EXAMPLE.COM goes back to its earlier master key");
    assert!(shared_data(primary) == good.1);
    primary.kadmin("addprinc -pw pw next");
    assert!(pair.logs_in("alice", "pw"));
    assert_eq!(pair.full_resyncs(), resyncs);
    assert_eq!(pair.replica.kinit("newcomer", "pw"), Login::Locked);
}

#[test]
fn a_load_of_another_realm_is_undone() {
    let lab = lab();
    let host = host_with_sample(&lab, "host");
    let good = (serial(&host), host.dump());
    let bob = host.principal("bob").unwrap();
    assert!(bob.counters.fail_auth_count > 0);
    let other = String::from_utf8_lossy(&edit_dump(&good.1, |it| it.name.as_bytes().is_ascii()))
        .replace("EXAMPLE.COM", "EXAMPLE.ORG");
    host.kreplica("load --force -").input(other).ok();
    host.kreplica(&format!("revert --all --yes --to {}", good.0)).ok();
    assert!(normalised(&host.dump()) == normalised(&good.1));
    assert_eq!(host.principal("bob"), Some(bob));
}

#[test]
fn an_undo_leaves_counters_locks_and_unlocks_alone() {
    let lab = lab();
    let pair = Pair::new(&lab);
    let Pair { primary, replica, .. } = &pair;
    let _kdc = primary.start_kdc("");
    let start = serial(primary);
    primary.kadmin("cpw -pw second alice");
    replica.catch_up_with(primary);
    lock_out(primary, "alice");
    lock_out(replica, "alice");

    primary.kreplica(&format!("revert --to {start} alice")).ok();
    primary.kadmin("delprinc alice");
    replica.catch_up_with(primary);
    primary.kreplica("undelete alice").ok();
    replica.catch_up_with(primary);
    assert_eq!([primary, replica].map(|host| host.kinit("alice", "pw")), [Login::Locked; 2]);

    primary.kadmin("modprinc -unlock -maxlife 1h alice");
    assert_has(&primary.kreplica(&format!("revert --to {start} alice")).ok().out, "max life");
    replica.catch_up_with(primary);
    assert_eq!([primary, replica].map(|host| host.kinit("alice", "pw")), [Login::Ok; 2]);

    // Failures in the second of an unlock do not count.
    pass_seconds(1);
    lock_out(replica, "alice");
    primary.kadmin("delprinc alice");
    primary.kadmin("addprinc -pw other -policy three +requires_preauth alice");
    primary.kadmin("delprinc alice");
    primary.kreplica("undelete alice").ok();
    assert!(pair.logs_in("alice", "other"), "she has the lock of her namesake");
}

#[test]
fn a_lock_outlasts_a_deletion_and_an_undo_that_both_arrive_by_resync() {
    let lab = lab();
    let primary = realm_on(&lab, "primary", "kreplica");
    let replica = lab.host("replica");
    let _primary = primary.serve(&primary.feeding(&[&replica]));
    let (daemon, _kdc) = start_replica(&replica, &primary, &primary.upstream());
    lock_out(&replica, "alice");
    drop(daemon);
    for command in ["delete alice", "undelete alice"] {
        primary.kreplica(command).ok();
        primary.trim_log();
        let _daemon = replica.serve(&primary.upstream());
        replica.catch_up_with(&primary);
    }
    assert_eq!(replica.status()["full_resyncs"], 3);
    assert_eq!(replica.kinit("alice", "pw"), Login::Locked);
}

#[test]
fn a_principal_comes_back_with_the_policy_that_it_needs() {
    let lab = lab();
    let host = realm_on(&lab, "host", "kreplica");
    let _kdc = host.start_kdc("");
    host.kadmin("delprinc alice");
    host.kadmin("delpol three");
    host.kreplica("undelete alice nobody").refused("has no deletion of nobody@EXAMPLE.COM");
    assert_eq!(host.principal("alice"), None);
    assert_has(&host.kreplica("undelete alice").ok().err, "policy three comes back too");
    lock_out(&host, "alice");

    host.kadmin("delpol three");
    assert_has(&host.kreplica("undelete three").ok().out, "policy three: added");
    host.kadmin("addprinc -randkey three");
    host.kadmin("delpol three");
    host.kreplica("undelete three").refused("three@EXAMPLE.COM exists");
    host.kreplica("undelete --policy three").ok();
    host.kreplica("revert --to now nobody").refused("there is no nobody@EXAMPLE.COM");
    host.kreplica("revert --to 1 --all --yes").refused("no KDC can do without it");
}

#[test]
fn a_new_master_key_stays_and_keys_under_a_purged_one_are_refused() {
    let lab = lab();
    let host = realm_on(&lab, "host", "kreplica");
    host.kadmin("addprinc -randkey kadmin/history");
    let start = serial(&host);
    // An earlier undo of K/M must not hide the new master key that comes after it.
    host.kadmin("modprinc -maxlife 1h K/M");
    host.kreplica(&format!("revert --to {start} K/M")).ok();
    host.kadmin("cpw -pw second alice");
    host.mit("kdb5_util add_mkey -s").input("new\nnew\n").ok();
    host.mit("kdb5_util use_mkey 2").ok();
    host.mit("kdb5_util update_princ_encryption -f").ok();
    let encrypted_anew = serial(&host);

    let ran = host.kreplica(&format!("revert --all --yes --to {start}")).ok();
    assert_has(&ran.err, "K/M@EXAMPLE.COM keeps the master keys");
    assert_has(&ran.out, "passwords that come back: 1; principals whose keytabs stop working: 1");
    let kdc = host.start_kdc("");
    assert_eq!(host.kinit("alice", "pw"), Login::Ok);
    drop(kdc);

    host.kadmin("addprinc -pw pw bob");
    host.kadmin("delprinc alice");
    host.mit("kdb5_util update_princ_encryption -f").ok();
    host.mit("kdb5_util purge_mkeys -f").ok();
    let purged = "master key version 1, which has since been purged";
    host.kreplica("undelete alice").refused(purged);
    host.kreplica(&format!("revert --to {start} alice")).refused(purged);
    host.kreplica(&format!("revert --to {start} --all --yes")).refused(purged);
    host.kreplica(&format!("revert --to {encrypted_anew} --all --yes")).ok();
    let _kdc = host.start_kdc("");
    assert_eq!(host.kinit("alice", "second"), Login::Ok);
}

#[test]
fn on_a_terminal_all_asks_first_and_refuses_a_record_that_changes_meanwhile() {
    use std::io::Write;
    let lab = lab();
    let host = host_with_sample(&lab, "host");
    host.edit("alice", |alice| alice.max_life = 100);
    let answer = |reply: &str, meanwhile: &dyn Fn()| {
        let terminal = nix::pty::openpty(None, None).unwrap();
        let mut revert = host.kreplica("revert --to 1 --all");
        let log = host.path("asking.log");
        let output = std::fs::File::create(&log).unwrap();
        revert.command.stdin(terminal.slave).stdout(output.try_clone().unwrap()).stderr(output);
        let mut child = revert.command.spawn().unwrap();
        let said = || std::fs::read_to_string(&log).unwrap();
        wait_for("the question", || said().contains("[y/N]"));
        meanwhile();
        let mut keyboard = std::fs::File::from(terminal.master);
        writeln!(keyboard, "{reply}").unwrap();
        (child.wait().unwrap().code(), said())
    };
    assert_eq!(answer("", &|| ()).0, Some(2));
    let (code, said) = answer("y", &|| host.edit("alice", |alice| alice.max_life = 200));
    assert_has(&said, "alice@EXAMPLE.COM was changed while");
    assert_eq!((code, host.principal("alice").unwrap().max_life), (Some(2), 200));

    let (code, said) = answer("y", &|| host.edit("bob", |bob| bob.max_life = 300));
    assert_has(&said, &format!("revert to serial {}", serial(&host) - 1));
    assert_eq!(code, Some(0));
    assert_ne!(host.principal("alice").unwrap().max_life, 200);
    assert_eq!(host.principal("bob").unwrap().max_life, 300);
}

#[test]
fn the_manuals_steps_undo_each_kind_of_mistake() {
    let lab = lab();
    let host = realm_on(&lab, "host", "kreplica");
    let _kdc = host.start_kdc("");
    let good = serial(&host).to_string();
    let follow = |words| shell(&host, &block(PAGE, words, &host).replace("1233", &good)).ok().out;

    host.kadmin("delprinc alice");
    assert_has(&follow("kreplica history --since"), "alice: removed");
    follow("kreplica undelete");
    host.kadmin("cpw -pw wrong alice");
    follow("--to 1233 alice");
    assert_eq!(host.kinit("alice", "pw"), Login::Ok);
    host.load(sample());
    assert_has(&follow("kreplica dump --at"), "bob: added");
    shell(&host, &block(PAGE, "--dry-run", &host).replace("1233", &format!("{good} --yes"))).ok();
    assert_eq!(host.kinit("alice", "pw"), Login::Ok);
    assert_has(&follow("--keep 7d"), "keeps 7d of history");
    follow("--keep 0");
    assert_eq!((history(&host, "").len(), host.log().len()), (0, 0));
}
