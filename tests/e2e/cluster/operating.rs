//! `cluster init`, `switch`, `force-primary` and `leave`, and a clean stop.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use serde_json::json;

use super::*;

/// Adds principals at some members for as long as `work` runs. No write may fail.
fn while_writing(hosts: &[&Host], work: impl FnOnce(&dyn Fn())) {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let is_done = AtomicBool::new(false);
    let written = AtomicU32::new(0);
    std::thread::scope(|scope| {
        for host in hosts {
            scope.spawn(|| {
                while !is_done.load(Ordering::Relaxed) {
                    let name =
                        |_| format!("addprinc -nokey w{}\n", NEXT.fetch_add(1, Ordering::Relaxed));
                    let ran =
                        host.mit("kadmin.local").input((0..10).map(name).collect::<String>()).ok();
                    assert_eq!(ran.out.matches("created.").count(), 10, "{}", ran.err);
                    written.fetch_add(1, Ordering::Relaxed);
                }
            });
        }
        let _stop = Stop(&is_done);
        work(&|| {
            let before = written.load(Ordering::Relaxed);
            wait_for("more writes", || written.load(Ordering::Relaxed) > before + 2);
        });
    });
}

#[test]
fn only_init_starts_a_cluster_and_only_once() {
    let lab = lab();
    let mut cluster = members(&lab, "");
    cluster.hosts[0].kreplica("cluster init").refused("no daemon is running");
    (0..3).for_each(|index| cluster.start(index));
    wait_for("etcd", || cluster.status(0)["obstacle"]["code"] == "uninitialised");
    assert_has(
        &cluster.hosts[0].kreplica("cluster status").exits(1).out,
        "`kreplica cluster init`",
    );
    assert_eq!(cluster.hosts[0].status()["role"], "replica");
    cluster.hosts[1].kreplica("cluster init").refused("has no data");

    assert_has(&cluster.hosts[0].kreplica("cluster init").ok().out, "primary   a");
    assert_eq!(cluster.settle(), 0);
    cluster.hosts[1].kreplica("cluster init").refused("has been started already");
    let status = cluster.hosts[2].kreplica("cluster status --json").ok().out;
    let status: serde_json::Value = serde_json::from_str(&status).unwrap();
    let contract = ["name", "epoch", "primary", "in_sync"].map(|key| status[key].clone());
    assert_eq!(contract, [json!("test"), json!(1), json!("a"), json!(["a", "b", "c"])]);
    let roles: Vec<_> = cluster.hosts.iter().map(|host| host.status()["role"].take()).collect();
    assert_eq!(roles, ["primary", "replica", "replica"]);
    cluster.hosts.iter().for_each(crate::health::wait_for_health);
    cluster.hosts[1].kreplica("verify").ok();
}

#[test]
fn a_switch_and_a_clean_stop_fail_no_write() {
    let lab = lab();
    // With this lease, only a handover can move the office within the test.
    let mut cluster = members(&lab, "--lease 10m");
    cluster.init();
    while_writing(&cluster.hosts.iter().collect::<Vec<_>>(), |more_writes| {
        for (asked, successor) in [(0, 1), (0, 2), (0, 0), (1, 0)] {
            more_writes();
            cluster.settle();
            let name = &cluster.hosts[successor].name;
            let shown = cluster.hosts[asked].kreplica("cluster switch").arg(name).ok().out;
            assert_has(&shown, &format!("primary   {name}"));
        }
    });
    assert_eq!(cluster.settle(), 0);
    let mut primary = cluster.daemons[0].take().unwrap();
    while_writing(&[&cluster.hosts[1], &cluster.hosts[2]], |more_writes| {
        more_writes();
        primary.signal("TERM");
        assert!(primary.wait().success());
        more_writes();
    });
    cluster.settle();
    cluster.hosts[1].kreplica("cluster switch a").refused("a is not in sync");
    cluster.hosts[1].kreplica("cluster switch z").refused("the members are a, b, c");
    cluster.start(0);
    assert_equal(&cluster);
    assert_eq!(full_resyncs(&cluster), [0, 1, 1]);
}

#[test]
fn force_primary_goes_on_with_one_stale_member_and_says_what_may_be_lost() {
    let lab = lab();
    let mut cluster = cluster(&lab);
    cluster.kill(2);
    add(&cluster.hosts[0], "lost").ok();
    cluster.kill(0);
    cluster.kill(1);
    cluster.start(2);
    let forced = cluster.hosts[2].kreplica("cluster force-primary").ok();
    assert_has(&forced.err, "a does not answer, and may have confirmed changes after serial");
    add(&cluster.hosts[2], "after").ok();

    cluster.start(0);
    cluster.start(1);
    assert_equal(&cluster);
    assert_eq!(cluster.hosts[0].principal("lost"), None);
    crate::health::wait_for_code(&cluster.hosts[0], "problem", "changes-saved");
}

