//! Backing up to a folder, and restoring.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use kreplica_backup::{Environment, Location, Recipients, Settings, Shipper, Url};
use kreplica_dump::Serial;
use kreplica_iprop::{Change, Name};
use kreplica_store::Store;
use kreplica_testbed::*;

use crate::manual::{block, shell};
use crate::operation::get;
use crate::*;

const PAGE: &str = include_str!("../../docs/backup.md");

/// One commit, which the number tells from every other.
pub fn change(host: &Host, number: i32) {
    host.edit("alice", |principal| principal.max_life = 1000 + number);
}

/// Stops a daemon as systemd does, so that it ships its last commits and marks the end.
pub fn stop(mut daemon: Service) {
    daemon.signal("TERM");
    assert!(daemon.wait().success());
}

/// The replicated data and the position that a restore to a new store gives.
#[track_caller]
pub fn restored(vault: &Vault, spare: &Host, options: &str) -> Vec<u8> {
    vault.restore(spare, options).ok();
    let data = spare.replicated();
    Store::destroy(&spare.database).unwrap();
    data
}

#[track_caller]
pub fn assert_restores(vault: &Vault, spare: &Host, original: &Host) {
    assert!(restored(vault, spare, "") == original.replicated(), "{} differs", original.name);
}

/// A shipper in this process, which ships each commit as soon as it may.
pub fn ship(vault: &Vault, store: &Store, bound: tokio::sync::watch::Receiver<Serial>) -> Shipper {
    let url = Url::parse(Path::new(&vault.url)).unwrap();
    let location = Location::open(&url, &Environment::of(vault.environment.clone())).unwrap();
    let settings = Settings {
        url,
        recipients: Recipients::parse(std::slice::from_ref(&vault.recipient)).unwrap(),
        keep: std::time::Duration::from_secs(86_400),
        pace: std::time::Duration::from_millis(1),
    };
    Shipper::start(store.clone(), location, settings, bound).unwrap()
}

fn wait_for_histories(vault: &Vault, host: &Host, count: usize) {
    wait_for("a new history", || vault.objects("snapshot").len() == count);
    host.wait_for_backup();
}

fn tls(host: &Host) -> String {
    format!(" --tls ../tls/{} ", host.name)
}

#[test]
fn the_manuals_steps_back_a_realm_up_and_bring_it_back() {
    let lab = lab();
    let host = realm_on(&lab, "kdc1", "kreplica");
    let script = |words| block(PAGE, words, &host).replace("/var/backups/", "");
    let follow = |words| shell(&host, &script(words)).ok();
    let recipient = follow("age-keygen -o").out;
    let settings = PAGE.split("```ini\n").nth(1).unwrap().split("```").next().unwrap();
    let settings = settings.replace("/var/backups/", "").replace("age1...", recipient.trim());
    fs::write(host.path("serve.conf"), settings).unwrap();
    let daemon = host.kreplica("serve --config serve.conf").start(&host.path("serve.log"));
    host.wait_for_backup();
    let first = host.dump();
    host.kadmin("cpw -pw second alice");
    host.kadmin("addprinc -pw pw bob");
    host.wait_for_backup();
    let checked = follow("kreplica backup check").out;
    assert_has(&checked, "it needs master key version 1 (");
    assert_has(&checked, "1 snapshots in");
    stop(daemon);

    let last = host.replicated();
    Store::destroy(&host.database).unwrap();
    follow("kreplica restore --identity");
    assert!(host.replicated() == last);
    let _kdc = host.start_kdc("");
    assert_eq!([host.kinit("alice", "second"), host.kinit("bob", "pw")], [Login::Ok; 2]);

    // Stock tools alone read a snapshot.
    let stock = lab.host("stock");
    stock.join(&host, "db2", "", "");
    let snapshot =
        Vault { url: host.path("kreplica").display().to_string(), ..Vault::new(&lab, "v") };
    let snapshot = snapshot.objects("snapshot").remove(0);
    fs::copy(host.path("backup.key"), stock.path("backup.key")).unwrap();
    let script = block(PAGE, "zstd -d", &stock).replace("SNAPSHOT", snapshot.to_str().unwrap());
    shell(&stock, &script).ok();
    assert!(read(stock.path("realm.dump")) == first);
    assert!(stock.mit("kdb5_util dump").ok().bytes == first);
    for (path, mode) in [(snapshot.as_path(), 0o600), (snapshot.parent().unwrap(), 0o700)] {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, mode);
    }
}

