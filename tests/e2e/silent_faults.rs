//! Faults that break no link, so that only status and doctor can show them.

use kreplica_testbed::Maker::{Kreplica, Mit};
use kreplica_testbed::*;
use serde_json::json;

use crate::health::{edit_file, wait_for_code, wait_for_health};
use crate::*;

#[track_caller]
fn wait_for_no_warning(host: &Host) {
    wait_for("no warning", || host.status()["warnings"] == json!([]));
}

#[test]
fn a_kdc_that_uses_another_database_beside_the_store_is_a_problem() {
    isolated(|| {
        let lab = lab();
        let primary = realm_on(&lab, "primary", "db2");
        primary.mit("kdb5_util dump out").ok();
        primary.load(primary.path("out"));
        wait_for_code(&primary, "problem", "other-database");
        let _daemon = primary.serve("");
        assert_has(&wait_for_code(&primary, "problem", "other-database"), "db_library = kreplica");
        assert_has(&primary.kreplica("doctor").exits(1).out, "FAULT    kdc.conf has the KDC");
        edit_file(&primary, "kdc.conf", "db_library = db2", "");
        assert_has(&wait_for_code(&primary, "problem", "other-database"), "a db2 database");

        // This store is not the one that kdc.conf names.
        primary.program(&primary.binary).words("load -d apart out").ok();
        primary.program(&primary.binary).words("status -d apart").ok();
        primary.join(&primary, "kreplica", "", "");
        let _kdc = primary.start_kdc("");
        primary.kreplica("doctor").ok();

        primary.join(&primary, "db2", "", "");
        primary.kreplica("status").exits(1);
        std::fs::remove_file(&primary.database).unwrap();
        primary.kreplica("status").ok();
    });
}

#[test]
fn a_plain_kadmind_that_serves_a_replicas_frozen_log_is_a_problem() {
    isolated(|| {
        let lab = lab();
        let (primary, hub, _kdc) = pair(&lab, ["db2", "kreplica"], [IPROP; 2]);
        let _kadmind = primary.start_kadmind();
        let _kpropd = hub.start_kpropd(Kreplica, &primary, "");
        wait_for_health(&hub);
        let kadmind = hub.start_kadmind();
        assert_has(&wait_for_code(&hub, "problem", "proponly-kadmind"), "`kadmind` (process");
        std::fs::remove_file(hub.path("principal.ulog")).unwrap();
        assert_has(&hub.kreplica("doctor").exits(1).out, "FAULT    `kadmind` (process");
        drop(kadmind);
        wait_for_health(&hub);
    });
}

#[test]
fn a_kadmind_that_serves_iprop_on_a_primary_is_a_warning() {
    isolated(|| {
        let lab = lab();
        let (primary, _replica, _kdc) = pair(&lab, ["kreplica"; 2], [IPROP; 2]);
        let proponly = primary.mit("kadmind -nofork -proponly").start(&primary.path("kadmind.out"));
        let proponly = proponly.listening(primary.iprop_port);
        assert_has(&wait_for_code(&primary, "warning", "kadmind-serves-iprop"), "`kreplica load`");
        assert_has(&primary.kreplica("doctor").ok().out, "note     `kadmind -proponly`");

        drop(proponly);
        edit_file(&primary, "kdc.conf", IPROP, "");
        let _kadmind = primary.start_kadmind();
        let _daemon = primary.serve(&primary.feeding_iprop());
        assert_eq!(primary.status()["warnings"], json!([]));
    });
}

#[test]
fn a_stale_relay_does_not_tell_a_polling_replica_that_it_is_up_to_date() {
    isolated(|| {
        let lab = lab();
        let (primary, leaf, _kdc) = pair(&lab, ["kreplica"; 2], ["", IPROP]);
        let relay = lab.host("relay");
        relay.join(&primary, "kreplica", "", "");
        let port = |host: &Host| format!("iprop_port = {}", host.iprop_port);
        edit_file(&leaf, "kdc.conf", &port(&primary), &port(&relay));
        // Only a daemon with a settings file goes on running once it is demoted.
        std::fs::write(primary.path("serve.conf"), "allow = relay\n").unwrap();
        let _primary = primary.serve(&(primary.feeding(&[&relay]) + "--config serve.conf"));
        let _relay = relay.serve(&(primary.upstream() + &relay.feeding_iprop()));
        let kpropd = leaf.start_kpropd(Kreplica, &relay, "");
        wait_for_health(&leaf);

        primary.kreplica("demote").ok();
        assert_has(&wait_for_code(&relay, "problem", "upstream-stale"), "demoted");
        drop(kpropd);
        let _kpropd = leaf.start_kpropd(Kreplica, &relay, "");
        wait_for_problem(&leaf, "the upstream answers only that it is busy");
        primary.kreplica("promote").ok();
        wait_for_health(&leaf);
    });
}

#[test]
fn replicas_in_a_circle_are_a_problem_and_so_are_those_below_it() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let [first, second, leaf] = ["first", "second", "leaf"].map(|name| lab.host(name));
    let _primary = primary.serve(&primary.feeding(&[&first, &second]));
    for host in [&first, &second] {
        let _daemon = host.serve(&primary.upstream());
        host.catch_up_with(&primary);
    }
    let feeding = first.feeding(&[&first, &second, &leaf]);
    let daemon = first.serve(&(first.upstream() + &feeding));
    wait_for_code(&first, "problem", "upstream-circle");

    drop(daemon);
    let _second = second.serve(&(first.upstream() + &second.feeding(&[&first])));
    let daemon = first.serve(&(second.upstream() + &feeding));
    let _leaf = leaf.serve(&first.upstream());
    wait_for_code(&first, "problem", "upstream-circle");
    wait_for_code(&second, "problem", "upstream-circle");
    assert_has(&wait_for_code(&leaf, "problem", "upstream-stale"), "circle");

    drop(daemon);
    let _first = first.serve(&(primary.upstream() + &feeding));
    wait_for_health(&leaf);
    wait_for("the circle to end", || !second.status()["problems"].to_string().contains("circle"));
}

