//! Each Kerberos failure is reported with its likely cause, and the file to look in.

use kreplica_testbed::Maker::{Kreplica, Mit};
use kreplica_testbed::*;

use crate::*;

#[test]
fn kprop_names_the_cause_of_each_failure() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, kdc) = pair(&lab, ["db2"; 2], [""; 2]);
        let _kpropd = replica.start_kpropd(Mit, &primary, "");
        primary.mit("kdb5_util dump out").ok();
        let fails = |options: &str, words: &str| {
            let kprop =
                primary.tool(Kreplica, "kprop").words(&format!("-f out -P {}", primary.kprop_port));
            assert_has(&kprop.words(options).exits(1).err, words);
        };
        fails("-s absent localhost", "cannot read the keytab FILE:absent");
        fails("127.0.0.1", "the KDC has no such service principal");
        fails("-r OTHER.ORG localhost", "has no key for host/localhost@OTHER.ORG");

        std::fs::write(replica.path("kpropd.acl"), "").unwrap();
        fails("localhost", "kpropd.acl lacks the line host/localhost@EXAMPLE.COM");
        primary.kadmin("ktadd host/localhost");
        fails("localhost", "the server's keytab lacks the current key version");
        fails("-s ../replica/keytab localhost", "../replica/keytab has another key version");
        primary.kadmin("modprinc -allow_tix host/localhost");
        fails("localhost", "disabled, locked or expired");
        primary.kadmin("delprinc host/localhost");
        fails("localhost", "the KDC that krb5.conf names has no host/localhost@EXAMPLE.COM");
        drop(kdc);
        fails("localhost", "no KDC answers; start krb5kdc, and check the kdc lines");
    });
}

#[test]
fn kpropd_names_a_clock_and_a_key_version() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["db2", "kreplica"], [""; 2]);
        primary.mit("kdb5_util dump out").ok();
        let late = replica.mit("faketime -f +1h").arg(&replica.binary);
        let late = late.env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
        let late = late.words(&format!("kpropd -D -P {}", primary.kprop_port));
        let late = late.start(&replica.path("late.log")).listening(primary.kprop_port);
        primary.kprop(Mit, "out", primary.kprop_port).exits(1);
        late.wait_for_log("clockskew in krb5.conf");
        drop(late);
        wait_for("the port", || !is_listening(primary.kprop_port));

        let kpropd = replica.start_kpropd(Kreplica, &primary, "");
        primary.kadmin("ktadd host/localhost");
        primary.kprop(Mit, "out", primary.kprop_port).exits(1);
        kpropd.wait_for_log("FILE:keytab has another key version than the peer's KDC");
        let said =
            replica.program(&replica.binary).words("doctor --keytab FILE:keytab").exits(1).out;
        assert_has(&said, "FAULT    the KDC does not accept the keytab's key version 2");
    });
}

#[test]
fn both_ends_of_iprop_name_a_key_version() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["kreplica"; 2], ["", IPROP]);
        let daemon = primary.serve(&primary.feeding_iprop());
        primary.kadmin("ktadd -k ../replica/keytab kiprop/localhost");
        let kpropd = replica.start_kpropd(Kreplica, &primary, "");
        kpropd.wait_for_log("refused the ticket for kiprop/localhost@EXAMPLE.COM");
        daemon.wait_for_log("FILE:keytab has another key version than the peer's KDC");
        assert_has(&replica.kreplica("doctor").exits(1).out, "FAULT    cannot poll localhost");
        let said =
            primary.program(&primary.binary).words("doctor --keytab keytab --kadm5-acl kadm5.acl");
        assert_has(&said.exits(1).out, "key version 2 of kiprop/localhost@EXAMPLE.COM, older than");
    });
}

#[test]
fn a_ticket_of_another_realm_is_refused_though_the_keytab_and_the_acl_have_it() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["kreplica"; 2], [""; 2]);
        let other = lab.host("other");
        other.join(&other, "db2", IPROP, "");
        for file in ["krb5.conf", "kdc.conf"] {
            rewrite(other.path(file), REALM, "OTHER.ORG");
        }
        rewrite(
            other.path("kdc.conf"),
            &format!("= {}", other.iprop_port),
            &format!("= {}", primary.iprop_port),
        );
        other.mit("kdb5_util create -s -P master").ok();
        other.add_service_keys();
        for host in ["primary", "replica"] {
            other.kadmin(&format!(
                "ktadd -norandkey -k ../{host}/keytab host/localhost kiprop/localhost"
            ));
        }
        let _other_kdc = other.start_kdc("");

        rewrite(replica.path("kpropd.acl"), REALM, "OTHER.ORG");
        let kpropd = replica.start_kpropd(Kreplica, &primary, "");
        other.mit("kdb5_util dump out").ok();
        other.kprop(Mit, "out", primary.kprop_port).exits(1);
        kpropd.wait_for_log("host/localhost@OTHER.ORG, which is in another realm than EXAMPLE.COM");
        assert!(shared_data(&replica).is_empty());

        rewrite(primary.path("kadm5.acl"), REALM, "OTHER.ORG");
        let daemon = primary.serve(&primary.feeding_iprop());
        let _poller = other.start_kpropd(Mit, &other, "");
        daemon.wait_for_log("kiprop/localhost@OTHER.ORG, which is in another realm");
    });
}
