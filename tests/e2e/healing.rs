//! A replica replaces a damaged store by itself, and no resync unlocks an account.

use kreplica_testbed::*;

use crate::*;

const STORE: &str = "principal.kreplica";

fn damage_record(host: &Host, name: &str) {
    flip_bit_in(&host.path(STORE), &host.principal(name).unwrap().keys[0].contents);
}

#[track_caller]
fn assert_unavailable(host: &Host, name: &str) {
    let kinit = host.mit("kinit").arg(name).env("KRB5_CONFIG", host.path("local-kdc.conf"));
    assert_has(&kinit.input("pw\n").exits(1).err, "service is not available");
}

#[track_caller]
fn wait_for_health(host: &Host) {
    wait_for("health", || host.status()["healthy"] == true);
}

fn add_users(primary: &Host) {
    for name in ["bob", "cyd"] {
        primary.kadmin(&format!("addprinc -pw pw -policy three +requires_preauth {name}"));
    }
}

#[test]
fn a_damaged_replica_serves_what_is_sound_until_its_upstream_returns_and_then_heals() {
    let lab = lab();
    let primary = realm_on(&lab, "primary", "kreplica");
    let replica = lab.host("replica");
    add_users(&primary);
    let upstream = primary.serve(&primary.feeding(&[&replica]));
    let (mut daemon, _kdc) = start_replica(&replica, &primary, &primary.upstream());
    lock_out(&replica, "alice");
    lock_out(&replica, "bob");
    drop(upstream);

    damage_record(&replica, "bob");
    assert_unavailable(&replica, "bob");
    assert_eq!(replica.kinit("cyd", "pw"), Login::Ok);
    wait_for_problem(&replica, "the store is damaged: bob@EXAMPLE.COM");
    replica.kreplica("load --force").arg(sample()).refused("read-only replica");

    let _upstream = primary.serve(&primary.feeding(&[&replica]));
    wait_for_health(&replica);
    primary.kadmin("addprinc -pw pw dee");
    replica.catch_up_with(&primary);
    let logins = ["alice", "bob", "cyd", "dee"].map(|name| replica.kinit(name, "pw"));
    assert_eq!(logins, [Login::Locked, Login::Locked, Login::Ok, Login::Ok]);
    assert!(daemon.is_running());
    assert_has(&daemon.log(), "principal.kreplica.damaged-");
    wait_for_health(&primary);
}

#[test]
fn a_replica_that_cannot_be_opened_is_replaced_and_its_kdc_sends_clients_elsewhere() {
    let lab = lab();
    let primary = realm_on(&lab, "primary", "kreplica");
    let replica = lab.host("replica");
    add_users(&primary);
    let upstream = primary.serve(&primary.feeding(&[&replica]));
    let (mut daemon, _kdc) = start_replica(&replica, &primary, &primary.upstream());
    lock_out(&replica, "alice");
    drop(upstream);

    overwrite(&replica.path(STORE), 0, &[0; 2 * PAGE_BYTES]);
    assert_unavailable(&replica, "bob");
    daemon.wait_for_log("the damaged store was replaced");
    assert_unavailable(&replica, "bob");
    assert_has(&replica.mit("kadmin.local -p a getprinc bob").exits(1).err, "has no data");

    let _upstream = primary.serve(&primary.feeding(&[&replica]));
    replica.catch_up_with(&primary);
    assert_eq!(
        [replica.kinit("alice", "pw"), replica.kinit("bob", "pw")],
        [Login::Locked, Login::Ok]
    );
    assert!(daemon.is_running());
}