#[test]
fn a_replica_that_began_as_a_copy_of_its_upstreams_file_is_in_no_circle() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let replica = lab.host("replica");
    std::fs::copy(primary.path("principal.kreplica"), replica.path("principal.kreplica")).unwrap();
    let _primary = primary.serve(&primary.feeding(&[&replica]));
    let daemon = replica.serve(&primary.upstream());
    daemon.wait_for_log("following");
    wait_for_health(&replica);
}

#[test]
fn an_unreadable_iprop_enable_is_a_problem_until_kpropd_has_read_a_good_one() {
    isolated(|| {
        let lab = lab();
        let settings = [IPROP, "iprop_enable = true # on"];
        let (primary, replica, _kdc) = pair(&lab, ["db2", "kreplica"], settings);
        let _kadmind = primary.start_kadmind();
        let kpropd = replica.start_kpropd(Kreplica, &primary, "");
        assert_has(&wait_for_code(&replica, "problem", "setting-ignored"), "restart kpropd");
        let said = replica.kreplica("doctor").exits(1).out;
        assert_eq!(said.matches("FAULT    kdc.conf: iprop_enable").count(), 1, "{said}");
        edit_file(&replica, "kdc.conf", " # on", "");
        wait_for_code(&replica, "problem", "setting-ignored");
        drop(kpropd);
        let _kpropd = replica.start_kpropd(Kreplica, &primary, "");
        wait_for_health(&replica);
    });
}

#[test]
fn a_denied_replica_is_a_warning_until_it_polls_again_or_its_principal_is_deleted() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["kreplica", "db2"], ["", IPROP]);
        let daemon = primary.serve(&primary.feeding_iprop());
        let mut kpropd = replica.start_kpropd(Mit, &primary, "");
        converge(&primary, &replica);
        edit_file(&primary, "kadm5.acl", "kiprop/", "kiporp/");
        wait_for("the stock kpropd to give up", || kpropd.log().contains("permission denied"));
        drop(daemon);
        let _daemon = primary.serve(&primary.feeding_iprop());
        assert_has(&wait_for_code(&primary, "warning", "replica-denied"), "kiprop/localhost@");
        let doctor = |options| primary.kreplica("doctor --kadm5-acl kadm5.acl").words(options);
        assert_has(&doctor("").ok().out, "note     kadm5.acl has no ACL line");
        assert_has(&doctor("--replica localhost").exits(1).out, "FAULT    kadm5.acl has no ACL");

        edit_file(&primary, "kadm5.acl", "kiporp/", "kiprop/");
        wait_for_code(&primary, "warning", "replica-denied");
        drop(kpropd);
        kpropd = replica.start_kpropd(Mit, &primary, "");
        wait_for_no_warning(&primary);

        edit_file(&primary, "kadm5.acl", " p\n", " i\n");
        wait_for_code(&primary, "warning", "replica-denied");
        drop(kpropd);
        primary.kadmin("delprinc kiprop/localhost");
        wait_for_no_warning(&primary);
        primary.kreplica("status").ok();
    });
}

#[test]
fn doctor_on_a_new_replica_leaves_no_trace_on_the_primary() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["kreplica"; 2], ["", IPROP]);
        let _daemon = primary.serve(&primary.feeding_iprop());
        assert_has(&replica.kreplica("doctor").ok().out, "accepts kiprop/localhost@");
        edit_file(&primary, "kadm5.acl", " p\n", " i\n");
        assert_has(&replica.kreplica("doctor").exits(1).out, "permission denied");
        edit_file(&primary, "kadm5.acl", " i\n", " p\n");
        let status = primary.status();
        for list in ["replicas", "problems", "warnings"] {
            assert_eq!(status[list], json!([]), "{list}");
        }
    });
}

#[test]
fn a_replica_that_is_fed_over_iprop_is_named_as_counting_failures_alone() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["kreplica"; 2], ["", IPROP]);
        let _daemon = primary.serve(&primary.feeding_iprop());
        let _kpropd = replica.start_kpropd(Kreplica, &primary, "");
        wait_for_health(&replica);
        assert_eq!(primary.status()["warnings"], json!([]));
        assert_has(&primary.kreplica("lockout share locks").ok().out, "still counts alone");
        let warning = wait_for_code(&primary, "warning", "replica-counts-alone");
        assert_has(&warning, "kiprop/localhost@");
        primary.kreplica("lockout share none").ok();
        wait_for_no_warning(&primary);
    });
}

#[test]
fn a_krbtgt_or_master_key_with_no_keys_is_missing() {
    let lab = lab();
    let host = realm_on(&lab, "primary", "kreplica");
    for name in ["krbtgt/EXAMPLE.COM", "K/M"] {
        host.kreplica("dump backup").arg(format!("{name}@EXAMPLE.COM")).ok();
        host.edit(name, |principal| principal.keys.clear());
        assert_has(&wait_for_code(&host, "problem", "principal-missing"), name);
        host.mit("kdb5_util load -update backup").ok();
        host.kreplica("status").ok();
    }
}
