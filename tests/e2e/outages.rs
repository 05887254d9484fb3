//! Follows the manual's pages for an outage, on hosts that were set up by the manual.

use kreplica_testbed::*;

use crate::admin::Site;
use crate::*;

const TROUBLESHOOTING: &str = include_str!("../../docs/troubleshooting.md");
const LOCKOUT: &str = include_str!("../../docs/lockout.md");
const OPERATIONS: &str = include_str!("../../docs/operations.md");
const FAILOVER: &str = include_str!("../../docs/failover.md");

/// The words that start the lines of `lockout status` or `status`.
fn labels(printed: &str) -> Vec<&str> {
    printed.lines().filter_map(|line| line.split("  ").next()).collect()
}

#[test]
fn a_locked_account_is_found_explained_and_unlocked() {
    isolated(|| {
        let lab = lab();
        let Site { mut kdc1, mut kdc2, .. } = Site::install(&lab);
        kdc1.follow(LOCKOUT, "policy set");
        kdc2.host.catch_up_with(&kdc1.host);
        assert_eq!([(); 5].map(|()| kdc2.host.kinit("alice", "bad")), [Login::Wrong; 5]);

        assert_has(&kdc1.follow(LOCKOUT, "lockout status"), "is not locked");
        let said = kdc2.follow(LOCKOUT, "lockout status");
        let shown = LOCKOUT.split("```text\n").nth(1).unwrap().split("```").next().unwrap();
        let shown = shown.replace("\n   ", "\n");
        assert_has(&said, "alice@EXAMPLE.COM is locked since");
        assert_eq!(said.lines().nth(1), shown.lines().nth(1));
        assert_eq!(labels(&said)[1..], labels(&shown)[1..]);
        assert_has(&kdc2.host.krb5_log(), "127.0.0.1: PREAUTH_FAILED: alice@EXAMPLE.COM");
        assert_has(&kdc2.follow(LOCKOUT, "lockout list"), "alice@EXAMPLE.COM");

        kdc1.follow(LOCKOUT, "lockout unlock");
        kdc2.host.catch_up_with(&kdc1.host);
        assert_eq!(kdc2.host.kinit("alice", "pw"), Login::Ok);

        kdc1.host.kadmin("modprinc -allow_tix alice");
        assert_eq!(kdc1.host.kinit("alice", "pw"), Login::Locked);
        assert_has(&kdc1.follow(LOCKOUT, "lockout status"), "is not locked");
    });
}

#[test]
fn a_resync_that_is_stuck_on_a_full_disk_ends_once_there_is_room() {
    isolated(|| {
        let lab = lab();
        let Site { kdc1, mut kdc2, .. } = Site::install(&lab);
        kdc2.systemctl("stop kreplica krb5-kdc");
        let disk = kdc2.host.path("disk");
        std::fs::create_dir(&disk).unwrap();
        Run::new("mount").words("-t tmpfs -o size=16m tmpfs").arg(&disk).ok();
        std::fs::write(disk.join("clutter"), vec![0; 15 << 20]).unwrap();
        kdc2.host.database = disk.join("principal");
        kdc2.host.configure(&kdc1.host, "kreplica", "", "");
        kdc1.host.kreplica("load --update").arg(large_dump(&lab, 5000)).ok();

        kdc2.systemctl("start kreplica");
        wait_for_problem(&kdc2.host, "is the disk full?");
        // The code shows between two attempts, and not while one is under way.
        wait_for("cannot-follow", || {
            kdc2.follow(TROUBLESHOOTING, "problem_codes").contains("cannot-follow")
        });
        std::fs::remove_file(disk.join("clutter")).unwrap();
        assert_has(&kdc2.follow(TROUBLESHOOTING, "until"), "equal to the upstream");

        drop(kdc2);
        Run::new("umount").arg("--lazy").arg(&disk).ok();
    });
}