#[test]
fn a_replica_follows_a_restored_primary_with_no_resync() {
    let lab = lab();
    let vault = Vault::new(&lab, "vault");
    let primary = host_with_sample(&lab, "primary");
    let replica = lab.host("replica");
    primary.kreplica("lockout share locks").ok();
    let daemon = vault.serve(&primary, &(tls(&primary) + &primary.feeding(&[&replica])));
    let _replica = replica.serve(&primary.upstream());
    primary.wait_for_backup();
    primary.edit("bob", |principal| principal.max_life = 7);
    replica.catch_up_with(&primary);
    stop(daemon);
    let whole = primary.dump();

    Store::destroy(&primary.database).unwrap();
    assert_has(&vault.restore(&primary, "").ok().err, "run `kreplica lockout share locks`");
    assert!(primary.dump() == whole, "a changed principal keeps the snapshot's failure count");
    let _daemon = vault.serve(&primary, &(tls(&primary) + &primary.feeding(&[&replica])));
    change(&primary, 1);
    replica.catch_up_with(&primary);
    primary.wait_for_backup();

    vault.restore(&primary, "").refused("add --force");
    vault.restore(&replica, "--force").refused("restore on the primary");
    primary.edit("bob", |principal| principal.counters.fail_auth_count = 9);
    let before = normalised(&primary.dump());
    assert_has(&vault.restore(&primary, "--force --at 1").ok().out, "0 added, 2 changed");
    assert!(normalised(&primary.dump()) == normalised(&read(sample())));
    assert_eq!(primary.principal("bob").unwrap().counters.fail_auth_count, 9);
    replica.catch_up_with(&primary);
    assert_eq!(replica.status()["full_resyncs"], 1);
    primary.kreplica("revert --all --yes --to 3").ok();
    assert!(normalised(&primary.dump()) == before);
}

#[test]
fn a_damaged_store_is_built_anew_and_a_moment_with_no_krbtgt_is_refused() {
    let lab = lab();
    let vault = Vault::new(&lab, "vault");
    let host = host_with_sample(&lab, "primary");
    let daemon = vault.serve(&host, "");
    host.wait_for_backup();
    change(&host, 1);
    let good = host.replicated();
    let without = edit_dump(&host.dump(), |it| !it.name.as_bytes().starts_with(b"krbtgt/"));
    host.kreplica("load --force -").input(without).ok();
    stop(daemon);
    assert_has(&vault.check(&host).exits(1).out, "the last commit has no krbtgt/");
    vault.restore(&host, "--force --at 2").ok();
    vault.restore(&host, "--force").refused("so nobody could log in");

    let key = host.principal("alice").unwrap().keys.remove(0).contents;
    flip_bit_in(&kreplica_store::file_path(&host.database, ""), &key);
    vault.restore(&host, "--force").refused("the damaged store is left as it is");
    assert_has(&vault.restore(&host, "--force --at 2").ok().err, "so it was built anew");
    assert!(host.replicated() == good);
    assert_eq!(host.status()["role"], "primary");
}

#[test]
fn a_replicas_backup_goes_on_through_a_repair_a_restart_and_a_promotion() {
    let lab = lab();
    let vault = Vault::new(&lab, "vault");
    let primary = host_with_sample(&lab, "primary");
    let [replica, spare] = ["replica", "spare"].map(|name| lab.host(name));
    let _primary = primary.serve(&primary.feeding(&[&replica]));
    let following = tls(&replica) + &primary.upstream();
    let daemon = vault.serve(&replica, &following);
    wait_for_histories(&vault, &replica, 1);

    let store = Store::open(&replica.database).unwrap();
    let bob = Name::Principal("bob@EXAMPLE.COM".parse().unwrap());
    assert!(store.mend(store.state().unwrap().history.head, &[Change::Delete(bob)]).unwrap());
    wait_for_histories(&vault, &replica, 2);
    assert_restores(&vault, &spare, &replica);
    replica.kreplica("verify --repair").run();
    wait_for_histories(&vault, &replica, 3);
    assert_restores(&vault, &spare, &primary);

    stop(daemon);
    replica.kreplica(&format!("serve {}", vault.options())).refused("an upstream with --follow");
    change(&primary, 1);
    let daemon = vault.serve(&replica, &following);
    replica.catch_up_with(&primary);
    replica.kreplica("promote").ok();
    change(&replica, 2);
    replica.wait_for_backup();
    stop(daemon);
    assert_eq!(vault.histories().len(), 3);
    assert_restores(&vault, &spare, &replica);

    // The holder of a new key needs a snapshot that it can read.
    let other = Vault::new(&lab, "other").at(&vault.url);
    other.restore(&spare, "").refused("no key in the identity file opens");
    let _daemon = other.serve(&replica, &format!("--backup-recipient {}", vault.recipient));
    wait_for_histories(&vault, &replica, 4);
    assert_restores(&other, &spare, &replica);
    vault.check(&spare).ok();
}