#[test]
fn a_restore_on_another_member_than_the_primary_is_refused_with_steps_that_work() {
    let lab = lab();
    let mut cluster = members(&lab, "--lease 2s");
    let vault = Vault::new(&lab, "vault");
    let backup = vault.serve(&cluster.hosts[0], "");
    cluster.hosts[0].wait_for_backup();
    drop(backup);
    cluster.init();
    add(&cluster.hosts[0], "later").ok();
    let advice = vault.restore(&cluster.hosts[1], "--force").refused("restore on the primary").err;
    vault.restore(&cluster.hosts[0], "--force").ok();
    assert_eq!(cluster.hosts[1].principal("later"), None);

    assert_has(&advice, "run `kreplica cluster force-primary` here first");
    cluster.kill(0);
    cluster.kill(2);
    cluster.hosts[1].kreplica("cluster force-primary").ok();
    vault.restore(&cluster.hosts[1], "--force").ok();
}

#[test]
fn a_host_leaves_without_etcd_and_a_primary_that_can_makes_way_first() {
    let lab = lab();
    let mut cluster = cluster(&lab);
    assert_has(&cluster.hosts[0].kreplica("cluster leave").ok().out, "it is read-only");
    assert_has(&add(&cluster.hosts[0], "refused").exits(1).err, "read-only replica");
    let said = cluster.hosts[0].kreplica("delete alice").exits(2).err;
    assert!(!(said + &cluster.hosts[0].status().to_string()).contains("was promoted"));
    cluster.hosts[0].kreplica("cluster leave").refused("not a member of a cluster");
    cluster.kill(0);
    let primary = cluster.settle();
    let other = 3 - primary;

    cluster.etcd.kill();
    cluster.kill(other);
    cluster.hosts[primary].kreplica("cluster force-primary").refused("`kreplica cluster leave`");
    assert_has(&cluster.hosts[primary].kreplica("cluster leave").ok().out, "an ordinary primary");
    add(&cluster.hosts[primary], "alone").ok();
    crate::health::wait_for_health(&cluster.hosts[primary]);

    // The other member becomes an ordinary replica of it.
    cluster.hosts[other].kreplica("cluster leave").ok();
    let _daemon = cluster.hosts[other].serve(&cluster.hosts[primary].upstream());
    cluster.hosts[other].catch_up_with(&cluster.hosts[primary]);
    cluster.hosts[0].kreplica("promote").ok();
    add(&cluster.hosts[0], "promoted").ok();
}

#[test]
fn leaving_warns_if_the_others_cannot_write_without_this_member() {
    let lab = lab();
    let mut cluster = members(&lab, "--min-copies 3");
    cluster.init();
    assert_has(&cluster.hosts[2].kreplica("cluster leave").ok().err, "min-copies is below 3");
    cluster.kill(2);
    for index in [1, 0] {
        cluster.options[index] = "--min-copies 2".into();
        cluster.start(index);
    }
    cluster.settle();
    add(&cluster.hosts[1], "again").ok();
}

#[test]
fn a_fault_in_the_settings_is_named_and_leaves_the_store_as_it_was() {
    let lab = lab();
    let host = host_with_sample(&lab, "a");
    let serve = |options: &str| {
        let listen = format!("--listen 127.0.0.1:{}", host.port);
        host.kreplica(&format!("serve --tls ../tls/a {listen} --cluster test {options}"))
    };
    let etcd = "--etcd http://127.0.0.1:1";
    let own = "--advertise 127.0.0.1:1 --member a,b";
    for (options, cause) in [
        (format!("--etcd http://192.0.2.1:2379 {own}"), "only for loopback"),
        (format!("--etcd etcd.example.com {own}"), "is not https://HOST:PORT"),
        (format!("--etcd https://127.0.0.1:99999 {own}"), "is not https://HOST:PORT"),
        (format!("--etcd https://me:secret@127.0.0.1 {own}"), "has a user in it"),
        (format!("--etcd https://127.0.0.1 {own}"), "needs --etcd-ca"),
        (
            format!("--etcd https://127.0.0.1 --etcd-ca ../tls/a/key.pem {own}"),
            "holds no certificate",
        ),
        (format!("{etcd} --advertise 0.0.0.0:1 --member a"), "no address that another host"),
        (format!("{etcd} --advertise a --member a"), "cannot use --advertise"),
        (format!("{etcd} --advertise a:1 --member b,c"), "list every member, this one included"),
        (format!("{etcd} {own} --min-copies 3"), "from 1 to the number of members, 2"),
        (format!("{etcd} {own} --lease 0"), "--lease must be"),
        (format!("{etcd} {own} --follow b:1"), "cannot be used with"),
        (etcd.into(), "--advertise"),
    ] {
        let refusal = serve(&options).refused(cause).err;
        assert!(!refusal.contains("secret"), "{refusal}");
    }
    host.kreplica("delete alice").ok();
}
