//! What a resync costs on the wire, how it resumes, and what it means for the hosts below.

use std::sync::atomic::{AtomicBool, Ordering};

use kreplica_testbed::*;

use crate::*;

/// A primary of so many principals, and the size of their dump.
fn large_primary(lab: &Lab, count: u32) -> (Host, u64) {
    let primary = lab.host("primary");
    let dump = large_dump(lab, count);
    primary.load(&dump);
    (primary, dump.metadata().unwrap().len())
}

fn set_life(host: &Host, name: &str, life: i32) {
    host.edit(name, |principal| principal.max_life = life);
}

#[test]
fn a_new_replica_gets_a_compressed_stream_and_one_that_is_behind_only_what_differs() {
    let lab = lab();
    let (primary, dump_bytes) = large_primary(&lab, 10_000);
    let replica = lab.host("replica");
    let _primary = primary.serve(&primary.feeding(&[&replica]));
    let bytes_to_catch_up = || {
        let link = Link::to(primary.port, Shape::LOOPBACK);
        let _daemon = replica.serve(&primary.upstream_through(link.port));
        replica.catch_up_with(&primary);
        link.bytes()
    };
    let bytes = bytes_to_catch_up();
    assert!(bytes < dump_bytes * 30 / 100, "{bytes} of {dump_bytes}");

    set_life(&primary, "u00005001", 1);
    primary.kreplica("delete u00009999").ok();
    primary.kreplica("policy set timed --maxfailure 9").ok();
    primary.trim_log();
    let bytes = bytes_to_catch_up();
    assert!(bytes < dump_bytes * 2 / 100, "{bytes} of {dump_bytes}");
    assert_eq!(replica.status()["full_resyncs"], 2);
}

#[test]
fn a_transfer_goes_on_after_each_cut_and_after_a_restart_of_either_daemon() {
    let lab = lab();
    let (primary, _) = large_primary(&lab, 10_000);
    let replica = lab.host("replica");
    let spool = replica.path("principal.kreplica-daemon/resync");
    let upstream = primary.serve(&primary.feeding(&[&replica]));
    // The whole transfer is about 1.1 MB, in parts of 230 KB.
    let proxy = Proxy::to(primary.port, Flow::StallAfter(400_000));
    let daemon = replica.serve(&primary.upstream_through(proxy.port));
    wait_for("the first parts", || spool.metadata().is_ok_and(|it| it.len() > 200_000));
    drop((daemon, upstream));
    assert_has(&replica.kreplica("dump").exits(2).err, "no data");

    // One change is to a record that has come already.
    set_life(&primary, "alice", 1);
    set_life(&primary, "u00009999", 1);
    primary.trim_log();
    proxy.set(Flow::CutAfter(400_000));
    let _upstream = primary.serve(&primary.feeding(&[&replica]));
    let daemon = replica.serve(&primary.upstream_through(proxy.port));
    replica.catch_up_with(&primary);
    assert_has(&daemon.log(), "the transfer was cut");
    assert_has(&daemon.log(), "going on from a transfer that was cut");
    assert_eq!(replica.status()["full_resyncs"], 1);
    wait_for("the spool to go", || !spool.exists());
}

#[test]
fn a_relay_passes_a_resync_on_as_changes() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let [relay, middle, leaf, late] = ["relay", "middle", "leaf", "late"].map(|it| lab.host(it));
    let _primary = primary.serve(&primary.feeding(&[&relay]));
    let start_relay = || relay.serve(&(primary.upstream() + &relay.feeding(&[&middle, &late])));
    let relaying = start_relay();
    let _middle = middle.serve(&(relay.upstream() + &middle.feeding(&[&leaf])));
    let _leaf = leaf.serve(&middle.upstream());
    let lagging = late.serve(&relay.upstream());
    leaf.catch_up_with(&primary);
    late.catch_up_with(&primary);
    leaf.edit("carol", |carol| carol.counters.fail_auth_count = 2);
    drop(lagging);
    set_life(&primary, "alice", 1);
    leaf.catch_up_with(&primary);

    drop(relaying);
    set_life(&primary, "carol", 2);
    primary.kreplica("delete dave").ok();
    primary.kreplica("policy set timed --maxfailure 9").ok();
    primary.trim_log();
    let _relay = start_relay();
    let _late = late.serve(&relay.upstream());
    for (host, resyncs) in [(&relay, 2), (&middle, 1), (&leaf, 1), (&late, 1)] {
        host.catch_up_with(&primary);
        assert_eq!(host.status()["full_resyncs"], resyncs, "{}", host.name);
    }
    assert_eq!(leaf.principal("carol").unwrap().counters.fail_auth_count, 2);
    assert_has(&leaf.kreplica("history").ok().out, "dave: removed");
    set_life(&primary, "alice", 3);
    leaf.catch_up_with(&primary);
    assert_has(&leaf.kreplica("verify").ok().out, "equal to the upstream");
}

#[test]
fn a_relay_that_gets_the_policies_lockout_fields_passes_them_on() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let [relay, leaf] = ["relay", "leaf"].map(|it| lab.host(it));
    let withholding = primary.serve(&(primary.feeding(&[&relay]) + " --no-resync-ext"));
    let _relay = relay.serve(&(primary.upstream() + &relay.feeding(&[&leaf])));
    let below = leaf.serve(&relay.upstream());
    below.wait_for_log("following");
    assert!(leaf.replicated() != primary.replicated());
    drop(withholding);
    let _primary = primary.serve(&primary.feeding(&[&relay]));
    wait_for("the leaf to have whole policies", || leaf.replicated() == primary.replicated());
}

#[test]
fn a_replica_converges_under_writes_that_outrun_the_log_during_its_transfer() {
    for keep in ["30d", "0"] {
        let lab = lab();
        let (primary, _) = large_primary(&lab, 4_000);
        let replica = lab.host("replica");
        primary.kreplica("history --keep").arg(keep).ok();
        primary.kreplica("log --set-limit 64K").ok();
        let _primary = primary.serve(&primary.feeding(&[&replica]));
        let proxy = Proxy::to(primary.port, Flow::StallAfter(100_000));
        let daemon = replica.serve(&primary.upstream_through(proxy.port));
        wait_for("the transfer to be under way", || proxy.faults() > 0);
        // The log holds about 200 changes.
        primary.load(large_dump(&lab, 4_500));

        let is_writing = AtomicBool::new(true);
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| {
                let lives = (100..).take_while(|_| is_writing.load(Ordering::Relaxed));
                lives.take(2000).for_each(|life| set_life(&primary, "bob", life));
            });
            proxy.set(Flow::Open);
            daemon.wait_for_log("following");
            assert!(!writer.is_finished());
            is_writing.store(false, Ordering::Relaxed);
        });
        replica.catch_up_with(&primary);
        let expected = if keep == "0" {
            "starting a full resync: the replica's position is too old"
        } else {
            "took the changes"
        };
        assert_has(&daemon.log(), expected);
    }
}
