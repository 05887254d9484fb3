//! What `history` shows, and how long a host keeps it.

use kreplica_dump::Principal;
use kreplica_store::Store;
use kreplica_testbed::*;
use serde_json::{Value, json};

use crate::*;

#[track_caller]
pub fn history(host: &Host, options: &str) -> Vec<Value> {
    let shown = host.kreplica(&format!("history --json {options}")).ok().out;
    shown.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

pub fn serial(host: &Host) -> u64 {
    host.status()["serial"].as_u64().unwrap()
}

/// Whether all has expired and is gone. The commands are not used, because they would drop it.
fn is_drained(host: &Host) -> bool {
    let store = Store::open(&host.database).unwrap();
    let log = store.state().unwrap().history;
    log.floor == log.head && !store.has_expired_entries().unwrap()
}

#[test]
fn every_host_shows_what_changed_when_and_by_whom_and_no_key() {
    let lab = lab();
    let primary = realm_on(&lab, "primary", "kreplica");
    let replica = lab.host("replica");
    primary.kadmin("addprinc -pw secret eve/admin");
    let _primary = (primary.serve(&primary.feeding(&[&replica])), primary.start_kdc(""));
    let _kadmind = primary.start_kadmind();
    let _replica = replica.serve(&primary.upstream());
    replica.catch_up_with(&primary);
    let start = serial(&primary);
    let old_key = primary.principal("alice").unwrap().keys.remove(0).contents;

    let kadmin = |words: &str| primary.mit("kadmin -p eve/admin -w secret").words(words).ok();
    kadmin("modprinc -maxlife 1h alice");
    kadmin("cpw -pw other alice");
    primary.kreplica("policy set three --maxfailure 4").env("SUDO_USER", "operator").ok();
    kadmin("delprinc alice");
    replica.catch_up_with(&primary);

    let shown = replica.kreplica(&format!("history --since {start}")).ok().out;
    assert_eq!(shown, primary.kreplica(&format!("history --since {start}")).ok().out);
    for line in [
        "eve/admin@EXAMPLE.COM (kadmind)  alice: max life 1d to 1h",
        "eve/admin@EXAMPLE.COM (kadmind)  alice: keys [1:aes128",
        "operator (kreplica)  policy three: max failures 3 to 4",
        "unknown (kadmind)  alice: removed",
    ] {
        assert_has(&shown, line);
    }
    let changes = history(&replica, "alice");
    let kinds: Vec<_> = changes.iter().map(|change| &change["change"]).collect();
    assert_eq!(kinds, ["changed", "changed", "removed"]);
    assert_eq!(changes[0]["serial"], start + 1);
    assert_eq!(
        changes[0]["fields"],
        json!([{ "field": "max life", "change": "changed", "from": "1d", "to": "1h" }])
    );
    assert_eq!(history(&replica, "three").len(), 1);
    let hex: String = old_key[2..10].iter().map(|byte| format!("{byte:02x}")).collect();
    assert!(!format!("{shown}{changes:?}").contains(&hex));
    assert_has(&replica.kreplica("history nobody").ok().err, "no changes after");
    assert_has(&replica.kreplica("history --since 2001-01-01").ok().err, "goes back only to");
}

#[test]
fn a_replicas_history_carries_on_through_a_full_resync() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let replica = lab.host("replica");
    let _primary = primary.serve(&primary.feeding(&[&replica]));
    let daemon = replica.serve(&primary.upstream());
    replica.catch_up_with(&primary);
    let first = (serial(&replica), replica.replicated());
    primary.edit("alice", |alice| alice.max_life = 100);
    replica.catch_up_with(&primary);
    let second = (serial(&replica), replica.replicated());

    drop(daemon);
    primary.edit("alice", |alice| alice.max_life = 200);
    primary.kreplica("delete bob").ok();
    primary.trim_log();
    let _daemon = replica.serve(&primary.upstream());
    replica.catch_up_with(&primary);
    assert_eq!(replica.status()["full_resyncs"], 2);

    let shown = replica.kreplica("history").ok().out;
    assert_has(&shown, "to 1m 40s");
    assert_has(&shown, "(full resync)  alice: max life 1m 40s to 3m 20s");
    assert_has(&shown, "(full resync)  bob: removed");
    let at = |serial| replica.kreplica(&format!("dump --format ipropx --at {serial}")).ok();
    assert!(at(first.0).bytes == first.1);
    assert!(at(second.0).bytes == second.1);
    assert_eq!(at(second.0).err, "");
    assert_has(&at(second.0 + 1).err, "in one full resync");
    replica.kreplica("dump --at 9999").refused("has not reached serial 9999");
}

#[test]
fn a_rename_or_an_unlock_is_not_laid_at_the_door_of_the_last_modifier() {
    let lab = lab();
    let host = host_with_sample(&lab, "host");
    host.join(&host, "kreplica", "", "");
    host.stash();
    host.mit("kadmin.local -p eve/admin renprinc bob robert").ok();
    host.kreplica("lockout unlock robert").ok();
    let authors: Vec<_> = history(&host, "robert").iter().map(|it| it["by"].clone()).collect();
    let user = &authors[0];
    assert!(!user.as_str().unwrap().contains('@'), "{user}");
    assert_eq!(authors[1..], ["eve/admin@EXAMPLE.COM".into(), user.clone()]);
}

