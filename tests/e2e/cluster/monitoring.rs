//! What status, doctor, the metrics and `/writable` say of a cluster, and the advice that they give.

use serde_json::json;

use super::*;
use crate::health::{wait_for_code, wait_for_health};
use crate::operation::get;

/// Three members that have not been started, and the ports of their metrics.
fn watched(lab: &Lab) -> (Cluster, [u16; 3]) {
    let mut cluster = members(lab, "--lease 2s");
    let ports = [(); 3].map(|()| free_port());
    for (options, port) in cluster.options.iter_mut().zip(ports) {
        *options += &format!(" --metrics 127.0.0.1:{port}");
    }
    (cluster, ports)
}

/// Waits until a host has these problems and no others, and gives their text.
#[track_caller]
fn wait_for_only(host: &Host, codes: &[&str]) -> String {
    let mut status = json!(null);
    wait_for(&format!("only {codes:?} at {}", host.name), || {
        status = host.status();
        status["problem_codes"] == json!(codes)
    });
    status["problems"].to_string()
}

#[test]
fn a_cluster_is_shown_from_before_its_start_until_it_is_healthy() {
    let lab = lab();
    let (mut cluster, ports) = watched(&lab);
    (0..3).for_each(|index| cluster.start(index));
    let problem = wait_for_only(&cluster.hosts[0], &["cluster-uninitialised"]);
    assert_has(&problem, "run `kreplica cluster init`");
    assert_has(&get(ports[0], "/writable"), " 503 ");
    assert_has(&get(ports[0], "/writable"), "has not been started");

    cluster.hosts[0].kreplica("cluster init").ok();
    cluster.settle();
    for (host, port) in cluster.hosts.iter().zip(ports) {
        wait_for_health(host);
        assert_eq!(host.status()["warnings"], json!([]));
        assert_has(&get(port, "/writable"), " 200 ");
    }
    let member = &cluster.hosts[1];
    let shown = member.kreplica("status").ok().out;
    assert_has(&shown, "cluster       test: epoch 1, writes work here");
    assert_has(&shown, "member        a: primary, in sync, serial");

    let served = get(ports[1], "/metrics");
    for sample in [
        "epoch 1",
        "writable 1",
        "in_sync_members 3",
        "min_copies 2",
        "etcd_ok 1",
        "member_primary{member=\"a\"} 1",
        "member_primary{member=\"b\"} 0",
        "member_in_sync{member=\"c\"} 1",
    ] {
        assert_has(&served, &format!("\nkreplica_cluster_{sample}\n"));
    }
    let alerts = include_str!("../../../packaging/alerts.yml");
    let words = alerts.split(|c: char| c != '_' && !c.is_alphanumeric());
    let names: Vec<_> = words.filter(|word| word.starts_with("kreplica_cluster_")).collect();
    assert!(!names.is_empty());
    names.iter().for_each(|name| assert_has(&served, &format!("\n{name}")));

    let _kdc = member.start_kdc("");
    let examined = member.kreplica("doctor").ok().out;
    assert_has(&examined, "ok       etcd answers at");
    assert_has(&examined, "ok       a is the primary of epoch 1; in sync: a, b, c");
    assert_has(&examined, "ok       the member c answers");
    std::fs::remove_file(member.path("stash")).unwrap();
    assert_has(&member.kreplica("doctor").exits(1).out, "copy the stash file from another member");
    std::fs::copy(cluster.hosts[2].path("stash"), member.path("stash")).unwrap();
    member.kreplica("doctor").ok();
}

#[test]
fn each_lost_member_is_one_problem_and_the_advice_brings_writes_back() {
    let lab = lab();
    let (mut cluster, ports) = watched(&lab);
    cluster.init();
    cluster.kill(2);
    cluster.settle();
    for host in &cluster.hosts[..2] {
        assert_has(&wait_for_only(host, &["member-unreachable"]), "the member c does not answer");
    }
    assert_has(&get(ports[0], "/metrics"), "_member_reachable{member=\"c\"} 0\n");
    assert_has(&get(ports[0], "/writable"), " 200 ");

    cluster.kill(1);
    let problems = wait_for_only(&cluster.hosts[0], &["writes-fail", "member-unreachable"]);
    assert_has(&problems, "no answer from b");
    assert_has(&problems, "run `kreplica cluster force-primary` on the primary");
    assert_has(&get(ports[0], "/writable"), " 503 ");
    cluster.hosts[0].kreplica("cluster force-primary").ok();
    add(&cluster.hosts[0], "alone").ok();
    assert_has(&wait_for_code(&cluster.hosts[0], "warning", "too-few-copies"), "only 1 of the 2");

    cluster.start(1);
    cluster.start(2);
    cluster.settle();
    cluster.hosts.iter().for_each(wait_for_health);
    assert_eq!(cluster.hosts[0].status()["warnings"], json!([]));
}