#[test]
fn a_folder_that_is_away_or_emptied_shows_in_status_and_catches_up() {
    let lab = lab();
    let vault = Vault::new(&lab, "vault");
    let host = host_with_sample(&lab, "primary");
    let spare = lab.host("spare");
    let port = free_port();
    let _daemon = vault.serve(&host, &format!("--metrics 127.0.0.1:{port}"));
    host.wait_for_backup();

    fs::rename(&vault.url, lab.path("away")).unwrap();
    change(&host, 1);
    change(&host, 2);
    wait_for("the problem", || host.status()["problem_codes"][0] == "backup-failing");
    assert_has(&get(port, "/metrics"), "kreplica_backup_failing 1\n");
    assert_has(&get(port, "/metrics"), "kreplica_backup_lag_updates 2\n");
    assert_has(&get(port, "/readyz"), "200 OK");
    assert_has(&host.kreplica("status").exits(1).out, "serial 1, 2 updates behind");
    fs::rename(lab.path("away"), &vault.url).unwrap();
    host.wait_for_backup();
    assert_restores(&vault, &spare, &host);

    fs::rename(vault.histories()[0].parent().unwrap(), lab.path("removed")).unwrap();
    change(&host, 3);
    wait_for_histories(&vault, &host, 1);
    assert_restores(&vault, &spare, &host);
    wait_for("health", || host.status()["healthy"] == true);
}

#[test]
fn two_stores_and_a_clone_in_one_place_never_mix() {
    let lab = lab();
    let vault = Vault::new(&lab, "vault");
    let host = host_with_sample(&lab, "primary");
    let [other, spare] = ["other", "spare"].map(|name| lab.host(name));
    let daemon = vault.serve(&host, "");
    host.wait_for_backup();
    let own = vault.at(vault.histories()[0].parent().unwrap());
    let file = |host: &Host| kreplica_store::file_path(&host.database, "");
    fs::copy(file(&host), file(&other)).unwrap();

    // A clone has the host's name and path too. A copy of the place stands for its view of it.
    let cloned = vault.at(lab.path("cloned"));
    Run::new("cp").arg("-a").arg(&vault.url).arg(&cloned.url).ok();
    change(&host, 1);
    stop(daemon);
    let original = host.replicated();
    fs::rename(file(&host), lab.path("original")).unwrap();
    fs::copy(file(&other), file(&host)).unwrap();
    let daemon = cloned.serve(&host, "");
    host.wait_for_backup();
    change(&host, 2);
    host.wait_for_backup();
    let theirs = &vault.objects("changes")[0];
    let intruder = cloned.histories()[0].join(theirs.file_name().unwrap());
    fs::copy(theirs, &intruder).unwrap();
    cloned.at(&cloned.histories()[0]).restore(&spare, "").refused("two copies of a store");
    change(&host, 3);
    daemon.wait_for_log("was written by another daemon");
    wait_for_histories(&cloned, &host, 2);
    assert_restores(&cloned, &spare, &host);
    stop(daemon);

    // The original goes on while the clone's new history is there.
    fs::rename(lab.path("original"), file(&host)).unwrap();
    stop(vault.serve(&host, "").once(|daemon| daemon.log().contains("going on from serial 2")));
    Run::new("cp").arg("-a").arg(&cloned.histories()[1]).arg(&own.url).ok();
    let refusal = vault.restore(&spare, "").refused("written side by side").err;
    assert_has(&refusal, vault.histories()[0].to_str().unwrap());
    assert!(restored(&vault.at(&vault.histories()[0]), &spare, "") == original);
    fs::remove_dir_all(&vault.histories()[1]).unwrap();

    change(&other, 4);
    let _daemon = vault.serve(&other, "--backup-keep 1s");
    other.wait_for_backup();
    assert_has(&vault.restore(&spare, "").refused("the backups of 2 stores").err, &own.url);
    assert!(restored(&own, &spare, "") == original);
    assert_eq!(vault.list(&spare).ok().out.matches("host  ").count(), 2);
}

