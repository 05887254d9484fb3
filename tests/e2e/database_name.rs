//! The file at `database_name`, which sites' scripts look for before they run `kdb5_util create`.

use kreplica_testbed::*;

use crate::manual::{block, shell};
use crate::*;

const KDC: &str = include_str!("../../docs/kdc.md");
const DB2_FILES: [&str; 4] =
    ["principal", "principal.ok", "principal.kadm5", "principal.kadm5.lock"];

fn db2_files(host: &Host) -> Vec<Vec<u8>> {
    DB2_FILES.iter().filter_map(|name| std::fs::read(host.path(name)).ok()).collect()
}

#[test]
fn a_script_that_creates_a_realm_unless_the_file_exists_leaves_every_kind_of_store_alone() {
    let lab = lab();
    let created = realm_on(&lab, "created", "kreplica");
    let [loaded, replica, older] = ["loaded", "replica", "older"].map(|name| lab.host(name));
    for host in [&loaded, &replica, &older] {
        host.join(&created, "kreplica", "", "");
    }
    loaded.load(sample());
    // It has no data yet, because its upstream does not run.
    let _daemon = replica.serve(&created.upstream());
    older.load(sample());
    shell(&older, "rm principal principal.kadm5.lock").ok();
    older.kadmin("getprinc alice");

    for host in [&created, &loaded, &replica, &older] {
        shell(host, "test -f principal || kdb5_util create -s -P other").ok();
    }
}

#[test]
fn there_is_no_such_file_after_a_first_load_that_fails() {
    let lab = lab();
    let host = lab.host("kdc");
    host.kreplica("load -").input(&read(sample())[..3000]).exits(2);
    assert!(db2_files(&host).is_empty());
}

#[test]
fn a_db2_database_there_is_not_changed_by_making_or_destroying_the_store() {
    let lab = lab();
    let host = realm_on(&lab, "kdc", "db2");
    let before = db2_files(&host);
    host.mit("kdb5_util dump realm.dump").ok();
    rewrite(host.path("kdc.conf"), "db2", "kreplica");
    host.mit("kdb5_util load realm.dump").ok();
    host.kadmin("delprinc alice");
    host.mit("kdb5_util destroy -f").ok();
    assert!(db2_files(&host) == before);
    rewrite(host.path("kdc.conf"), "db_library = kreplica", "");
    host.kadmin("getprinc alice");
}

#[test]
fn db2_loads_over_the_empty_files_and_creates_a_realm_once_they_are_removed() {
    let lab = lab();
    let [loading, creating] = ["loading", "creating"].map(|name| realm_on(&lab, name, "kreplica"));
    loading.kreplica("dump realm.dump").ok();
    for host in [&loading, &creating] {
        rewrite(host.path("kdc.conf"), "db_library = kreplica", "");
        // They must not pass for a realm.
        host.mit("kdb5_util dump").exits(1);
        assert_eq!(host.status()["problem_codes"], serde_json::json!([]));
    }

    loading.mit("kdb5_util load realm.dump").ok();
    assert!(loading.mit("kdb5_util dump").ok().bytes == read(loading.path("realm.dump")));
    let _kdc = loading.start_kdc("");
    assert_eq!(loading.kinit("alice", "pw"), Login::Ok);

    assert_has(&creating.mit("kdb5_util create -s -P master").exits(1).err, "File exists");
    let steps = block(KDC, "kdb5_util create", &creating).replace("/var/lib/krb5kdc/", "");
    shell(&creating, &steps).input("master\nmaster\n").ok();
    creating.kadmin("addprinc -nokey bob");
}
