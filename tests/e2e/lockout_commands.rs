use kreplica_testbed::*;
use serde_json::{Value, json};

use crate::*;

pub fn lockout_of(host: &Host, name: &str) -> Value {
    serde_json::from_str(&host.kreplica("lockout status --json").arg(name).ok().out).unwrap()
}

#[test]
fn policy_set_reads_durations_as_kadmin_does() {
    let lab = lab();
    let host = realm_on(&lab, "kdc", "kreplica");
    let fields =
        |policy| host.kadmin(&format!("getpol {policy}")).split_once('\n').unwrap().1.to_owned();
    host.kadmin("addpol -maxfailure 4 -failurecountinterval 7 theirs");
    host.kreplica("policy set ours --maxfailure 4 --failurecountinterval 7").ok();
    for time in [
        "0",
        "90",
        "10m",
        "1h30m",
        "1d 2h 3m 4s",
        "1:30",
        "36:00:05",
        "2-01:30:00",
        "2 days",
        "1 hour 5 minutes",
        "1 week",
        "never",
    ] {
        host.mit("kadmin.local modpol -lockoutduration").arg(time).arg("theirs").ok();
        host.kreplica("policy set ours --lockoutduration").arg(time).ok();
        assert_eq!(fields("ours"), fields("theirs"), "{time}");
    }
    host.kreplica("policy set ours --lockoutduration soon").refused("1h30m");
}

#[test]
fn policies_are_listed_shown_and_deleted_through_kdc_conf() {
    let lab = lab();
    let host = host_with_sample(&lab, "kdc");
    let without_d = |words: &str| host.program(&host.binary).words(words);
    without_d("policy list").refused("give it with -d");
    host.configure(&host, "kreplica", "", "");
    assert_eq!(without_d("policy list").ok().out, "forever\nstrict\ntagged\ntimed\n");
    assert_has(&without_d("policy show timed").ok().out, "failure count interval     3m\n");
    assert_has(&without_d("policy delete forever").ok().err, "2 principals still name this policy");
    without_d("policy show forever").refused("there is no policy forever");
}

#[test]
fn status_says_whether_why_and_until_when() {
    let lab = lab();
    let host = host_with_sample(&lab, "kdc");
    let bob = lockout_of(&host, "bob");
    assert_eq!([&bob["locked"], &bob["locked_until"]], [&json!(true), &Value::Null]);
    assert_eq!(bob["reason"], "2 failures have reached the limit of 2 in its policy forever");
    assert_eq!(lockout_of(&host, "keyless")["reason"], "it has no policy");
    let listed = host.kreplica("lockout list").ok().out;
    assert_eq!(
        listed,
        "bob@EXAMPLE.COM\tlocked since 2026-12-21T03:18:59Z, until an administrator unlocks it\n"
    );

    host.kreplica("policy set forever --lockoutduration 20000d").ok();
    assert_has(
        &host.kreplica("lockout status bob").ok().out,
        "is locked since 2026-12-21T03:18:59Z, until 2081-",
    );
    host.configure(&host, "kreplica", "", "disable_lockout = true");
    assert_eq!(lockout_of(&host, "bob")["reason"], "kdc.conf sets disable_lockout");
    host.load(fixture("mit-1.22/v7.dump"));
    assert_eq!(lockout_of(&host, "ally")["name"], "alice@EXAMPLE.COM");
    host.kreplica("lockout status nobody").refused("there is no principal nobody@EXAMPLE.COM");
}

#[test]
fn unlock_reaches_this_kdc_from_a_replica_and_all_from_the_primary() {
    let lab = lab();
    let primary = realm_on(&lab, "primary", "kreplica");
    let replica = lab.host("replica");
    let _primary = (primary.serve(&primary.feeding(&[&replica])), primary.start_kdc(""));
    let _replica = start_replica(&replica, &primary, &primary.upstream());
    lock_out(&primary, "alice");
    lock_out(&replica, "alice");
    assert_has(&replica.kreplica("lockout unlock alice").ok().out, "at this KDC only");
    assert_eq!(
        [&primary, &replica].map(|host| host.kinit("alice", "pw")),
        [Login::Locked, Login::Ok]
    );

    lock_out(&replica, "alice");
    primary.kreplica("lockout unlock alice").ok();
    replica.catch_up_with(&primary);
    assert_eq!([&primary, &replica].map(|host| host.kinit("alice", "pw")), [Login::Ok; 2]);
}