#[test]
fn a_member_that_answers_and_cannot_catch_up_is_out_of_sync() {
    let lab = lab();
    let cluster = cluster(&lab);
    let store = kreplica_store::Store::open(&cluster.hosts[2].database).unwrap();
    let lock = store.begin(kreplica_store::Author::Upkeep).unwrap();
    add(&cluster.hosts[0], "missed").ok();
    assert_has(&wait_for_only(&cluster.hosts[0], &["member-out-of-sync"]), "the member c is not");
    drop(lock);
    cluster.hosts.iter().for_each(wait_for_health);
}

#[test]
fn an_etcd_that_is_away_or_erased_is_one_problem_with_a_fix_that_works() {
    let lab = lab();
    let (mut cluster, ports) = watched(&lab);
    cluster.init();
    cluster.etcd.kill();
    for (host, port) in cluster.hosts.iter().zip(ports) {
        assert_has(&wait_for_only(host, &["etcd-unreachable"]), "no failover can happen");
        assert_has(&get(port, "/writable"), " 200 ");
        assert_has(&get(port, "/metrics"), "\nkreplica_cluster_etcd_reachable 0\n");
    }
    assert_has(&cluster.hosts[1].kreplica("doctor").exits(1).out, "FAULT    etcd cannot be");

    cluster.etcd.erase();
    for host in &cluster.hosts {
        assert_has(&wait_for_only(host, &["etcd-outdated"]), "`kreplica cluster init` on a");
    }
    cluster.hosts[0].kreplica("cluster init").ok();
    cluster.settle();
    cluster.hosts.iter().for_each(wait_for_health);

    (0..3).for_each(|index| cluster.kill(index));
    cluster.etcd.erase();
    (0..3).for_each(|index| cluster.start(index));
    let problem = wait_for_only(&cluster.hosts[0], &["etcd-outdated"]);
    assert_has(&problem, "run `kreplica cluster force-primary`");
    cluster.hosts[0].kreplica("cluster force-primary").ok();
    cluster.hosts.iter().for_each(wait_for_health);
}

#[test]
fn a_dead_primary_says_what_its_store_knows_and_later_warns_of_what_it_undid() {
    let lab = lab();
    let mut cluster = cluster(&lab);
    write_unconfirmed(&mut cluster, 0, "addprinc -nokey lost");
    let problem = wait_for_only(&cluster.hosts[0], &["daemon-down"]);
    assert_has(&problem, "writes are refused at this member");
    let known = ["name", "epoch", "primary", "in_sync"].map(|key| cluster.status(0)[key].take());
    assert_eq!(known, [json!("test"), json!(1), json!(null), json!([])]);
    assert_eq!(cluster.hosts[0].status()["replicas"], json!([]));
    assert_has(&cluster.hosts[0].kreplica("doctor").exits(1).out, "only the daemon asks them");

    cluster.start(1);
    cluster.start(2);
    cluster.settle();
    cluster.start(0);
    let deposed = &cluster.hosts[0];
    let warning = wait_for_code(deposed, "warning", "unconfirmed-saved");
    wait_for_health(deposed);
    let (_, rest) = warning.split_once("saved in ").unwrap();
    std::fs::remove_file(rest.split(';').next().unwrap()).unwrap();
    assert_eq!(deposed.status()["warnings"], json!([]));
}

#[test]
fn a_member_that_is_stopping_is_not_writable() {
    let lab = lab();
    let (mut cluster, ports) = watched(&lab);
    cluster.init();
    // A write that is under way holds the stop up.
    let store = kreplica_store::Store::open(&cluster.hosts[0].database).unwrap();
    let write = store.begin(kreplica_store::Author::Local).unwrap();
    cluster.signal(0, "TERM");
    wait_for("the refusal", || get(ports[0], "/writable").contains("daemon is stopping"));
    drop(write);
}
