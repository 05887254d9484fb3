//! What `doctor` and `start-kdc` make of systemd's units. `scripts/two-hosts` tries the same under
//! systemd itself.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use kreplica_testbed::*;

use crate::manual::block_with_services;
use crate::*;

const SERVICES: &str = include_str!("../../docs/services.md");

/// It keeps each installed unit's two states in a folder of its own.
const SYSTEMCTL: &str = r#"#!/bin/sh
cd "${0%/*}"
verb=$1
shift
for word; do
    case $word in --now) now=1 ;; esac
    case $verb:$word in *:-*) continue ;; show:*) [ -d "$word" ] || continue ;; esac
    case $verb in
    show) echo LoadState=loaded && cat "$word/boot" "$word/activity" ;;
    enable | disable) echo "UnitFileState=${verb}d" >"$word/boot" ;;
    esac
    case $verb$now in
    start | restart | enable1) echo ActiveState=active >"$word/activity" ;;
    stop | disable1) echo ActiveState=inactive >"$word/activity" ;;
    esac
done
"#;

/// A host with Debian's five units, all disabled and stopped.
struct Systemd<'a>(&'a Host);

impl<'a> Systemd<'a> {
    const UNITS: [&'static str; 5] =
        ["kreplica", "kreplica-kpropd", "krb5-kdc", "krb5-admin-server", "krb5-kpropd"];

    fn on(host: &'a Host) -> Self {
        for unit in Self::UNITS {
            fs::create_dir_all(host.path("units").join(unit)).unwrap();
        }
        fs::write(host.path("units/systemctl"), SYSTEMCTL).unwrap();
        fs::set_permissions(host.path("units/systemctl"), fs::Permissions::from_mode(0o755))
            .unwrap();
        let systemd = Self(host);
        systemd.shell(&format!("systemctl disable --now {}", Self::UNITS.join(" "))).ok();
        systemd
    }

    fn shell(&self, script: &str) -> Run {
        let Host { folder, binary, .. } = self.0;
        let built = binary.parent().unwrap().display();
        let path = format!("{}/units:{built}:{}", folder.display(), env!("PATH"));
        self.0.program("sh").arg("-ec").arg(script).env("PATH", path)
    }

    fn fail(&self, unit: &str) {
        fs::write(self.0.path(&format!("units/{unit}/activity")), "ActiveState=failed\n").unwrap();
    }

    fn runs(&self, unit: &str) -> bool {
        read(self.0.path(&format!("units/{unit}/activity"))) == b"ActiveState=active\n"
    }

    /// `doctor` finds this fault, and the first command of its fix mends it.
    #[track_caller]
    fn mend(&self, fault: &str) {
        let said = self.shell("kreplica doctor").exits(1).out;
        assert_has(&said, &format!("FAULT    {fault}"));
        let fix = said.lines().skip_while(|line| !line.contains(fault)).nth(1).unwrap();
        self.shell(fix.split('`').nth(1).unwrap()).ok();
        assert_has(&self.shell("kreplica doctor").ok().out, "ok       the services that start");
    }
}

#[test]
fn doctor_finds_each_unit_that_is_wrongly_enabled_or_disabled_and_its_fix_works() {
    let lab = lab();
    let primary = realm_on(&lab, "primary", "kreplica");
    let replica = lab.host("replica");
    let _upstream = primary.serve(&primary.feeding(&[&replica]));
    let _replica = start_replica(&replica, &primary, &primary.upstream());
    replica.configure(&replica, "kreplica", "", "");
    health::wait_for_health(&replica);
    let systemd = Systemd::on(&replica);
    systemd.shell("systemctl enable --now krb5-kdc").ok();
    assert_has(&systemd.shell("kreplica doctor").ok().out, "whatever runs the daemon now");

    for (mistake, fault) in [
        ("start kreplica", "kreplica.service is not enabled"),
        ("enable kreplica-kpropd", "kreplica.service and kreplica-kpropd.service are both enabled"),
        ("enable krb5-kpropd", "krb5-kpropd.service is enabled"),
        ("start krb5-kpropd", "krb5-kpropd.service runs"),
        ("enable krb5-admin-server", "krb5-admin-server.service is enabled"),
    ] {
        systemd.shell(&format!("systemctl {mistake}")).ok();
        systemd.mend(fault);
    }
    systemd.shell("systemctl disable kreplica; systemctl enable kreplica-kpropd").ok();
    systemd.mend("kreplica-kpropd.service is enabled, but this host needs kreplica.service");
    systemd.fail("krb5-kdc");
    systemd.mend("krb5-kdc.service has failed");

    // The manual's lines for a replica put right a host that has everything enabled.
    systemd.shell(&format!("systemctl enable {}", Systemd::UNITS.join(" "))).ok();
    systemd.shell(&block_with_services(SERVICES, "disable --now", &replica)).ok();

    replica.kreplica("promote").ok();
    let said = systemd.shell("kreplica doctor").run().out;
    assert_has(&said, "note     krb5-admin-server.service does not start at boot");
}

#[test]
fn a_failed_kdc_is_started_once_the_data_and_the_stash_have_arrived() {
    let lab = lab();
    let primary = realm_on(&lab, "primary", "kreplica");
    let replica = lab.host("replica");
    replica.join(&primary, "kreplica", "", "");
    fs::rename(replica.path("stash"), replica.path("late")).unwrap();
    let systemd = Systemd::on(&replica);
    systemd.shell("systemctl enable krb5-kdc krb5-admin-server").ok();
    systemd.fail("krb5-kdc");
    systemd.fail("krb5-admin-server");
    let _daemon = replica.serve(&primary.upstream());
    let mut starter = systemd.shell("exec kreplica start-kdc").start(&replica.path("starter.log"));
    starter.wait_for_log("has no data until its full resync ends");

    let _upstream = primary.serve(&primary.feeding(&[&replica]));
    starter.wait_for_log("does not open K/M@EXAMPLE.COM");
    assert!(!systemd.runs("krb5-kdc"));
    fs::rename(replica.path("late"), replica.path("stash")).unwrap();
    assert!(starter.wait().success());
    assert!(systemd.runs("krb5-kdc") && !systemd.runs("krb5-admin-server"));
}

#[test]
fn a_kdc_that_is_stopped_or_disabled_or_on_db2_is_left_alone_and_a_members_kadmind_is_started() {
    let lab = lab();
    let host = realm_on(&lab, "kdc", "kreplica");
    let systemd = Systemd::on(&host);
    let starts_kdc = || {
        systemd.shell("kreplica start-kdc").ok();
        systemd.runs("krb5-kdc")
    };
    systemd.fail("krb5-kdc");
    assert!(!starts_kdc());
    systemd.shell("systemctl enable krb5-kdc krb5-admin-server; systemctl stop krb5-kdc").ok();
    assert!(!starts_kdc());
    systemd.fail("krb5-kdc");
    rewrite(host.path("kdc.conf"), "db_library = kreplica", "db_library = db2");
    assert!(!starts_kdc());

    rewrite(host.path("kdc.conf"), "db_library = db2", "db_library = kreplica");
    kreplica_store::Store::open(&host.database).unwrap().join_cluster("example").unwrap();
    systemd.fail("krb5-admin-server");
    assert!(starts_kdc() && systemd.runs("krb5-admin-server"));
}

#[test]
fn doctor_names_the_failed_daemon_of_a_replica_that_has_no_store_yet() {
    let lab = lab();
    let replica = lab.host("replica");
    replica.join(&replica, "kreplica", "", "");
    let systemd = Systemd::on(&replica);
    systemd.shell("systemctl enable kreplica").ok();
    systemd.fail("kreplica");
    let said = systemd.shell("kreplica doctor").exits(1).out;
    assert_has(&said, "FAULT    kreplica.service has failed");
    assert!(!said.contains("kpropd.acl") && !said.contains("kreplica-kpropd"), "{said}");
}