#[test]
fn a_repair_is_in_the_history() {
    let lab = lab();
    let host = host_with_sample(&lab, "replica");
    let store = Store::open(&host.database).unwrap();
    store.follow("primary").unwrap();
    let bob = kreplica_iprop::Name::Principal(host.principal("bob").unwrap().name);
    let head = store.state().unwrap().history.head;
    assert!(store.mend(head, &[kreplica_iprop::Change::Delete(bob)]).unwrap());
    assert_has(&host.kreplica("history").ok().out, "(verify --repair)  bob: removed");
}

#[test]
fn old_keys_leave_the_history_and_the_log_with_or_without_a_daemon() {
    let lab = lab();
    let hosts =
        ["served", "written", "looked-at", "opened"].map(|name| realm_on(&lab, name, "kreplica"));
    let [served, written, looked_at, opened] = &hosts;
    let _daemon = served.serve("");
    let before = serial(served);
    for host in &hosts {
        host.kreplica("history --keep 2s").ok();
        host.kadmin("cpw -pw second alice");
        host.kadmin("cpw -pw third alice");
    }
    let open = Store::open(&written.database).unwrap();
    pass_seconds(3);
    wait_for("the daemon", || is_drained(served));
    assert!(!is_drained(looked_at));
    looked_at.kreplica("history --since now").ok();
    assert!(is_drained(looked_at));
    opened.kadmin("getprinc alice");
    assert!(is_drained(opened));

    // This store was opened before its entries expired, as a running kadmind's is.
    open.begin(kreplica_store::Author::Local).unwrap().commit().unwrap();
    drop(open);
    assert!(is_drained(written));

    written.kreplica("history --keep 1h").ok();
    let last_expired = serial(written);
    written.kadmin("modprinc -maxlife 1h alice");
    assert_eq!((history(written, "").len(), written.log().len()), (1, 1));
    let oldest = format!("the oldest moment in this host's history is serial {last_expired} ");
    written.kreplica(&format!("revert --to {before} alice")).refused(&oldest);
    written.kreplica("dump --at 2001-01-01").refused(&oldest);
}

#[test]
fn with_no_history_nothing_is_undone_and_replicas_still_follow() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let replica = lab.host("replica");
    let _primary = primary.serve(&primary.feeding(&[&replica]));
    let daemon = replica.serve(&primary.upstream());
    primary.edit("alice", |alice| alice.max_life = 100);
    replica.catch_up_with(&primary);
    drop(daemon);

    primary.kreplica("history --keep 30").refused("give the time a unit");
    primary.kreplica("history --keep never").refused("give a time with its unit");
    primary.kreplica("history --keep 6M").refused("minutes or months");
    assert_has(&primary.kreplica("history --keep 0").ok().out, "keeps no history");
    assert_eq!((history(&primary, "").len(), primary.log().len()), (0, 0));
    primary.kreplica("delete bob").ok();
    assert_eq!(history(&primary, "").len(), 0);
    primary.kreplica("undelete bob").refused("`kreplica history --keep 30d`");
    let _daemon = replica.serve(&primary.upstream());
    replica.catch_up_with(&primary);
    assert_eq!(replica.status()["full_resyncs"], 1);
    assert_eq!(history(&replica, "bob").len(), 1);

    primary.kreplica("history --keep 30d").ok();
    primary.kreplica("delete alice").ok();
    primary.kreplica("undelete alice").ok();
}

#[test]
fn the_history_stays_within_its_size_and_drops_whole_commits() {
    let lab = lab();
    let host = host_with_sample(&lab, "host");
    host.kreplica("history --set-limit 20K").ok();
    let store = Store::open(&host.database).unwrap();
    let mut dumps = Vec::new();
    for round in 0..200 {
        let mut transaction = store.begin(kreplica_store::Author::Local).unwrap();
        for index in 0..3 {
            let mut principal: Principal = synthetic_principal(index);
            principal.max_life = round;
            let record = kreplica_dump::Record::Principal(principal);
            transaction.put(&record, kreplica_store::Overwrite::ALL).unwrap();
        }
        let serial = transaction.commit().unwrap().history.head.serial;
        if round % 10 == 0 {
            dumps.push((serial, host.dump()));
        }
    }
    let timeline = store.timeline().unwrap();
    assert!((15_000..25_000).contains(&timeline.bytes()), "{}", timeline.bytes());
    timeline.snapshot().check().unwrap();
    let oldest = timeline.oldest().unwrap().date.position.serial;
    assert!(oldest > dumps[10].0 && oldest < dumps[19].0);
    for (serial, dump) in dumps {
        let ran = host.kreplica(&format!("dump --at {serial}"));
        if serial < oldest {
            ran.refused("is no longer retained");
        } else {
            assert!(ran.ok().bytes == dump);
        }
    }
}
