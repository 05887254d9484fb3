use kreplica_testbed::*;

use crate::*;

#[test]
fn each_common_fault_is_found_and_its_fix_given() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, kdc) = pair(&lab, ["db2", "kreplica"], [IPROP; 2]);
        let kadmind = primary.start_kadmind();
        let sync = || replica.kpropd(Maker::Kreplica, &primary).arg("-t").ok();
        let doctor = || replica.program(&replica.binary).arg("doctor");
        let finds = |run: Run, fault: &str, fix: &str| {
            let said = run.exits(1).out;
            let line =
                said.lines().position(|line| line.starts_with("FAULT") && line.contains(fault));
            assert_has(
                said.lines()
                    .nth(line.unwrap_or_else(|| panic!("no {fault:?} in {said}")) + 1)
                    .unwrap(),
                fix,
            );
        };
        sync();
        assert_has(&doctor().exits(1).out, "FAULT    the daemon is not running");
        let kpropd = replica.start_kpropd(Maker::Kreplica, &primary, "");
        health::wait_for_health(&replica);
        assert_eq!(doctor().ok().out.lines().filter(|line| line.starts_with("ok ")).count(), 9);
        drop(kpropd);

        finds(
            doctor().words("--keytab absent"),
            "no usable keytab",
            "ktadd -norandkey -k new.keytab host/localhost",
        );
        primary.kadmin("addprinc -randkey host/other");
        primary.kadmin("ktadd -k ../replica/other host/other");
        finds(
            doctor().words("--keytab other"),
            "no entry for this host's name, host/localhost@",
            "ktadd -norandkey",
        );

        std::fs::write(replica.path("empty.acl"), "# nobody\n").unwrap();
        finds(
            doctor().words("--kpropd-acl empty.acl"),
            "no ACL line",
            "add the line `host/localhost@EXAMPLE.COM`",
        );
        let on_primary = primary
            .program(&primary.binary)
            .words("doctor --replica localhost --kadm5-acl ../replica/empty.acl");
        finds(on_primary, "no ACL line", "add the line `kiprop/localhost@EXAMPLE.COM p`");

        let elsewhere = lab.host("elsewhere");
        elsewhere.configure(&elsewhere, "db2", "", "");
        elsewhere.mit("kdb5_util create -s -P different").ok();
        std::fs::copy(elsewhere.path("stash"), replica.path("stash")).unwrap();
        finds(doctor(), "does not open K/M@EXAMPLE.COM", "copy the stash file from the primary");

        primary.kadmin("cpw -randkey host/localhost");
        sync();
        finds(
            doctor(),
            "key version 2 of host/localhost@EXAMPLE.COM, older than the database's 3",
            "ktadd",
        );

        drop((kadmind, kdc));
        finds(
            doctor(),
            &format!("cannot connect to localhost port {}", primary.iprop_port),
            "start kadmind",
        );
        let _kdc = primary
            .mit("faketime -f +1h krb5kdc -n")
            .start(&primary.path("late.out"))
            .listening(primary.kdc_port);
        finds(doctor(), "clock skew: this host is 3", "NTP");
    });
}
