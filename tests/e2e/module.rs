//! Stock programs on one host's store.

use kreplica_testbed::*;

use crate::*;

#[test]
fn kdb5_util_loads_dumps_stashes_and_destroys() {
    let lab = lab();
    let host = lab.host("kdc");
    host.join(&host, "kreplica", "", "");
    assert_has(&host.mit("kadmin.local listprincs").exits(1).err, "there is no kreplica store");
    host.mit("kdb5_util load").arg(sample()).ok();
    host.stash();
    assert!(host.mit("kdb5_util dump").ok().bytes == read(sample()));
    assert!(host.dump() == read(sample()));
    assert!(host.mit("kdb5_util dump -rev").ok().out.lines().nth(1).unwrap().contains("田中"));
    assert_has(&host.mit("kdb5_util create -P master").exits(1).err, "already");

    std::fs::write(host.path("cut"), &read(sample())[..3000]).unwrap();
    host.mit("kdb5_util load cut").exits(1);
    assert!(host.dump() == read(sample()));

    host.kadmin("delprinc bob");
    host.kadmin("delpol timed");
    host.mit("kdb5_util load -update").arg(sample()).ok();
    host.kadmin("addprinc -randkey extra");
    host.mit("kdb5_util load").arg(sample()).ok();
    assert!(host.dump() == read(sample()));
    assert_eq!(host.log().len(), 6, "each of these changes is one entry");

    host.mit("kdb5_util destroy -f").ok();
    let files = std::fs::read_dir(&host.folder).unwrap().map(|entry| entry.unwrap().file_name());
    assert_eq!(files.filter(|name| name.to_string_lossy().starts_with("principal")).count(), 0);
}

#[test]
fn a_kdc_moves_from_db2_and_back_as_the_manual_says() {
    let lab = lab();
    let host = realm_on(&lab, "kdc", "db2");
    let kdc = host.start_kdc("");
    assert_eq!(host.kinit("alice", "bad"), Login::Wrong);
    drop(kdc);

    host.mit("kdb5_util dump realm.dump").ok();
    host.program(&host.binary).words("load realm.dump").ok();
    host.join(&host, "kreplica", "", "");
    let kdc = host.start_kdc("");
    assert_eq!((host.kinit("alice", "bad"), host.failures("alice")), (Login::Wrong, 2));
    host.kadmin("addprinc -pw pw bob");
    drop(kdc);

    host.program(&host.binary).words("dump realm.dump").ok();
    host.join(&host, "db2", "", "");
    host.mit("kdb5_util load realm.dump").ok();
    let _kdc = host.start_kdc("");
    assert_eq!((host.kinit("bob", "pw"), host.failures("alice")), (Login::Ok, 2));
}

#[test]
fn krb5kdc_and_kadmind_work_as_daemons() {
    let lab = lab();
    let host = realm_on(&lab, "kdc", "kreplica");
    host.kadmin("addprinc -pw secret root/admin");
    let pid_files = ["kdc.pid", "kadmind.pid"].map(|name| PidFile(host.path(name)));
    host.mit("krb5kdc -w 2 -P").arg(&pid_files[0].0).ok();
    host.mit("kadmind -P").arg(&pid_files[1].0).ok();
    wait_for("both daemons", || is_listening(host.kdc_port) && is_listening(host.kadmin_port));
    host.mit("kadmin -p root/admin -w secret cpw -pw new alice").ok();
    assert_eq!([host.kinit("alice", "pw"), host.kinit("alice", "new")], [Login::Wrong, Login::Ok]);
}

#[test]
fn four_workers_lose_no_count_to_each_other_or_to_modprinc() {
    let lab = lab();
    let host = realm_on(&lab, "kdc", "kreplica");
    host.kadmin("modpol -maxfailure 1000 three");
    let _kdc = host.start_kdc("-w 4");
    std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| {
                (0..25).for_each(|_| assert_eq!(host.kinit("alice", "bad"), Login::Wrong))
            });
        }
        (1..=40).for_each(|hours| drop(host.kadmin(&format!("modprinc -maxlife {hours}h alice"))));
    });
    assert_eq!(host.failures("alice"), 200);
}

#[test]
fn a_login_is_not_logged_and_does_not_wait_for_a_load() {
    let lab = lab();
    let host = realm_on(&lab, "kdc", "kreplica");
    let _kdc = host.start_kdc("");
    let before = host.replicated();
    let store = kreplica_store::Store::open(&host.database).unwrap();
    let _load = store.begin(kreplica_store::Author::Local).unwrap();

    assert_eq!(host.kinit("alice", "pw"), Login::Ok);
    lock_out(&host, "alice");
    assert!(host.replicated() == before);
}