#[test]
fn retention_removes_only_what_no_retained_moment_of_this_host_needs() {
    let lab = lab();
    let vault = Vault::new(&lab, "vault");
    let [host, other] = ["primary", "other"].map(|name| host_with_sample(&lab, name));
    let spare = lab.host("spare");
    stop(vault.serve(&other, "").once(|daemon| daemon.log().contains("began")));
    let others = vault.histories().remove(0);
    let _daemon = vault.serve(&host, "--backup-keep 1s");
    host.wait_for_backup();
    let history = vault.histories().into_iter().find(|it| *it != others).unwrap();
    let own = vault.at(history.parent().unwrap());
    change(&host, 1);
    host.wait_for_backup();
    let changes = vault.objects("changes").remove(0);
    wait_for("the changes to expire", || !changes.exists());
    own.restore(&spare, "--at 1").refused("its oldest moment is serial 2");
    own.restore(&spare, "--at 2001-01-01").refused("its oldest moment is serial 2");

    Store::open(&host.database).unwrap().reset_log().unwrap();
    wait_for("the old history to expire", || !history.exists());
    drop(_daemon);
    assert_restores(&own, &spare, &host);
    assert_restores(&vault.at(&others), &spare, &other);
}

#[test]
fn nothing_past_the_bound_is_shipped() {
    let lab = lab();
    let vault = Vault::new(&lab, "vault");
    let host = host_with_sample(&lab, "primary");
    let spare = lab.host("spare");
    let store = Store::open(&host.database).unwrap();
    let head = || store.state().unwrap().history.head;
    let bound = tokio::sync::watch::Sender::new(head().serial);
    change(&host, 1);
    drop(ship(&vault, &store, bound.subscribe()));
    assert_eq!(vault.objects("snapshot").len(), 0);

    bound.send_replace(head().serial);
    let shipper = ship(&vault, &store, bound.subscribe());
    let wait_until = |position| {
        wait_for("the bound", || shipper.reporter().progress().shipped == Some(position));
    };
    wait_until(head());
    change(&host, 2);
    let confirmed = head();
    let expected = host.replicated();
    change(&host, 3);
    bound.send_replace(confirmed.serial);
    wait_until(confirmed);
    drop(shipper);
    assert!(restored(&vault, &spare, "") == expected);
}

#[test]
fn bad_settings_are_refused_and_no_secret_is_echoed() {
    let lab = lab();
    let vault = Vault::new(&lab, "vault");
    let host = host_with_sample(&lab, "primary");
    let text = fs::read_to_string(&vault.identity).unwrap();
    let secret = text.lines().last().unwrap();
    let recipient = &vault.recipient;
    let cut = &secret[20..];
    fs::write(host.path("cut.key"), &secret[..60]).unwrap();
    for (command, message) in [
        (format!("serve --backup b --backup-recipient {secret}"), "is a secret key"),
        (format!("serve --backup b --backup-recipient {cut}"), "not an age public key"),
        (format!("serve --backup {secret} --backup-recipient {recipient}"), "is a secret key"),
        (format!("serve --backup ftp://a:{cut}@b --backup-recipient {recipient}"), "unknown kind"),
        (format!("serve --backup s3://a:{cut}@b/c --backup-recipient {recipient}"), "keys go in"),
        (format!("serve {} --backup-keep 30", vault.options()), "a unit"),
        (format!("serve {} --backup-keep 0", vault.options()), "above zero"),
        ("serve --backup b".into(), "--backup-recipient"),
        (format!("restore --identity {secret} b"), "not the secret key itself"),
        ("restore --identity cut.key b".into(), "cut.key:1: the secret key is cut"),
    ] {
        let ran = host.kreplica(&command).refused(message);
        assert!(!ran.err.contains(&secret[20..50]), "{}", ran.err);
    }
    assert_eq!(host.status()["role"], "standalone");

    stop(vault.serve(&host, "").once(|daemon| daemon.log().contains("began")));
    let from_windows = format!("\u{feff}{}", text.replace('\n', " \r\n"));
    lab.kreplica("backup check --identity -").arg(&vault.url).input(from_windows).ok();
    vault.at(lab.path("primary")).list(&host).refused("there is no backup in");
}

