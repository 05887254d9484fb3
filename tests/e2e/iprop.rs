//! Incremental propagation, with a stock program at one end.

use std::io::{Read, Write};
use std::net::TcpStream;

use kreplica_iprop::mit::rpc::{self, Answer, CallHeader, deny};
use kreplica_testbed::Maker::{Kreplica, Mit};
use kreplica_testbed::*;

use crate::*;

fn make_changes(primary: &Host) {
    primary.kadmin("addprinc -pw pw -policy three +requires_preauth bob");
    primary.kadmin("addprinc -pw pw -e aes256-cts:special,aes128-cts:norealm salty");
    primary.kadmin("addprinc -nokey gone");
    primary.kadmin("cpw -pw new alice");
    primary.kadmin("modprinc -maxlife 2h -expire 2030-01-01 bob");
    primary.kadmin("setstr bob colour blue");
    primary.kadmin("renprinc salty salted");
    primary.kadmin("delprinc gone");
}

#[test]
fn our_replica_follows_a_stock_primary_and_relays_a_resync_as_increments() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["db2", "kreplica"], [IPROP; 2]);
        let leaf = lab.host("leaf");
        let _kadmind = primary.start_kadmind();
        let _kpropd = replica.start_kpropd(
            Kreplica,
            &primary,
            &format!("--tls ../tls/replica {}", replica.feeding(&[&leaf])),
        );
        let _leaf = leaf.serve(&replica.upstream());
        converge(&primary, &replica);
        leaf.catch_up_with(&replica);

        make_changes(&primary);
        converge(&primary, &replica);
        assert_eq!(replica.status()["full_resyncs"], 1);
        assert_eq!(replica.last_serial(Kreplica), primary.last_serial(Mit));
        assert_has(
            &replica.tool(Kreplica, "kproplog").words("-e 1").ok().out,
            "Update principal : gone@EXAMPLE.COM",
        );

        let _replica_kdc = replica.start_kdc("");
        lock_out(&replica, "bob");
        let entries = replica.log().len();
        primary.kadmin("modpol -maxfailure 2 three");
        converge(&primary, &replica);
        assert_eq!(replica.status()["full_resyncs"], 2);
        assert_eq!(replica.kinit("bob", "pw"), Login::Locked);
        leaf.catch_up_with(&replica);
        assert_eq!(
            (leaf.status()["full_resyncs"].as_u64(), leaf.log().len()),
            (Some(1), entries + 1)
        );
        assert_has(
            &replica.mit("kadmin.local delprinc bob").exits(1).err,
            "on the primary, localhost",
        );
    });
}

#[test]
fn our_replica_survives_a_restart_of_the_primary_and_the_end_of_its_ticket() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["db2", "kreplica"], [IPROP; 2]);
        primary.kadmin("modprinc -maxlife 3s kiprop/localhost");
        let kadmind = primary.start_kadmind();
        let kpropd = replica.start_kpropd(Kreplica, &primary, "");
        converge(&primary, &replica);
        kpropd.wait_for_log("the ticket has expired");
        primary.kadmin("addprinc -randkey after-expiry");
        converge(&primary, &replica);

        drop(kadmind);
        kpropd.wait_for_log("trying again in 500ms");
        assert_eq!(replica.status()["healthy"], false);
        primary.kadmin("addprinc -randkey after-restart");
        let _kadmind = primary.start_kadmind();
        converge(&primary, &replica);
        assert_eq!(replica.status()["full_resyncs"], 1);
    });
}

#[test]
fn our_replica_takes_old_spellings_sigusr1_run_once_and_a_name_of_its_own() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["db2", "kreplica"], [IPROP; 2]);
        let settings = std::fs::read_to_string(replica.path("kdc.conf")).unwrap();
        std::fs::write(
            replica.path("kdc.conf"),
            settings.replace("iprop_replica_poll = 1s", "iprop_slave_poll = soon"),
        )
        .unwrap();
        replica.start_kpropd(Kreplica, &primary, "").wait_for_log("iprop_slave_poll is \"soon\"");
        std::fs::write(
            replica.path("kdc.conf"),
            settings.replace("iprop_replica_poll = 1s", "iprop_slave_poll = 1h"),
        )
        .unwrap();
        primary.kadmin("addprinc -randkey kiprop/elsewhere");
        primary.kadmin("ktadd -k ../replica/keytab kiprop/elsewhere");
        let _kadmind = primary.start_kadmind();

        let denied = replica
            .kpropd(Kreplica, &primary)
            .words("-t --iprop-principal kiprop/elsewhere")
            .exits(1);
        assert_has(&denied.err, "permission denied");
        replica.kpropd(Kreplica, &primary).arg("-t").ok();
        assert_same_data(&primary, &replica);

        primary.kadmin("addprinc -randkey first");
        let kpropd = replica.start_kpropd(Kreplica, &primary, "");
        wait_for("the first poll", || replica.status()["upstream"]["connected"] == true);
        primary.kadmin("addprinc -randkey second");
        kpropd.signal("USR1");
        converge(&primary, &replica);
    });
}

