//! Values in `kdc.conf`, and their defaults.

use kreplica_testbed::Maker::{Kreplica, Mit};
use kreplica_testbed::*;

use crate::*;

#[test]
fn values_with_trailing_text_are_read_as_the_stock_kpropd_reads_them() {
    isolated(|| {
        for (which, library) in [(Mit, "db2"), (Kreplica, "kreplica")] {
            let lab = lab();
            let (primary, replica, _kdc) = pair(&lab, ["db2", library], [IPROP; 2]);
            let _kadmind = primary.start_kadmind();
            let port = format!("iprop_port = {}", primary.iprop_port);
            rewrite(replica.path("kdc.conf"), &port, &format!("{port}  # note"));
            rewrite(replica.path("kdc.conf"), "poll = 1s", "poll = 1s # note");
            let kpropd = replica.start_kpropd(which, &primary, "");
            converge(&primary, &replica);
            kpropd.wait_for_log(match which {
                Mit => "Waiting for 120 seconds",
                Kreplica => "which MIT cannot read, so the default applies",
            });
        }
    });
}

#[test]
fn an_iprop_enable_that_mit_cannot_read_is_off_and_is_reported() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) =
            pair(&lab, ["db2", "kreplica"], ["", "iprop_enable = true # note"]);
        let kpropd = replica.start_kpropd(Kreplica, &primary, "");
        kpropd.wait_for_log("so iprop is off");
        primary.mit("kdb5_util dump out").ok();
        primary.kprop(Mit, "out", primary.kprop_port).ok();
        assert_has(&replica.kreplica("doctor").exits(1).out, "FAULT    kdc.conf: iprop_enable");
    });
}

#[test]
fn the_database_the_stash_and_the_acl_are_where_mit_has_them_by_default() {
    isolated(|| {
        let lab = lab();
        for (system, own) in [("/etc/krb5kdc", "etc"), ("/var/lib/krb5kdc", "var")] {
            std::fs::create_dir(lab.path(own)).unwrap();
            mount_over(system, &lab.path(own));
        }
        let host = lab.host("host");
        host.join(&host, "db2", "", "");
        for setting in ["database_name", "key_stash_file", "acl_file"] {
            rewrite(host.path("kdc.conf"), setting, &format!("#{setting}"));
        }
        host.mit("kdb5_util create -s -P master").ok();
        host.add_service_keys();
        host.mit("kdb5_util dump out").ok();
        let kreplica = |words| host.program(&host.binary).words(words);
        kreplica("load out").ok();
        assert!(lab.path("var/principal").exists() && lab.path("var/principal.kreplica").exists());

        rewrite(host.path("kdc.conf"), "db2", "kreplica");
        host.kadmin("addprinc -pw pw alice");
        let _kdc = host.start_kdc("");
        assert_eq!(host.kinit("alice", "pw"), Login::Ok);
        assert_has(&kreplica("dump").ok().out, "alice@");
        assert_has(&kreplica("kdb5_util dump").ok().out, "alice@");
        assert_has(&kreplica("kproplog").ok().out, "alice@");
        assert_has(&kreplica("doctor").ok().out, "/etc/krb5kdc/.k5.EXAMPLE.COM opens");
        assert_has(&kreplica("kprop localhost").exits(1).err, "/var/lib/krb5kdc/replica_datatrans");
        kreplica("dump -r EXAMPLE.CON").refused("has the realm EXAMPLE.CON");

        rewrite(host.path("kdc.conf"), "iprop_replica_poll = 1s", IPROP);
        assert_has(&kreplica("doctor").exits(1).out, "cannot read /etc/krb5kdc/kadm5.acl");
    });
}

#[test]
fn the_kprop_port_is_looked_up_in_etc_services() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["db2", "kreplica"], [""; 2]);
        let line = format!("krb5_prop {}/tcp other-name\n", primary.kprop_port);
        std::fs::write(lab.path("services"), line).unwrap();
        mount_over("/etc/services", &lab.path("services"));
        let kpropd = replica.tool(Kreplica, "kpropd").arg("-D");
        let _kpropd = kpropd.start(&replica.path("kpropd.log")).listening(primary.kprop_port);
        primary.mit("kdb5_util dump out").ok();
        primary.tool(Mit, "kprop").words("-f out localhost").ok();
        primary.tool(Kreplica, "kprop").words("-f out -P other-name localhost").ok();
        let unknown = primary.tool(Kreplica, "kprop").words("-f out -P absent localhost");
        assert_has(&unknown.exits(1).err, "/etc/services");
    });
}

#[test]
fn doctor_takes_a_stash_from_before_keytabs_as_the_kdc_does() {
    let lab = lab();
    let host = realm_on(&lab, "host", "kreplica");
    host.add_service_keys();
    // The keytab's only entry ends in the 32 bytes of the key and a 4-byte version.
    let keytab = read(host.path("stash"));
    let key = &keytab[keytab.len() - 36..][..32];
    let old = [&18u16.to_ne_bytes()[..], &32u32.to_ne_bytes(), key].concat();
    std::fs::write(host.path("stash"), old).unwrap();
    let _kdc = host.start_kdc("");
    assert_eq!(host.kinit("alice", "pw"), Login::Ok);
    assert_has(&host.kreplica("doctor").run().out, "stash opens K/M");
}