#[test]
fn a_damaged_counters_file_is_set_aside_and_the_kdc_goes_on() {
    let lab = lab();
    let host = realm_on(&lab, "kdc", "kreplica");
    let counters = host.path("principal.kreplica-counters");
    std::fs::write(&counters, "not counters").unwrap();
    let _kdc = host.start_kdc("");
    assert_has(&host.krb5_log(), "principal.kreplica-counters is damaged, and it was set aside as");
    let aside = std::fs::read_dir(&host.folder).unwrap().map(|entry| entry.unwrap().path());
    assert!(
        aside
            .filter(|path| path.to_string_lossy().contains(".damaged-"))
            .any(|path| read(path) == b"not counters")
    );
    lock_out(&host, "alice");

    std::fs::write(&counters, [0xff; 8192]).unwrap();
    lock_out(&host, "alice");
    std::fs::write(&counters, &read(&counters)[..32]).unwrap();
    lock_out(&host, "alice");
    assert_eq!(host.krb5_log().matches("is damaged").count(), 3);
    std::fs::remove_file(&counters).unwrap();
    lock_out(&host, "alice");
    assert_eq!(host.failures("alice"), 3);
}

#[test]
fn a_running_kdc_follows_a_store_that_is_destroyed_and_loaded_again() {
    let lab = lab();
    let host = realm_on(&lab, "kdc", "kreplica");
    let _kdc = host.start_kdc("");
    let backup = host.dump();
    host.kadmin("cpw -pw new alice");
    assert_eq!(host.kinit("alice", "new"), Login::Ok);
    host.mit("kdb5_util destroy -f").ok();
    host.mit("kinit alice").input("new\n").exits(1);
    assert_has(&host.krb5_log(), "there is no kreplica store");
    host.kreplica("load -").input(backup).ok();
    assert_eq!(host.kinit("alice", "pw"), Login::Ok);
}

#[test]
fn doctor_finds_a_module_that_is_missing_or_is_for_another_release() {
    isolated(|| {
        let lab = lab();
        let host = realm_on(&lab, "kdc", "kreplica");
        // A package may have put a module in MIT's own folder.
        std::fs::create_dir(lab.path("empty")).unwrap();
        let plugins = format!("/usr/lib/{}-linux-gnu/krb5/plugins/kdb", std::env::consts::ARCH);
        mount_over(&plugins, &lab.path("empty"));
        let install = |module: &std::path::Path| {
            std::fs::remove_file(host.path("kreplica.so")).unwrap();
            std::os::unix::fs::symlink(module, host.path("kreplica.so")).unwrap();
        };
        let doctor = || host.program(&host.binary).arg("doctor").run().out;
        let fitting = built_module(mit_interface());

        install(&built_module(if mit_interface() == 8 { 9 } else { 8 }));
        assert_has(&host.mit("kadmin.local listprincs").exits(1).err, "does not match KDC version");
        let said = doctor();
        assert_has(&said, "FAULT    the database module is built for another release of MIT");
        assert_has(&said, fitting.file_name().unwrap().to_str().unwrap());

        install(&host.path("absent"));
        assert_has(&doctor(), "FAULT    MIT cannot load the database module");

        install(&fitting);
        assert_has(&doctor(), "ok       MIT can load the database module");
        assert_has(&host.kadmin("listprincs"), "alice@");
    });
}

#[test]
fn an_alias_shares_the_lockout_of_its_target_where_mit_has_aliases() {
    let lab = lab();
    for library in ["db2", "kreplica"] {
        let host = realm_on(&lab, library, library);
        let added = host.mit("kadmin.local add_alias ally alice").run();
        if mit_release() < (1, 22) {
            assert_has(&(added.out + &added.err), "Command not found add_alias");
            continue;
        }
        assert_eq!(added.code, Some(0), "{}", added.err);
        let _kdc = host.start_kdc("");
        assert_eq!(host.kinit("ally", "pw"), Login::Ok);
        lock_out(&host, "ally");
        assert_eq!(host.kinit("alice", "pw"), Login::Locked);
        host.kadmin("modprinc -unlock ally");
        assert_eq!(host.kinit("alice", "pw"), Login::Ok);
        host.kadmin("delprinc ally");
        assert_eq!(host.kinit("alice", "pw"), Login::Ok);
    }
}