#[test]
fn a_damaged_primary_wipes_no_replica_and_is_rebuilt_from_a_replicas_dump() {
    let lab = lab();
    let primary = realm_on(&lab, "primary", "kreplica");
    let replica = lab.host("replica");
    add_users(&primary);
    let mut upstream = primary.serve(&primary.feeding(&[&replica]));
    let (daemon, _kdc) = start_replica(&replica, &primary, &primary.upstream());
    let before = replica.dump();
    damage_record(&primary, "bob");
    replica.kreplica("verify").refused("the upstream's store is damaged");
    wait_for_problem(&primary, "run `kreplica load --force --keep-local FILE` here");
    replica.program(&replica.binary).words("kproplog -R").ok();
    daemon.wait_for_log("cannot follow");
    assert!(replica.dump() == before);

    replica.kreplica("dump ../primary/copy").ok();
    primary.kreplica("load --force --keep-local copy").ok();
    replica.catch_up_with(&primary);
    wait_for_health(&primary);
    wait_for_health(&replica);
    assert!(replica.dump() == before && upstream.is_running());
}

#[test]
fn a_damaged_primary_is_not_replaced_even_if_it_is_told_to_follow() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let other = lab.host("other");
    drop(primary.serve(""));
    overwrite(&primary.path(STORE), 0, &[0; PAGE_BYTES]);
    let damaged = read(primary.path(STORE));
    primary.kreplica("serve").refused("the store is damaged");
    let follow = format!("serve --tls ../tls/primary {}", other.upstream());
    primary.kreplica(&follow).refused("the store is damaged");
    assert!(read(primary.path(STORE)) == damaged);
}

#[test]
fn a_replica_of_a_stock_primary_heals_and_keeps_the_locks_of_principals_that_the_dump_lacks() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["db2", "kreplica"], [IPROP, IPROP]);
        let _kadmind = primary.start_kadmind();
        let kpropd = replica.start_kpropd(Maker::Kreplica, &primary, "");
        converge(&primary, &replica);
        // kadmind keeps its dump, which lacks these two, and sends it again for each resync.
        add_users(&primary);
        converge(&primary, &replica);
        let _replica_kdc = replica.start_kdc("");
        lock_out(&replica, "alice");
        lock_out(&replica, "bob");
        let logins = || ["alice", "bob", "cyd"].map(|name| replica.kinit(name, "pw"));

        replica.tool(Maker::Kreplica, "kproplog").arg("-R").ok();
        kpropd.wait_for_log("2 removed");
        converge(&primary, &replica);
        assert_eq!(logins(), [Login::Locked, Login::Locked, Login::Ok]);

        damage_record(&replica, "cyd");
        replica.kreplica("dump").refused("cyd@EXAMPLE.COM");
        kpropd.wait_for_log("the damaged store was replaced");
        converge(&primary, &replica);
        assert_eq!(logins(), [Login::Locked, Login::Locked, Login::Ok]);
    });
}

#[test]
fn a_principal_that_returns_is_still_locked_and_a_new_one_of_its_name_is_not() {
    let lab = lab();
    let primary = realm_on(&lab, "primary", "kreplica");
    let replica = lab.host("replica");
    let without = primary.dump();
    add_users(&primary);
    let with = primary.dump();
    let _upstream = primary.serve(&primary.feeding(&[&replica]));
    let _replica = start_replica(&replica, &primary, &primary.upstream());
    lock_out(&replica, "bob");
    lock_out(&replica, "cyd");

    for dump in [without, with] {
        primary.kreplica("load -").input(dump).ok();
        replica.catch_up_with(&primary);
    }
    primary.kadmin("delprinc cyd");
    primary.kadmin("addprinc -pw pw -policy three +requires_preauth cyd");
    replica.catch_up_with(&primary);
    assert_eq!(
        [replica.kinit("bob", "pw"), replica.kinit("cyd", "pw")],
        [Login::Locked, Login::Ok]
    );
}

#[test]
fn a_new_principal_never_takes_over_the_failures_of_an_old_one_of_its_name() {
    let lab = lab();
    let primary = realm_on(&lab, "primary", "kreplica");
    let replica = lab.host("replica");
    add_users(&primary);
    let _upstream = primary.serve(&primary.feeding(&[&replica]));
    let _replica = start_replica(&replica, &primary, &primary.upstream());
    lock_out(&replica, "bob");
    assert_eq!(replica.kinit("cyd", "bad"), Login::Wrong);
    for name in ["bob", "cyd"] {
        primary.kadmin(&format!("delprinc {name}"));
    }
    add_users(&primary);
    replica.catch_up_with(&primary);
    lock_out(&replica, "cyd");

    for name in ["bob", "cyd"] {
        primary.kadmin(&format!("cpw -pw new {name}"));
    }
    replica.catch_up_with(&primary);
    assert_eq!(
        [replica.kinit("bob", "new"), replica.kinit("cyd", "new")],
        [Login::Ok, Login::Locked]
    );
}

