//! A running daemon changes its role and its upstream, in one process.

use kreplica_testbed::*;

use crate::*;

/// Writes the settings of a host that lets `others` follow it.
fn configure(host: &Host, others: &[&Host], upstream: Option<&Host>) {
    let names: Vec<_> = others.iter().map(|other| other.name.as_str()).collect();
    let mut text = format!("listen = 127.0.0.1:{}\nallow = {}\n", host.port, names.join(", "));
    if let Some(Host { port, name, .. }) = upstream {
        text += &format!("follow = 127.0.0.1:{port}\nupstream-name = {name}\n");
    }
    std::fs::write(host.path("serve.conf"), text).unwrap();
}

/// The second is set to follow the first. The third has no settings yet.
fn primary_replica_and_spare(lab: &Lab) -> [Host; 3] {
    let first = host_with_sample(lab, "first");
    let second = lab.host("second");
    let third = lab.host("third");
    configure(&first, &[&second, &third], None);
    configure(&second, &[&first, &third], Some(&first));
    [first, second, third]
}

#[track_caller]
fn wait_for_codes(host: &Host, codes: &[&str]) {
    wait_for(&format!("{codes:?} on {}", host.name), || {
        host.status()["problem_codes"] == serde_json::json!(codes)
    });
}

fn saved_by_demotion(host: &Host) -> Vec<u8> {
    let mut files = host.folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    read(files.find(|path| path.to_string_lossy().contains("-demoted-")).unwrap())
}

fn upstream_of(host: &Host) -> String {
    host.status()["upstream"]["name"].as_str().unwrap_or_default().into()
}

#[test]
fn one_daemon_goes_from_replica_to_primary_and_back_and_to_another_upstream() {
    let lab = lab();
    let [first, second, third] = primary_replica_and_spare(&lab);
    configure(&third, &[&first, &second], Some(&second));
    let mut daemons = [&first, &second, &third].map(|host| host.serve("--config serve.conf"));
    third.catch_up_with(&first);

    // The second is promoted. The third stays connected to it throughout.
    second.kreplica("promote").ok();
    wait_for_problem(&first, "second was promoted");
    first.kreplica("demote").ok();
    wait_for_problem(&first, "was demoted, and follows nobody yet");
    first.kreplica("delete alice").refused("read-only replica");
    configure(&first, &[&second, &third], Some(&second));
    daemons[0].signal("HUP");
    second.kreplica("delete alice").ok();
    for host in [&first, &third] {
        host.catch_up_with(&second);
        wait_for_codes(host, &[]);
    }
    wait_for_codes(&second, &[]);
    assert_eq!(daemons[1].log().matches("third connected").count(), 2, "once more for its resync");

    // And back. The second's settings still name the first, so demoting it is enough.
    first.kreplica("promote").ok();
    wait_for_problem(&second, "first was promoted");
    second.kreplica("demote").ok();
    first.kreplica("delete bob").ok();
    third.catch_up_with(&first);
    assert_has(&upstream_of(&second), "first");

    // The second moves below the third, which has moved to the first.
    configure(&third, &[&first, &second], Some(&first));
    daemons[2].signal("HUP");
    wait_for("the third to move", || upstream_of(&third).contains("first"));
    configure(&second, &[&first, &third], Some(&third));
    daemons[1].signal("HUP");
    wait_for("the second to move", || upstream_of(&second).contains("third"));
    first.kreplica("delete carol").ok();
    second.catch_up_with(&first);
    assert_has(&second.kreplica("verify").ok().out, "equal to the upstream");

    let resyncs = [&first, &second, &third].map(|host| host.status()["full_resyncs"].clone());
    assert_eq!(resyncs, [0, 1, 1]);
    assert_eq!(second.status()["upstream"]["last_full_resync"]["reason_code"], "new");
    for daemon in &mut daemons {
        assert!(daemon.is_running());
        assert_eq!(daemon.log().matches("listening for replicas").count(), 1, "it started again");
    }
}

