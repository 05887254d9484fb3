//! Follows the commands that doctor and the Kerberos errors advise, on the host that they name.

use kreplica_testbed::Maker::{Kreplica, Mit};
use kreplica_testbed::*;

use crate::*;

/// Runs each command in backquotes: `kadmin.local` on the primary, and the rest on `host`.
#[track_caller]
fn follow(advice: &str, host: &Host, primary: &Host) {
    let commands: Vec<_> = advice.split('`').skip(1).step_by(2).collect();
    assert!(!commands.is_empty(), "{advice}");
    for command in commands {
        let place = if command.starts_with("kadmin.local") { primary } else { host };
        assert!(place.name == host.name || advice.contains("on the primary"), "{advice}");
        place.mit("sh -c").arg(command).input("master\n").ok();
        // A keytab that was made on the primary moves to the host, and is deleted once it is used.
        if command.contains("-k new.keytab") {
            std::fs::rename(primary.path("new.keytab"), host.path("new.keytab")).unwrap();
        } else if command.contains("rkt new.keytab") {
            std::fs::remove_file(host.path("new.keytab")).unwrap();
        }
    }
}

/// Follows each fix that doctor gives, after which it must be content.
#[track_caller]
fn follow_doctor(options: &str, host: &Host, primary: &Host) {
    let doctor = || host.program(&host.binary).arg("doctor").words(options);
    let said = doctor().exits(1).out;
    let fixes = said.lines().filter(|line| line.starts_with("    fix:"));
    for fix in fixes.filter(|fix| fix.contains("ktadd") || fix.contains("kdb5_util")) {
        follow(fix, host, primary);
    }
    doctor().ok();
}

#[test]
fn a_stale_or_lost_keytab_on_a_replica_is_mended_without_changing_a_key() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["db2", "kreplica"], [""; 2]);
        primary.mit("kdb5_util dump out").ok();
        let push = || primary.kprop(Mit, "out", primary.kprop_port);
        let mut kpropd = replica.start_kpropd(Kreplica, &primary, "-t");
        push().ok();
        kpropd.wait();
        // The replica's own KDC comes first, and has the old key, as its store and its keytab do.
        let own_first = format!("kdc = 127.0.0.1:{}\n  kdc = ", replica.kdc_port);
        rewrite(replica.path("krb5.conf"), " kdc = ", &format!(" {own_first}"));
        let _replica_kdc = replica.start_kdc("");
        replica.kreplica("doctor").ok();
        primary.kadmin("ktadd host/localhost");
        follow_doctor("", &replica, &primary);

        std::fs::remove_file(replica.path("keytab")).unwrap();
        follow(&replica.kpropd(Kreplica, &primary).exits(1).err, &replica, &primary);
        let _kpropd = replica.start_kpropd(Kreplica, &primary, "");
        push().ok();
    });
}

#[test]
fn a_primary_with_no_keys_and_no_stash_is_set_up_by_following_doctor() {
    isolated(|| {
        let lab = lab();
        let primary = realm_on(&lab, "primary", "kreplica");
        let _kdc = primary.start_kdc("");
        follow_doctor("--keytab keytab --kadm5-acl kadm5.acl", &primary, &primary);
        std::fs::remove_file(primary.path("stash")).unwrap();
        follow_doctor("", &primary, &primary);

        let replica = lab.host("replica");
        replica.join(&primary, "db2", IPROP, "");
        std::fs::remove_file(primary.path("keytab")).unwrap();
        primary.kadmin("ktadd -norandkey host/localhost");
        let refusal = primary.kreplica(&format!("serve {}", primary.feeding_iprop())).exits(2);
        follow(&refusal.err, &primary, &primary);
        let _daemon = primary.serve(&primary.feeding_iprop());
        let _kpropd = replica.start_kpropd(Mit, &primary, "");
        converge(&primary, &replica);
    });
}

#[test]
fn the_acl_lines_that_doctor_gives_let_a_replica_follow() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["kreplica"; 2], ["", IPROP]);
        std::fs::write(primary.path("kadm5.acl"), "*/*@EXAMPLE.COM l\n").unwrap();
        std::fs::write(replica.path("kpropd.acl"), "host/localhost@EXAMPLE.COM aes128-cts\n")
            .unwrap();
        let _daemon = primary.serve(&primary.feeding_iprop());
        let said = replica.kreplica("doctor").exits(1).out;
        let lines: Vec<_> =
            said.split("add the line `").skip(1).map(|it| it.split('`').next()).collect();
        let [Some(pusher), Some(poller)] = lines[..] else { panic!("{said}") };
        rewrite(replica.path("kpropd.acl"), "\n", &format!("\n{pusher}\n"));
        rewrite(primary.path("kadm5.acl"), "*/*", &format!("{poller}\n*/*"));
        replica.kreplica("doctor").ok();
        replica.kpropd(Kreplica, &primary).arg("-t").ok();
        assert!(shared_data(&replica) == shared_data(&primary));
    });
}

#[test]
fn doctor_objects_to_a_proponly_kadmind_and_the_daemon_takes_its_place() {
    isolated(|| {
        let lab = lab();
        let (primary, hub, _kdc) = pair(&lab, ["db2", "kreplica"], [IPROP; 2]);
        let _kadmind = primary.start_kadmind();
        hub.kpropd(Kreplica, &primary).arg("-t").ok();
        let proponly = hub.mit("kadmind -nofork -proponly").start(&hub.path("proponly.log"));
        let proponly = proponly.listening(hub.iprop_port);
        let objections =
            || hub.kreplica("doctor").run().out.matches("`kadmind -proponly` (").count();
        assert_eq!(objections(), 1);
        let kpropd = hub.start_kpropd(Kreplica, &primary, "");
        kpropd.wait_for_log("ready");
        assert_eq!(objections(), 1);

        drop((proponly, kpropd));
        let leaf = lab.host("leaf");
        leaf.join(&primary, "db2", IPROP, "");
        let port = |host: &Host| format!("iprop_port = {}", host.iprop_port);
        rewrite(leaf.path("kdc.conf"), &port(&primary), &port(&hub));
        let _kpropd = hub.start_kpropd(Kreplica, &primary, &hub.feeding_iprop());
        let _leaf = leaf.start_kpropd(Mit, &hub, "");
        primary.kadmin("addprinc -nokey after");
        converge(&primary, &leaf);
        assert_eq!(objections(), 0);
    });
}
