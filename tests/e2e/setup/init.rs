//! `init` and `init --undo`.

use super::*;

#[test]
fn a_primary_moves_to_the_store_and_back_with_every_change() {
    let lab = lab();
    let kdc1 = Machine::primary(&lab);
    rewrite(kdc1.path("kdc.conf"), "[dbmodules]", "# Ask the help desk first.\n[dbmodules]");
    assert_eq!(kdc1.kinit("alice", "bad"), Login::Wrong);
    let kdc_conf = kdc1.text("kdc.conf");
    let settings = kdc1.text("serve.conf");
    let dump = kdc1.mit("kdb5_util dump").ok().bytes;

    assert_has(&kdc1.init().ok().out, "kreplica invite");
    assert_eq!(kdc1.units(), ["kreplica", KDC, KADMIND]);
    assert_has(&kdc1.text("kdc.conf"), "# Ask the help desk first.");
    assert!(kdc1.dump() == dump);
    assert_eq!(kdc1.status()["role"], "primary");
    wait_for("good health", || kdc1.status()["healthy"] == true);
    assert_has(&kdc1.init().ok().out, "nothing to do");
    kdc1.kadmin("addprinc -pw pw later");
    kdc1.kadmin("modpol -maxfailure 2 three");
    let dump = kdc1.dump();

    kdc1.undo();
    assert_eq!(kdc1.units(), [KDC, KADMIND]);
    assert_eq!(kdc1.text("kdc.conf"), kdc_conf);
    assert_eq!(kdc1.text("serve.conf"), settings);
    assert!(kdc1.mit("kdb5_util dump").ok().bytes == dump);
    assert_eq!(kdc1.kinit("later", "pw"), Login::Ok);
    assert_eq!([(); 2].map(|()| kdc1.kinit("alice", "bad")), [Login::Wrong, Login::Locked]);
    assert_has(&kdc1.undo().out, "nothing to do");
}

#[test]
fn undo_keeps_later_edits_of_kdc_conf_and_works_on_a_host_that_was_moved_by_hand() {
    let lab = lab();
    let kdc1 = Machine::primary(&lab);
    let edit = |text: String| text.replace("[logging]", "# edited\n[logging]");
    let expected = edit(kdc1.text("kdc.conf"));
    kdc1.init().ok();
    fs::write(kdc1.path("kdc.conf"), edit(kdc1.text("kdc.conf"))).unwrap();
    kdc1.undo();
    assert_eq!(kdc1.text("kdc.conf"), expected);

    let by_hand = Machine::install(realm_on(&lab, "by-hand", "kreplica"), None);
    rewrite(by_hand.path("kdc.conf"), "= kreplica", "= kreplica.so");
    by_hand.turn_on(&[KDC]);
    by_hand.undo();
    assert!(!by_hand.is_on_store());
    assert_eq!(by_hand.kinit("alice", "pw"), Login::Ok);
}

#[test]
fn nothing_changes_without_consent_or_after_a_check_that_fails() {
    let lab = lab();
    let kdc1 = Machine::primary(&lab);
    let before = kdc1.state();
    let process = kdc1.text("units/krb5-kdc.pid");
    let words = kdc1.init_words().replace("--yes", "");
    let plan = kdc1.setup(&words).arg("--dry-run").ok().out;
    for step in
        ["make a CA", "stop krb5-admin-server, krb5-kdc", "prove", "+ db_library = kreplica"]
    {
        assert_has(&plan, step);
    }
    kdc1.setup(&words).input("y\n").refused("add --yes");
    kdc1.init().arg("--no-services").refused("kadmind (process");
    kdc1.init().words("-d elsewhere").refused("leave out -d");
    kdc1.setup("init --yes --name ../up").refused("not a host name");
    kdc1.setup(&format!("init --yes --listen 127.0.0.1:{}", kdc1.kdc_port))
        .refused("cannot listen");
    for (file, fault) in
        [("kreplica.so", "cannot load kreplica's database module"), ("stash", "kdb5_util stash")]
    {
        fs::rename(kdc1.path(file), lab.path("away")).unwrap();
        kdc1.init().refused(fault);
        fs::rename(lab.path("away"), kdc1.path(file)).unwrap();
    }
    let kdc_conf = kdc1.text("kdc.conf");
    fs::write(lab.path("more"), format!("[dbmodules]\n{REALM} = {{\ndb_library = db2\n}}\n"))
        .unwrap();
    let including = format!("include {}\n{kdc_conf}", lab.path("more").display());
    fs::write(kdc1.path("kdc.conf"), including).unwrap();
    kdc1.init().refused("in an included file");
    fs::write(kdc1.path("kdc.conf"), kdc_conf).unwrap();

    kdc1.assert_state(&before);
    assert_eq!(kdc1.text("units/krb5-kdc.pid"), process);
}