#[test]
fn settings_that_cannot_be_followed_leave_the_old_upstream_in_force() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let replica = lab.host("replica");
    configure(&replica, &[&primary], Some(&primary));
    let upstream = primary.serve(&primary.feeding(&[&replica]));
    let daemon = replica.serve("--config serve.conf");
    replica.catch_up_with(&primary);

    let listen = format!("listen = 127.0.0.1:{}\nallow = primary\n", replica.port);
    for (follow, cause, deleted) in
        [("follow = nowhere\n", "is not HOST:PORT", "alice"), ("", "until it is promoted", "bob")]
    {
        std::fs::write(replica.path("serve.conf"), listen.clone() + follow).unwrap();
        daemon.signal("HUP");
        wait_for_problem(&replica, cause);
        primary.kreplica("delete").arg(deleted).ok();
        replica.catch_up_with(&primary);
        wait_for_codes(&replica, &["reload-failed"]);
    }
    drop(upstream);
    replica.kreplica("promote").ok();
    wait_for_codes(&replica, &[]);
}

#[test]
fn a_daemon_saves_a_demoted_stores_changes_itself_before_it_follows() {
    let lab = lab();
    let old = host_with_sample(&lab, "old");
    let new = host_with_sample(&lab, "new");
    new.kreplica("delete alice").ok();
    configure(&old, &[&new], None);
    let daemon = old.serve("--config serve.conf");
    let _new_daemon = new.serve(&new.feeding(&[&old]));
    configure(&old, &[&new], Some(&new));
    daemon.signal("HUP");
    daemon.wait_for_log("`follow` is ignored until it is demoted");
    assert_eq!(old.status()["role"], "primary");

    // This is all that a `demote` has done if it is killed before it saves.
    drop(kreplica_store::Store::open(&old.database).unwrap().demote().unwrap());
    old.catch_up_with(&new);
    assert!(saved_by_demotion(&old) == read(sample()));
}

#[test]
fn a_daemon_that_starts_on_a_demoted_store_saves_its_changes_too() {
    let lab = lab();
    let old = host_with_sample(&lab, "old");
    let new = host_with_sample(&lab, "new");
    new.kreplica("delete alice").ok();
    let _new_daemon = new.serve(&new.feeding(&[&old]));
    drop(kreplica_store::Store::open(&old.database).unwrap().demote().unwrap());
    configure(&old, &[&new], Some(&new));
    let _daemon = old.serve("--config serve.conf");
    old.catch_up_with(&new);
    assert!(saved_by_demotion(&old) == read(sample()));
}

#[test]
fn changes_are_reported_even_if_the_promoted_host_had_forgotten_its_position() {
    let lab = lab();
    let old = host_with_sample(&lab, "old");
    let new = lab.host("new");
    configure(&old, &[&new], None);
    configure(&new, &[&old], Some(&old));
    let old_daemon = old.serve("--config serve.conf");
    let new_daemon = new.serve("--config serve.conf");
    new.catch_up_with(&old);
    drop((old_daemon, new_daemon));
    old.kreplica("delete alice").ok();
    new.kreplica("kproplog -R").ok();
    new.kreplica("promote").ok();
    configure(&new, &[&old], None);
    let _new_daemon = new.serve("--config serve.conf");

    configure(&old, &[&new], Some(&new));
    old.kreplica("demote").ok();
    let _old_daemon = old.serve("--config serve.conf");
    wait_for_codes(&old, &["changes-saved"]);
    assert_eq!(old.status()["warning_codes"], serde_json::json!(["demoted-dump-kept"]));
}