#[test]
fn replaying_a_deletion_after_an_older_dump_does_not_unlock_the_later_principal() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["db2", "kreplica"], [IPROP, IPROP]);
        let _kadmind = primary.start_kadmind();
        let kpropd = replica.start_kpropd(Maker::Kreplica, &primary, "");
        converge(&primary, &replica);
        // The dump that kadmind keeps has the first alice, and no bob.
        let add = |name: &str| {
            primary.kadmin(&format!("addprinc -pw pw -policy three +requires_preauth {name}"));
        };
        add("bob");
        primary.kadmin("cpw -pw other bob");
        for name in ["alice", "bob"] {
            primary.kadmin(&format!("delprinc {name}"));
            add(name);
        }
        converge(&primary, &replica);
        let _replica_kdc = replica.start_kdc("");
        lock_out(&replica, "alice");
        lock_out(&replica, "bob");

        replica.tool(Maker::Kreplica, "kproplog").arg("-R").ok();
        kpropd.wait_for_log("1 changed, ");
        converge(&primary, &replica);
        assert_eq!(["alice", "bob"].map(|name| replica.kinit(name, "pw")), [Login::Locked; 2]);
    });
}

#[test]
fn a_push_in_a_format_without_lockout_rules_unlocks_nobody() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["db2", "kreplica"], ["", ""]);
        let _kpropd = replica.start_kpropd(Maker::Kreplica, &primary, "");
        let push = |flag: &str| {
            primary.mit(&format!("kdb5_util dump {flag} push")).ok();
            primary.kprop(Maker::Mit, "push", primary.kprop_port).ok();
        };
        push("");
        let _replica_kdc = replica.start_kdc("");
        lock_out(&replica, "alice");
        for flag in ["-r13", "-b7"] {
            push(flag);
            assert_eq!(replica.kinit("alice", "pw"), Login::Locked, "{flag}");
            assert_eq!(replica.status()["warning_codes"][0], "short-policies");
        }
    });
}

#[test]
fn a_replica_whose_file_is_emptied_heals_and_keeps_its_locks() {
    let lab = lab();
    let primary = realm_on(&lab, "primary", "kreplica");
    let replica = lab.host("replica");
    let _upstream = primary.serve(&primary.feeding(&[&replica]));
    let (daemon, mut kdc) = start_replica(&replica, &primary, &primary.upstream());
    lock_out(&replica, "alice");
    drop(daemon);
    std::fs::write(replica.path(STORE), "").unwrap();
    assert_unavailable(&replica, "alice");

    let _daemon = replica.serve(&primary.upstream());
    replica.catch_up_with(&primary);
    assert!(kdc.is_running());
    assert_eq!(replica.kinit("alice", "pw"), Login::Locked);
}

#[test]
fn kpropd_replaces_no_store_that_it_has_never_fed_and_status_knows_that_it_waits() {
    isolated(|| {
        let lab = lab();
        let (primary, host, _kdc) = pair(&lab, ["db2", "kreplica"], ["", ""]);
        host.load(sample());
        drop(
            host.start_kpropd(Maker::Kreplica, &primary, "").once(|it| it.log().contains(" ready")),
        );
        assert_eq!(host.status()["problem_codes"][0], "daemon-down");
        // A store that is changed here is evidently no replica.
        host.kreplica("delete alice").ok();
        host.kreplica("status").ok();

        flip_bit_in(&host.path(STORE), b"state");
        let damaged = read(host.path(STORE));
        assert_has(&host.kpropd(Maker::Kreplica, &primary).exits(1).err, "so it is not replaced");
        assert!(read(host.path(STORE)) == damaged);
        host.kreplica("dump --salvage").exits(1);
    });
}