#[test]
fn a_service_that_does_not_start_puts_the_host_back_with_what_was_changed_meanwhile() {
    let lab = lab();
    let kdc1 = Machine::primary(&lab);
    let before = kdc1.state();
    let meanwhile = "kadmin.local -p root/admin addprinc -pw pw meanwhile";
    fs::write(kdc1.path(&format!("units/{KADMIND}.fails-once")), meanwhile).unwrap();
    let failed = kdc1.init().refused("cannot start krb5-admin-server");
    assert_has(&failed.err, "put back as it was");
    kdc1.assert_state(&before);
    assert_eq!(kdc1.kinit("meanwhile", "pw"), Login::Ok);
}

#[test]
fn a_copy_that_differs_or_a_database_that_changes_meanwhile_stops_the_move() {
    let lab = lab();
    let kdc1 = Machine::primary(&lab);
    let before = kdc1.state();
    let real = kdc1.mit("which kdb5_util").ok().out;
    for (trouble, fault) in [
        ("REAL \"$@\" | grep -v alice@", "the store differs from the database: alice: removed"),
        (
            "KRB5_KDC_PROFILE=$PWD/kdc.conf kadmin.local -p a/admin addprinc -nokey x; REAL \"$@\"",
            "changed during the move",
        ),
    ] {
        // Only the dump that is the proof has a `kdc.conf` of its own, and no `-x`.
        let script = format!(
            "#!/bin/bash\n[[ $KRB5_KDC_PROFILE == */kdc.conf || $3 == -x ]] && exec REAL \"$@\"\n{trouble}\n"
        );
        fs::write(lab.path("script"), script.replace("REAL", real.trim())).unwrap();
        kdc1.mit("install ../script units/kdb5_util").ok();
        kdc1.init().refused(fault);
        kdc1.assert_state(&before);
    }
}

#[test]
fn without_services_the_files_are_ready_for_programs_that_are_started_by_hand() {
    let lab = lab();
    let kdc1 = Machine::install(realm_on(&lab, "kdc1", "db2"), None);
    let kdc2 = Machine::fresh(&lab, "kdc2", &kdc1);
    for machine in [&kdc1, &kdc2] {
        fs::remove_file(machine.path("units/systemctl")).unwrap();
        std::os::unix::fs::symlink("/bin/false", machine.path("units/systemctl")).unwrap();
        fs::remove_file(machine.path("serve.conf")).unwrap();
    }
    kdc1.init().refused("add --no-services");
    assert_has(&kdc1.init().arg("--no-services").ok().out, "kreplica serve --config");
    let invited = kdc1.setup("invite --with-stash kdc2.example.com").ok();
    assert_has(&invited.err, "the daemon is not running");
    let serve = |host: &Machine| {
        host.setup("serve").start(&host.path("serve.log")).once(|it| it.log().contains(" ready"))
    };
    let _primary = serve(&kdc1);
    kdc2.join_with(&invited.out).arg("--no-services").ok();
    let _kdc = kdc2.start_kdc("");
    assert_eq!(kdc2.kinit("alice", "pw"), Login::Ok);
    let _replica = serve(&kdc2);
    kdc1.kadmin("addprinc -nokey later");
    kdc2.catch_up_with(&kdc1);
}