#[test]
fn a_demoted_daemon_follows_the_host_that_its_file_names_now() {
    let lab = lab();
    let [first, second, third] = primary_replica_and_spare(&lab);
    configure(&third, &[&first, &second], Some(&first));
    let daemons = [&first, &second, &third].map(|host| host.serve("--config serve.conf"));
    second.catch_up_with(&first);
    third.catch_up_with(&first);
    second.kreplica("promote").ok();
    daemons[1].wait_for_log("serving as the primary");

    configure(&second, &[&first, &third], Some(&third));
    second.kreplica("demote").ok();
    daemons[1].wait_for_log("now a replica of");
    assert_has(&upstream_of(&second), "third");
    assert_eq!(daemons[1].log().matches("now a replica of").count(), 1);
}

#[test]
fn a_promoted_host_starts_with_its_leftover_follow_until_that_has_been_taken_out() {
    let lab = lab();
    let [first, second, third] = primary_replica_and_spare(&lab);
    let daemons = [&first, &second].map(|host| host.serve("--config serve.conf"));
    second.catch_up_with(&first);
    drop(daemons);
    second.kreplica("promote").ok();
    let serve = || second.kreplica("serve --tls ../tls/second --config serve.conf");

    for _ in 0..2 {
        assert_has(&second.serve("--config serve.conf").log(), "`follow` is ignored; take it out");
        assert_eq!(second.status()["role"], "primary");
    }
    configure(&second, &[&first], Some(&third));
    serve().refused("to keep it the primary, run `kreplica serve` with no `follow`");

    configure(&second, &[&first], None);
    let mut daemon = second.serve("--config serve.conf");
    daemon.signal("TERM");
    daemon.wait();
    configure(&second, &[&first], Some(&first));
    serve().refused("run `kreplica demote` first");
}

#[test]
fn a_daemon_starts_on_a_demoted_store_with_no_follow_and_waits_for_one() {
    let lab = lab();
    let old = host_with_sample(&lab, "old");
    let new = host_with_sample(&lab, "new");
    let _new_daemon = new.serve(&new.feeding(&[&old]));
    old.kreplica("demote").ok();
    old.kreplica("serve").refused("follows nobody yet, so give it an upstream with --follow");

    configure(&old, &[&new], None);
    let daemon = old.serve("--config serve.conf");
    wait_for_codes(&old, &["demoted"]);
    configure(&old, &[&new], Some(&new));
    daemon.signal("HUP");
    old.catch_up_with(&new);
}

#[test]
fn a_held_write_lock_is_explained_by_promote_and_cannot_hold_up_sigterm() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let replica = lab.host("replica");
    let absent = lab.host("absent");
    let _upstream = primary.serve(&primary.feeding(&[&replica]));
    configure(&replica, &[&primary], Some(&primary));
    let mut daemon = replica.serve("--config serve.conf");
    replica.catch_up_with(&primary);

    let store = kreplica_store::Store::open(&replica.database).unwrap();
    let held = store.begin(kreplica_store::Author::Local).unwrap();
    configure(&replica, &[&primary], Some(&absent));
    daemon.signal("HUP");
    wait_for("the old link to end", || replica.status()["healthy"] == false);
    let mut promote = replica.kreplica("promote").start(&replica.path("promote.log"));
    daemon.signal("TERM");
    assert!(daemon.wait().success());
    promote.wait_for_log("waiting for a load or a full resync");
    drop(held);
    assert!(promote.wait().success());
}

#[test]
fn a_setting_that_could_not_be_reloaded_is_not_used_when_the_store_is_opened_again() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let replica = lab.host("replica");
    let _upstream = primary.serve(&primary.feeding(&[&replica]));
    configure(&replica, &[&primary], Some(&primary));
    let daemon = replica.serve("--config serve.conf");
    replica.catch_up_with(&primary);
    rewrite(replica.path("serve.conf"), "allow = primary", "allow-file = missing");
    daemon.signal("HUP");
    wait_for_problem(&replica, "keeps its old value");

    overwrite(&replica.path("principal.kreplica"), 0, &[0; 2 * PAGE_BYTES]);
    primary.kreplica("delete alice").ok();
    daemon.wait_for_log("the damaged store was replaced");
    replica.catch_up_with(&primary);
}
