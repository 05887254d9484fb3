//! Promoting, demoting, and histories that have parted.

use kreplica_testbed::*;

use crate::*;

fn saved(host: &Host, mark: &str) -> Vec<PathBuf> {
    let files = host.folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    files
        .filter(|path| path.to_str().unwrap().contains(mark) && path.extension().unwrap() == "dump")
        .collect()
}

fn names(dump: &PathBuf) -> Vec<String> {
    kreplica_dump::Reader::open(dump)
        .unwrap()
        .map(|record| kreplica_iprop::Name::of(&record.unwrap()).to_string())
        .collect()
}

#[test]
fn replicas_follow_the_promoted_host_and_the_old_primary_loses_nothing() {
    let lab = lab();
    let old = host_with_sample(&lab, "old");
    let new = lab.host("new");
    let behind = lab.host("behind");
    let old_daemon = old.serve(&old.feeding(&[&new, &behind]));
    let new_daemon = new.serve(&(old.upstream() + &new.feeding(&[&old, &behind])));
    let behind_daemon = behind.serve(&old.upstream());
    behind.catch_up_with(&old);
    drop(behind_daemon);
    old.kreplica("delete bob").ok();
    new.catch_up_with(&old);
    drop(old_daemon);
    old.edit("alice", |alice| alice.max_life = 77);
    old.kreplica("delete dave").ok();

    new.kreplica("promote").ok();
    new_daemon.wait_for_log("serving as the primary");
    new.kreplica("policy set later --maxfailure 2").ok();
    let _behind_daemon = behind.serve(&new.upstream());
    behind.catch_up_with(&new);
    assert_eq!(behind.status()["full_resyncs"], 1);

    let mut old_daemon = old.serve(&old.feeding(&[&new, &behind]));
    wait_for_problem(&old, "new was promoted, and this host has 2 changes that it lacks");
    wait_for_problem(&new, "the old primary old is running");
    assert_has(&old.kreplica("demote").ok().out, "1 changed records are saved in");
    assert!(old_daemon.wait().success());
    old.kreplica("delete alice").refused("read-only");
    let dump = saved(&old, "diverged").remove(0);
    assert_eq!(names(&dump), ["alice@EXAMPLE.COM"]);
    assert_eq!(read(dump.with_added_extension("deleted")), b"dave@EXAMPLE.COM\n");

    let _old_daemon = old.serve(&(new.upstream() + &old.feeding(&[&new, &behind])));
    old.catch_up_with(&new);
    wait_for_problem(&new, "old: changes that the upstream lacked");
    wait_for_problem(&new, "`kreplica load --update --keep-local`, then remove the file on old");
    new.edit("alice", |alice| alice.counters.fail_auth_count = 9);
    new.kreplica("load --update --keep-local").arg(&dump).ok();
    behind.catch_up_with(&new);
    assert_eq!(behind.principal("alice").unwrap().max_life, 77);
    assert_eq!(new.principal("alice").unwrap().counters.fail_auth_count, 9);
    std::fs::remove_file(&dump).unwrap();
    assert_has(&old.kreplica("status").exits(1).out, "deletions that the upstream lacked");
    std::fs::remove_file(dump.with_added_extension("deleted")).unwrap();
    wait_for("health", || [&old, &new].iter().all(|host| host.status()["healthy"] == true));
}

#[test]
fn a_primary_that_is_demoted_before_any_contact_saves_everything() {
    let lab = lab();
    let old = host_with_sample(&lab, "old");
    drop(old.serve(""));
    assert_has(&old.kreplica("demote").ok().out, "the whole database is saved in");
    assert!(read(&saved(&old, "demoted")[0]) == read(sample()));
    old.kreplica("promote").ok();
    old.kreplica("delete bob").ok();
}

#[test]
fn a_primary_restored_from_a_backup_is_detected_and_the_lost_changes_are_saved() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let replica = lab.host("replica");
    let _replica_daemon = replica.serve(&primary.upstream());
    replica.kreplica("promote").refused("no data");
    let daemon = primary.serve(&primary.feeding(&[&replica]));
    replica.catch_up_with(&primary);
    replica.kreplica("demote").refused("already a replica");
    primary.kreplica("delete bob").ok();
    let backup = read(primary.path("principal.kreplica"));
    primary.edit("alice", |alice| alice.max_life = 77);
    replica.catch_up_with(&primary);
    drop(daemon);

    std::fs::write(primary.path("principal.kreplica"), backup).unwrap();
    primary.kreplica("delete dave").ok();
    let _daemon = primary.serve(&primary.feeding(&[&replica]));
    replica.catch_up_with(&primary);
    wait_for_problem(&primary, "restore from a backup");
    assert_eq!(names(&saved(&replica, "diverged")[0]), ["alice@EXAMPLE.COM"]);
}

#[test]
fn a_replica_that_was_ahead_saves_its_data_even_if_the_new_log_has_moved_on() {
    let lab = lab();
    let [old, new, ahead] = ["old", "new", "ahead"].map(|name| host_with_sample(&lab, name));
    let old_daemon = old.serve(&old.feeding(&[&new, &ahead]));
    old.kreplica("delete dave").ok();
    let daemons = [&new, &ahead].map(|host| host.serve(&old.upstream()));
    [&new, &ahead].iter().for_each(|host| host.catch_up_with(&old));
    // A store that was only seeded from a dump has nothing of its own.
    ahead.kreplica("status").ok();
    let [new_daemon, mut ahead_daemon] = daemons;
    drop(new_daemon);
    old.kreplica("policy set only --maxfailure 2").ok();
    ahead.catch_up_with(&old);
    ahead_daemon.signal("TERM");
    ahead_daemon.wait();
    drop(old_daemon);

    new.kreplica("promote").ok();
    new.kreplica("delete alice bob").ok();
    new.trim_log();
    let _daemons = [new.serve(&new.feeding(&[&ahead])), ahead.serve(&new.upstream())];
    ahead.catch_up_with(&new);
    assert!(names(&saved(&ahead, "diverged")[0]).contains(&"policy only".into()));
}
