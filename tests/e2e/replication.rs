use kreplica_dump::Timestamp;
use kreplica_testbed::*;

use crate::*;

const NEW_POLICY: &str =
    "kdb5_util load_dump version 7\npolicy\tnew\t0\t0\t1\t1\t1\t0\t7\t8\t9\t0\t0\t0\t-\t0\n";

fn give_local_state(host: &Host, name: &str) {
    host.edit(name, |principal| {
        principal.counters.fail_auth_count = 2;
        principal.counters.last_failed = Timestamp(1000);
        principal.set_tl(-5, *b"mine");
    });
}

#[track_caller]
fn assert_local_state(host: &Host, name: &str, is_kept: bool) {
    let principal = host.principal(name).unwrap();
    let expected = if is_kept { (2, Some(&b"mine"[..])) } else { (0, None) };
    assert_eq!((principal.counters.fail_auth_count, principal.tl(-5)), expected);
}

#[test]
fn principals_policies_and_deletions_are_pushed_through_a_relay() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let relay = lab.host("relay");
    let leaf = lab.host("leaf");
    let _leaf = leaf.serve(&relay.upstream());
    let _relay = relay.serve(&(primary.upstream() + &relay.feeding(&[&leaf])));
    let _primary = primary.serve(&primary.feeding(&[&relay]));
    leaf.catch_up_with(&primary);
    give_local_state(&leaf, "alice");

    primary.edit("alice", |alice| {
        alice.max_life = 60;
        alice.counters.fail_auth_count = 9;
    });
    primary.kreplica("load --update -").input(NEW_POLICY).ok();
    primary.kreplica("delete bob").ok();
    leaf.catch_up_with(&primary);

    assert_eq!(leaf.log().len(), 3);
    assert_eq!(leaf.log(), primary.log());
    assert_local_state(&leaf, "alice", true);
    assert_local_state(&relay, "alice", false);
    assert_eq!(relay.principal("alice").unwrap().tl(-7), None);
    let status = leaf.status();
    let facts = ["role", "serial", "principals", "policies", "full_resyncs", "healthy"]
        .map(|name| status[name].to_string());
    assert_eq!(facts, ["\"replica\"", "4", "29", "5", "1", "true"]);
    leaf.kreplica("delete alice").refused("make the change on the primary, primary (127.0.0.1:");
}

#[test]
fn a_full_resync_keeps_local_state_and_drops_that_of_principals_that_are_gone() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let replica = lab.host("replica");
    let _primary = primary.serve(&primary.feeding(&[&replica]));
    let daemon = replica.serve(&primary.upstream());
    replica.catch_up_with(&primary);
    give_local_state(&replica, "carol");
    give_local_state(&replica, "dave");
    drop(daemon);

    primary.edit("carol", |carol| carol.max_life = 60);
    primary.kreplica("delete dave").ok();
    primary.trim_log();
    let daemon = replica.serve(&primary.upstream());
    replica.catch_up_with(&primary);
    assert_has(&daemon.log(), "too old");
    assert_eq!(replica.status()["full_resyncs"], 2);
    assert_local_state(&replica, "carol", true);

    primary.load(sample());
    replica.catch_up_with(&primary);
    assert_local_state(&replica, "dave", false);
}

#[test]
fn a_position_that_is_too_new_or_from_another_history_means_a_full_resync() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let ahead = host_with_sample(&lab, "ahead");
    let other = host_with_sample(&lab, "other");
    primary.edit("bob", |bob| bob.max_life = 1);
    other.edit("carol", |carol| carol.max_life = 2);
    (3..6).for_each(|life| ahead.edit("carol", |carol| carol.max_life = life));
    let _primary = primary.serve(&primary.feeding(&[&ahead, &other]));
    for (replica, reason) in [(&ahead, "too new"), (&other, "another history")] {
        let daemon = replica.serve(&primary.upstream());
        replica.catch_up_with(&primary);
        assert_has(&daemon.log(), reason);
        assert_eq!(
            replica.principal("bob").unwrap().counters.fail_auth_count,
            2,
            "its own, as loaded"
        );
    }
}

#[test]
fn without_the_extended_resync_the_replica_falls_back_and_warns() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let replica = lab.host("replica");
    let upstream = primary.serve(&(primary.feeding(&[&replica]) + "--no-resync-ext"));
    let daemon = replica.serve(&primary.upstream());
    daemon.wait_for_log("no lockout policy fields");
    let as_iprop = |host: &Host| host.kreplica("dump --format iprop").ok().bytes;
    assert!(as_iprop(&replica) == as_iprop(&primary));
    assert_has(&replica.kreplica("dump").ok().out, "policy\ttimed\t0\t0\t1\t1\t1\t0\t0\t0\t0\t");
    assert_has(&replica.kreplica("status").ok().out, "no lockout policy fields");

    drop(upstream);
    let _upstream = primary.serve(&primary.feeding(&[&replica]));
    wait_for("the policies to be mended", || replica.replicated() == primary.replicated());
}