#[test]
fn a_larger_log_ends_repeated_resyncs_and_a_resync_can_be_forced() {
    isolated(|| {
        let lab = lab();
        let Site { mut kdc1, mut kdc2, .. } = Site::install(&lab);
        let change_while_away = |kdc1: &Host, kdc2: &mut admin::Admin, name: &str| {
            kdc2.systemctl("stop kreplica");
            kdc1.kadmin(&format!("addprinc -nokey {name}"));
            kdc1.kadmin(&format!("modprinc -maxlife 1h {name}"));
            kdc2.systemctl("start kreplica");
            kdc2.host.catch_up_with(kdc1);
            kdc2.host.status()["full_resyncs"].clone()
        };
        kdc1.host.kreplica("log --set-limit 0").ok();
        assert_eq!(change_while_away(&kdc1.host, &mut kdc2, "first"), 2);
        assert_has(&kdc2.follow(TROUBLESHOOTING, "until"), "too old for the upstream's log");
        kdc1.follow(TROUBLESHOOTING, "--set-limit");
        assert_eq!(change_while_away(&kdc1.host, &mut kdc2, "second"), 2);

        assert_eq!(kdc2.host.kinit("alice", "bad"), Login::Wrong);
        kdc2.follow(TROUBLESHOOTING, "kproplog -R");
        wait_for("the resync", || kdc2.host.status()["full_resyncs"] == 3);
        assert_eq!(kdc2.host.failures("alice"), 1);
    });
}

#[test]
fn a_backup_brings_back_one_principal_or_the_whole_realm() {
    isolated(|| {
        let lab = lab();
        let Site { mut kdc1, mut kdc2, .. } = Site::install(&lab);
        kdc1.follow(OPERATIONS, "kreplica dump");
        kdc1.host.kreplica("delete alice krbtgt/EXAMPLE.COM").ok();
        wait_for_problem(&kdc1.host, "the store has no krbtgt");
        kdc1.follow(TROUBLESHOOTING, "--match");
        kdc1.wait_for_health();
        assert!(kdc1.host.principal("alice").is_none());

        kdc1.follow(FAILOVER, "/root/backup.dump");
        kdc2.host.catch_up_with(&kdc1.host);
        assert_eq!(kdc2.host.kinit("alice", "pw"), Login::Ok);
        assert_has(&kdc1.follow(OPERATIONS, "kreplica log"), "alice@EXAMPLE.COM");
        kdc2.follow(OPERATIONS, "verify --repair");
        for label in labels(&kdc2.follow(OPERATIONS, "kreplica status")) {
            assert!(label.is_empty() || OPERATIONS.contains(&format!("`{label}`")), "{label}");
        }
    });
}

#[test]
fn a_replica_takes_over_and_the_old_primary_returns_with_no_change_lost() {
    isolated(|| {
        let lab = lab();
        let mut site = Site::install(&lab);
        site.add_kdc3();
        let Site { mut kdc1, mut kdc2, mut kdc3, .. } = site;
        kdc2.follow(FAILOVER, "listen =");
        let daemons = [&kdc2, &kdc3].map(|kdc| kdc.daemon().child.id());
        kdc1.systemctl("stop kreplica");
        kdc1.host.kadmin("addprinc -pw pw stranded");

        kdc2.follow(FAILOVER, "kreplica promote");
        kdc3.follow(FAILOVER, "s/^follow");
        kdc2.host.kadmin("addprinc -pw pw later");
        kdc3.host.catch_up_with(&kdc2.host);
        assert_eq!(kdc3.host.status()["full_resyncs"], 1);
        kdc2.wait_for_health();

        kdc1.systemctl("start kreplica");
        wait_for_problem(&kdc1.host, "this host has 1 changes that it lacks");
        let said = kdc1.follow(FAILOVER, "kreplica demote");
        kdc1.host.catch_up_with(&kdc2.host);
        wait_for_problem(&kdc1.host, "are saved in");
        let saved = said.split_whitespace().find(|word| word.ends_with(".dump")).unwrap();
        std::fs::rename(saved, kdc2.host.path("saved.dump")).unwrap();
        assert_has(&kdc2.follow(FAILOVER, "kreplica convert"), "stranded@EXAMPLE.COM");
        kdc2.follow(FAILOVER, "load --update");

        for kdc in [&kdc1, &kdc2, &kdc3] {
            kdc.host.catch_up_with(&kdc2.host);
            kdc.wait_for_health();
            assert_eq!(
                ["stranded", "later"].map(|name| kdc.host.kinit(name, "pw")),
                [Login::Ok; 2]
            );
        }
        assert_eq!([&kdc2, &kdc3].map(|kdc| kdc.daemon().child.id()), daemons);
        kdc2.systemctl("restart kreplica");
        assert_eq!(kdc2.host.status()["role"], "primary");
    });
}