#[test]
fn a_restore_over_another_master_key_is_refused_or_can_be_taken_back() {
    let lab = lab();
    let [own, foreign] = ["own", "foreign"].map(|name| Vault::new(&lab, name));
    let host = realm_on(&lab, "kdc1", "kreplica");
    let other = host_with_sample(&lab, "other");
    for (vault, host) in [(&own, &host), (&foreign, &other)] {
        stop(vault.serve(host, "").once(|daemon| daemon.log().contains("began")));
    }
    assert!(!own.restore(&host, "--force").ok().err.contains("master key"));

    let before = normalised(&host.dump());
    let warning = foreign.restore(&host, "--force").ok().err;
    assert_has(&warning, "the stash file of every KDC must hold the backup's");
    let advice = warning.split("`kreplica ").nth(1).unwrap().split('`').next().unwrap();
    host.kreplica(&format!("{advice} --yes")).ok();
    assert!(normalised(&host.dump()) == before);

    host.mit("kdb5_util add_mkey -s").input("new\nnew\n").ok();
    let before = host.dump();
    own.restore(&host, "--force").refused("the store has master key version 2");
    assert!(host.dump() == before);
    own.restore(&lab.host("spare"), "").ok();
}

#[test]
fn a_lockout_mode_that_was_set_after_the_snapshot_is_reported() {
    let lab = lab();
    let vault = Vault::new(&lab, "vault");
    let host = host_with_sample(&lab, "primary");
    let daemon = vault.serve(&host, "");
    wait_for("a mark", || vault.objects("end").len() == 1);
    let mark = vault.objects("end").remove(0);
    host.kreplica("lockout share locks").ok();
    wait_for("the next mark", || !mark.exists());
    drop(daemon);
    assert_has(&vault.restore(&lab.host("spare"), "").ok().err, "`kreplica lockout share locks`");
}

#[test]
fn a_check_goes_on_past_a_host_that_its_key_does_not_open() {
    let lab = lab();
    let first = Vault::new(&lab, "first");
    let second = Vault::new(&lab, "second").at(&first.url);
    for (vault, name) in [(&first, "one"), (&second, "two")] {
        let host = host_with_sample(&lab, name);
        stop(vault.serve(&host, "").once(|daemon| daemon.log().contains("began")));
    }
    let spare = lab.host("spare");
    for vault in [first, second] {
        let report = vault.check(&spare).exits(1).out;
        assert_eq!(report.matches("no key in the identity file opens").count(), 1);
        assert_has(&report, "restored   ");
    }
}

#[test]
fn the_folders_above_the_place_are_never_made() {
    let lab = lab();
    let vault = Vault::new(&lab, "vault").at(lab.path("mounted/vault"));
    let host = host_with_sample(&lab, "primary");
    let _daemon = vault.serve(&host, "");
    wait_for_problem(&host, "mount it or make it");
    fs::create_dir(lab.path("mounted")).unwrap();
    host.wait_for_backup();
}

#[test]
fn a_clones_history_is_reported_and_expires() {
    let lab = lab();
    let vault = Vault::new(&lab, "vault");
    let host = host_with_sample(&lab, "primary");
    stop(vault.serve(&host, "").once(|daemon| daemon.log().contains("began")));
    // This name has the same number, and sorts first.
    let own = vault.histories().remove(0);
    let clone = own.with_file_name("000001-00000000-00000000");
    Run::new("cp").arg("-a").arg(&own).arg(&clone).ok();
    let daemon = vault.serve(&host, "");
    wait_for("the warning", || host.status().to_string().contains("backup-cloned"));
    assert_has(&host.status().to_string(), clone.to_str().unwrap());
    stop(daemon);

    let daemon = vault.serve(&host, "--backup-keep 1s");
    wait_for("the clone's history to expire", || !clone.exists());
    stop(daemon);
    assert_restores(&vault, &lab.host("spare"), &host);
}