#[test]
fn a_stock_realm_with_iprop_moves_in_either_order_and_no_replica_is_stranded() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, kdc) = pair(&lab, ["db2"; 2], [IPROP; 2]);
        drop(kdc);
        let kdc1 = Machine::install(primary, None);
        let kdc2 = Machine::install(replica, Some(&kdc1));
        let change_arrives = |name: &str| {
            kdc1.kadmin(&format!("addprinc -pw pw {name}"));
            converge(&kdc1, &kdc2);
            assert_eq!(kdc2.kinit(name, "pw"), Login::Ok);
        };
        kdc1.turn_on(&[KDC, KADMIND]);
        kdc2.turn_on(&[MIT_KPROPD]);
        converge(&kdc1, &kdc2);
        kdc2.turn_on(&[KDC]);
        assert_eq!(kdc2.kinit("alice", "bad"), Login::Wrong);

        assert_has(&kdc2.setup("init --yes").ok().out, "stock primary");
        assert_eq!(kdc2.units(), ["kreplica-kpropd", KDC]);
        change_arrives("replica-moved");
        kdc2.undo();
        assert_eq!(kdc2.units(), [KDC, MIT_KPROPD]);
        change_arrives("replica-back");

        kdc1.init().ok();
        assert_has(&kdc1.text("kdc.conf"), "# before kreplica:   iprop_enable");
        change_arrives("primary-moved");
        kdc1.undo();
        assert!(!kdc1.path("iprop.keytab").exists());
        change_arrives("primary-back");

        kdc2.setup("init --yes").ok();
        kdc1.init().ok();
        kdc2.join_with(&kdc1.invite("kdc2.example.com")).ok();
        assert_eq!(kdc2.units(), ["kreplica", KDC]);
        change_arrives("both-moved");
        assert_eq!(kdc2.failures("alice"), 1);
        wait_for("good health", || kdc2.status()["healthy"] == true);
        kdc2.undo();
        assert_eq!(kdc2.units(), [KDC, MIT_KPROPD]);
        change_arrives("replica-back-again");
    });
}

#[test]
fn a_run_that_was_killed_at_its_end_keeps_its_ca_and_its_replicas() {
    let lab = lab();
    let kdc1 = Machine::primary(&lab);
    let kdc2 = Machine::fresh(&lab, "kdc2", &kdc1);
    rewrite(kdc2.path("kdc.conf"), "key_stash_file = ", "key_stash_file = FILE:");
    fs::write(kdc1.path("units/kill-after"), "5").unwrap();
    assert_eq!(kdc1.init().run().code, None);
    fs::remove_file(kdc1.path("units/kill-after")).unwrap();
    wait_for("the daemon", || kdc1.status()["daemon_running"] == true);
    kdc2.join_with(&kdc1.invite("--with-stash kdc2.example.com")).ok();
    let ca = kdc1.text("tls/ca.pem");

    assert_has(&kdc1.init().ok().out, "finish it");
    assert_eq!(kdc1.units(), ["kreplica", KDC, KADMIND]);
    assert_eq!(kdc1.text("tls/ca.pem"), ca);
    kdc1.kadmin("addprinc -pw pw later");
    kdc2.catch_up_with(&kdc1);
    assert_eq!(kdc2.kinit("later", "pw"), Login::Ok);
}

#[test]
fn old_data_never_takes_the_place_of_the_stores_unasked() {
    let lab = lab();
    let kdc1 = Machine::primary(&lab);
    let stock = kdc1.text("kdc.conf");
    kdc1.init().ok();
    let moved = kdc1.text("kdc.conf");
    kdc1.kadmin("addprinc -pw pw later");

    fs::write(kdc1.path("kdc.conf"), &stock).unwrap();
    kdc1.init().refused("may have the newer data");
    kdc1.setup("init --undo --yes").refused("may have the newer data");
    fs::write(kdc1.path("kdc.conf"), &moved).unwrap();

    kdc1.systemctl("stop", "kreplica");
    fs::rename(kdc1.path("principal.kreplica"), lab.path("away")).unwrap();
    kdc1.setup("init --undo --yes").refused("is missing");
    fs::rename(lab.path("away"), kdc1.path("principal.kreplica")).unwrap();
    kdc1.undo();
    assert_eq!(kdc1.kinit("later", "pw"), Login::Ok);
}

#[test]
fn a_second_realm_does_not_take_the_first_ones_daemon() {
    let lab = lab();
    let kdc1 = Machine::initialised(&lab);
    let folder = kdc1.folder.display();
    let second = format!(
        "[realms]\n B.COM = {{\n database_name = {folder}/b\n key_stash_file = {folder}/b.stash\n }}\n"
    );
    fs::write(kdc1.path("kdc.conf"), kdc1.text("kdc.conf") + &second).unwrap();
    kdc1.mit("kdb5_util -r B.COM create -s -P master").ok();
    let before = kdc1.state();
    kdc1.setup("init --yes --as primary -r B.COM").refused("give another file with --config");
    kdc1.assert_state(&before);
}