#[test]
fn a_resync_that_is_cut_changes_nothing_and_readers_carry_on() {
    let lab = lab();
    let primary = lab.host("primary");
    let replica = host_with_sample(&lab, "replica");
    primary.load(large_dump(&lab, 20_000));
    let _primary = primary.serve(&primary.feeding(&[&replica]));
    let proxy = Proxy::to(primary.port, Flow::StallAfter(1 << 20));
    let daemon = replica.serve(&primary.upstream_through(proxy.port));

    wait_for("the resync to be under way", || proxy.faults() > 0);
    assert!(replica.dump() == read(sample()));
    // That is less than one part, so no later attempt gets any further.
    proxy.set(Flow::CutAfter(100_000));
    daemon.wait_for_log("the transfer was cut");
    assert!(replica.dump() == read(sample()));
    assert_eq!(replica.status()["full_resyncs"], 0);

    proxy.set(Flow::Open);
    replica.catch_up_with(&primary);
    assert_eq!(replica.status()["full_resyncs"], 1);
}

#[test]
fn a_replica_reconnects_with_backoff_and_needs_no_resync() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let replica = lab.host("replica");
    let upstream = primary.serve(&primary.feeding(&[&replica]));
    let daemon = replica.serve(&primary.upstream());
    replica.catch_up_with(&primary);
    drop(upstream);
    primary.edit("bob", |bob| bob.max_life = 1);
    daemon.wait_for_log("trying again in 400ms");
    assert_has(&replica.kreplica("status").exits(1).out, "cannot follow");

    let _upstream = primary.serve(&primary.feeding(&[&replica]));
    replica.catch_up_with(&primary);
    assert_eq!(replica.status()["full_resyncs"], 1);
}

#[test]
fn a_stalled_replica_delays_no_other_and_shows_no_part_of_a_load() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let slow = lab.host("slow");
    let quick = lab.host("quick");
    let _primary = primary.serve(&primary.feeding(&[&slow, &quick]));
    let proxy = Proxy::to(primary.port, Flow::StallAfter(3 << 20));
    let _daemons =
        [slow.serve(&primary.upstream_through(proxy.port)), quick.serve(&primary.upstream())];
    slow.catch_up_with(&primary);
    quick.catch_up_with(&primary);
    let before = slow.replicated();

    primary.load(large_dump(&lab, 40_000));
    wait_for("the link to stall", || proxy.faults() > 0);
    primary.edit("bob", |bob| bob.max_life = 1);
    quick.catch_up_with(&primary);
    assert!(slow.replicated() == before);

    proxy.set(Flow::Open);
    slow.catch_up_with(&primary);
    assert_eq!(slow.status()["full_resyncs"], 1);
}

#[test]
fn roles_are_kept_until_an_operator_changes_them() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let replica = lab.host("replica");
    assert_eq!(primary.status()["role"], "standalone");
    let daemons =
        [primary.serve(&primary.feeding(&[&replica])), replica.serve(&primary.upstream())];
    replica.catch_up_with(&primary);
    assert_eq!(primary.status()["role"], "primary");
    replica.kreplica("load --update -").input(NEW_POLICY).refused("read-only replica");
    primary.kreplica("serve").refused("another daemon");
    drop(daemons);

    replica.kreplica("serve").refused("kreplica promote");
    primary
        .kreplica("serve --tls ../tls/primary")
        .words(&replica.upstream())
        .refused("kreplica demote");
    primary.kreplica("demote").ok();
    replica.kreplica("promote").ok();
    replica.kreplica("delete bob").ok();
    let _daemons =
        [replica.serve(&replica.feeding(&[&primary])), primary.serve(&replica.upstream())];
    primary.catch_up_with(&replica);
    assert_eq!(primary.status()["full_resyncs"], 0);
}

#[test]
fn a_daemon_whose_store_is_replaced_stops_and_says_so() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let mut daemon = primary.serve("");
    std::fs::rename(primary.path("principal.kreplica"), primary.path("aside")).unwrap();
    assert_eq!(daemon.wait().code(), Some(2));
    assert_has(&daemon.log(), "removed or replaced");
}
