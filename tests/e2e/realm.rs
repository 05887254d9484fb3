//! Stock KDCs on a primary and its replicas.

use kreplica_testbed::*;

use crate::*;

#[test]
fn a_password_set_with_kadmin_or_kpasswd_works_at_the_replica() {
    let lab = lab();
    let primary = realm_on(&lab, "primary", "kreplica");
    let replica = lab.host("replica");
    primary.kadmin("addprinc -pw secret root/admin");
    let _primary = (
        primary.serve(&primary.feeding(&[&replica])),
        primary.start_kdc(""),
        primary.start_kadmind(),
    );
    let _replica = start_replica(&replica, &primary, &primary.upstream());

    primary.mit("kadmin -p root/admin -w secret cpw -pw second alice").ok();
    replica.catch_up_with(&primary);
    assert_eq!(replica.kinit("alice", "second"), Login::Ok);

    primary.mit("kpasswd alice").input("second\nthird\nthird\n").ok();
    replica.catch_up_with(&primary);
    assert_eq!(
        [replica.kinit("alice", "second"), replica.kinit("alice", "third")],
        [Login::Wrong, Login::Ok]
    );

    assert_has(&replica.kadmin("listprincs"), "alice@EXAMPLE.COM");
    for write in [
        "addprinc -randkey new",
        "modprinc -unlock alice",
        "delprinc alice",
        "addpol new",
        "delpol three",
    ] {
        assert_has(
            &replica.mit("kadmin.local").words(write).exits(1).err,
            "make the change on the primary, primary (",
        );
    }
}

#[test]
fn a_lock_stays_on_its_replica_until_the_primary_unlocks() {
    let lab = lab();
    let primary = realm_on(&lab, "primary", "kreplica");
    let replica = lab.host("replica");
    let _primary = (primary.serve(&primary.feeding(&[&replica])), primary.start_kdc(""));
    let (daemon, _kdc) = start_replica(&replica, &primary, &primary.upstream());
    lock_out(&replica, "alice");
    assert_eq!(primary.kinit("alice", "pw"), Login::Ok);

    primary.kadmin("modprinc -maxlife 1h alice");
    replica.catch_up_with(&primary);
    assert_eq!(replica.kinit("alice", "pw"), Login::Locked);

    primary.kreplica("dump ../replica/copy").ok();
    assert_has(&replica.mit("kdb5_util load copy").exits(1).err, "read-only replica");

    drop(daemon);
    primary.kadmin("modprinc -maxlife 2h alice");
    primary.trim_log();
    let _daemon = replica.serve(&primary.upstream());
    replica.catch_up_with(&primary);
    assert_eq!(replica.status()["full_resyncs"], 2);
    assert_eq!(replica.kinit("alice", "pw"), Login::Locked);

    primary.kadmin("modprinc -unlock alice");
    replica.catch_up_with(&primary);
    pass_seconds(1);
    assert_eq!((replica.kinit("alice", "bad"), replica.failures("alice")), (Login::Wrong, 1));
    assert_eq!(replica.kinit("alice", "pw"), Login::Ok);
}

#[test]
fn what_stock_iprop_loses_or_resyncs_for_arrives_exactly() {
    let lab = lab();
    let primary = realm_on(&lab, "primary", "kreplica");
    let replica = lab.host("replica");
    // A module with a rename method of its own would fail with this on.
    primary.join(&primary, "kreplica", "iprop_enable = true", "");
    let _primary = primary.serve(&primary.feeding(&[&replica]));
    let (_daemon, kdc) = start_replica(&replica, &primary, &primary.upstream());

    primary.kadmin("modprinc -expire 2040-01-01 alice");
    primary.kadmin("renprinc alice alicia");
    primary.kadmin("modpol -maxfailure 1 three");
    primary.mit("kdb5_util add_mkey -s").input("second\nsecond\n").ok();
    primary.mit("kdb5_util use_mkey 2").ok();
    primary.mit("kdb5_util update_princ_encryption -f").ok();
    primary.mit("kdb5_util purge_mkeys -f").ok();
    replica.catch_up_with(&primary);
    assert_eq!(replica.status()["full_resyncs"], 1);

    drop(kdc);
    replica.join(&primary, "kreplica", "", "");
    let _kdc = replica.start_kdc("");
    assert_eq!(replica.getprinc("alicia", "Expiration date"), "Sun Jan 01 00:00:00 UTC 2040");
    assert_eq!(replica.getprinc("alicia", "MKey"), "vno 2");
    assert_eq!(replica.principal("alice"), None);
    let logins = ["pw", "bad", "pw"].map(|password| replica.kinit("alicia", password));
    assert_eq!(logins, [Login::Ok, Login::Wrong, Login::Locked]);
}