#[test]
fn an_update_that_cannot_be_applied_leads_to_a_resync() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["db2", "kreplica"], [IPROP; 2]);
        let _kadmind = primary.start_kadmind();
        let kpropd = replica.start_kpropd(Kreplica, &primary, "");
        let forget_old_dump = || std::fs::remove_file(primary.path("to_replica")).unwrap();
        converge(&primary, &replica);

        // With the log off, a principal appears that the replica never hears of.
        primary.join(&primary, "db2", "", "");
        primary.kadmin("addprinc -randkey unheard");
        primary.join(&primary, "db2", IPROP, "");
        forget_old_dump();
        primary.kadmin("modprinc -maxlife 1h unheard");
        converge(&primary, &replica);
        assert_has(&kpropd.log(), "is a partial update of a principal that is not here");

        // kadmind answers this one's resync with the dump that it made for the last.
        primary.kadmin("addprinc -pw pw -policy three +requires_preauth bob");
        converge(&primary, &replica);
        let _replica_kdc = replica.start_kdc("");
        lock_out(&replica, "bob");
        primary.kadmin("addprinc -randkey -expire 2040-01-01 late");
        kpropd.wait_for_log("so the record here is approximate");
        assert_eq!(replica.kinit("bob", "pw"), Login::Locked, "the old dump was not loaded");
        assert_eq!(replica.principal("late").unwrap().expiration.0, 1 << 31);
        assert_has(&replica.kreplica("status").exits(1).out, "lacks an expiry after 2038");
        forget_old_dump();
        replica.tool(Kreplica, "kproplog").arg("-R").ok();
        converge(&primary, &replica);
        wait_for("good health", || replica.status()["healthy"] == true);

        kpropd.signal("STOP");
        forget_old_dump();
        primary.mit("kdb5_util add_mkey -s").input("second\nsecond\n").ok();
        primary.mit("kdb5_util use_mkey 2").ok();
        primary.mit("kdb5_util update_princ_encryption -f").ok();
        std::fs::copy(primary.path("stash"), replica.path("stash")).unwrap();
        kpropd.signal("CONT");
        converge(&primary, &replica);
        assert_has(&kpropd.log(), "changes the master key version without the keys");
    });
}

#[test]
fn a_stock_replica_follows_our_primary() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["kreplica", "db2"], ["", IPROP]);
        let daemon = primary.serve(&primary.feeding_iprop());
        let _kpropd = replica.start_kpropd(Mit, &primary, "");
        let resyncs = || daemon.log().matches("a full resync in the ipropx format").count();
        // The stock kpropd ignores a second call for a resync until it has been up to date once.
        let settle = |expected| {
            converge(&primary, &replica);
            wait_for("a poll", || {
                primary.status()["replicas"][0]["serial"] == primary.status()["serial"]
                    && resyncs() == expected
            });
        };
        settle(1);

        make_changes(&primary);
        primary.kadmin("modprinc -expire 2040-01-01 alice");
        settle(1);
        assert_eq!(replica.last_serial(Mit), primary.last_serial(Kreplica));
        let _replica_kdc = replica.start_kdc("");
        assert_eq!(replica.kinit("alice", "new"), Login::Ok);

        primary.kadmin("modpol -maxfailure 2 three");
        settle(2);
        primary.edit("bob", |bob| bob.tl_data.retain(|value| value.kind != 11));
        settle(3);
        assert_has(
            &primary.kreplica("status").ok().out,
            "iprop cannot express a change to bob@EXAMPLE.COM",
        );
    });
}

#[test]
fn both_replicas_fall_back_against_a_server_without_the_extended_resync() {
    isolated(|| {
        for (which, library) in [(Mit, "db2"), (Kreplica, "kreplica")] {
            let lab = lab();
            let (primary, replica, _kdc) = pair(&lab, ["kreplica", library], ["", IPROP]);
            let daemon = primary.serve(&(primary.feeding_iprop() + "--no-resync-ext"));
            let kpropd = replica.start_kpropd(which, &primary, "");
            daemon.wait_for_log("a full resync in the iprop format");
            assert_has(
                &replica.kadmin("getpol three"),
                "Maximum password failures before lockout: 0",
            );
            if which == Kreplica {
                kpropd.wait_for_log("no lockout policy fields");
            }
            make_changes(&primary);
            let principals = |host: &Host| normalised(&host.mit("kdb5_util dump - .*").ok().bytes);
            assert_has(&String::from_utf8_lossy(&principals(&primary)), "salted@EXAMPLE.COM");
            wait_for("the increments", || principals(&replica) == principals(&primary));
        }
    });
}

#[test]
fn our_primary_refuses_whoever_is_not_authenticated_and_allowed() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["kreplica", "db2"], ["", IPROP]);
        std::fs::write(primary.path("kadm5.acl"), "kiprop/localhost@EXAMPLE.COM il\n").unwrap();
        let daemon = primary.serve(&primary.feeding_iprop());
        let send = |bytes: &[u8]| {
            let mut socket = TcpStream::connect(("127.0.0.1", primary.iprop_port)).unwrap();
            let mut reply = Vec::new();
            socket.write_all(bytes).unwrap();
            socket.read_to_end(&mut reply).unwrap();
            reply
        };
        let call =
            CallHeader { xid: 7, program: 100_423, version: 1, procedure: 1, credential: None };
        let reply = rpc::read_record(&mut &send(&call.record(&[], &[0; 12]))[..], 100).unwrap();
        assert!(Answer::decode(&reply, 7) == Ok(Answer::Denied(deny::TOOWEAK)));
        daemon.wait_for_log("it called without RPCSEC_GSS authentication");
        assert!(send(&[0xff; 4]).is_empty());
        daemon.wait_for_log("is past the limit of 65536");

        assert_has(&replica.kpropd(Mit, &primary).exits(1).err, "permission denied");
        daemon.wait_for_log("lacks `p` in kadm5.acl");

        // Only the replica gets the new key, so the primary's keytab is out of date.
        primary.kadmin("ktadd -k ../replica/keytab kiprop/localhost");
        let _kpropd = replica.start_kpropd(Mit, &primary, "");
        daemon.wait_for_log("authentication failed");
        assert!(!replica.database.exists());
        let status = primary.status();
        assert_eq!(status["healthy"], true);
        assert_eq!(status["warning_codes"][0], "peer-refused");
    });
}
