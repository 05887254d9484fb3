//! Restoring from a backup whose objects are missing, cut, altered or out of place.

use std::fs;
use std::path::Path;

use kreplica_store::Store;
use kreplica_testbed::*;

use crate::backup::{assert_restores, change, restored, stop};
use crate::*;

fn name(path: &Path) -> &str {
    path.file_name().unwrap().to_str().unwrap()
}

fn flip(path: &Path, offset: impl Fn(usize) -> usize) {
    let bytes = read(path);
    let offset = offset(bytes.len());
    overwrite(path, offset, &[bytes[offset] ^ 1]);
}

/// Makes each commit an object of its own, and gives the data after each.
fn commit_singly(host: &Host, numbers: std::ops::Range<i32>) -> Vec<Vec<u8>> {
    let commit = |number| {
        change(host, number);
        host.wait_for_backup();
        host.replicated()
    };
    numbers.map(commit).collect()
}

/// Follows the advice at the end of a refusal, and gives what that restores.
#[track_caller]
fn follow_advice(vault: &Vault, spare: &Host, refusal: &str) -> Vec<u8> {
    assert_eq!(spare.folder.read_dir().unwrap().count(), 0, "a failed restore left files");
    let (_, advice) = refusal.split_once("to restore it, give ").expect(refusal);
    let (options, url) = advice.trim().split_once(" and the URL ").unwrap();
    let time = refusal.rsplit_once('(').unwrap().1.split(')').next().unwrap();
    let by_serial = restored(&vault.at(url), spare, options);
    assert!(restored(vault, spare, &format!("--at {time}")) == by_serial);
    by_serial
}

#[test]
fn each_kind_of_damage_is_named_with_a_moment_that_restores() {
    let lab = lab();
    let sound = Vault::new(&lab, "sound");
    let foreign = sound.at(lab.path("foreign"));
    let spare = lab.host("spare");
    let [states, _] = [("primary", &sound), ("other", &foreign)].map(|(name, vault)| {
        let host = host_with_sample(&lab, name);
        let daemon = vault.serve(&host, "");
        host.wait_for_backup();
        let states = commit_singly(&host, 0..3);
        stop(daemon);
        states
    });
    let stranger = foreign.objects("changes").remove(1);

    type Harm<'a> = &'a dyn Fn(&[PathBuf]);
    let cases: [(&str, usize, Harm<'_>); 9] = [
        ("serials 3 to 3 are missing", 0, &|it| fs::remove_file(&it[1]).unwrap()),
        ("serials 4 to 4 are missing", 1, &|it| fs::remove_file(&it[2]).unwrap()),
        ("cut or altered", 0, &|it| fs::write(&it[1], &read(&it[1])[..400]).unwrap()),
        ("cut or altered", 1, &|it| fs::write(&it[2], "").unwrap()),
        ("cut or altered", 0, &|it| flip(&it[1], |length| length - 1)),
        ("altered", 0, &|it| flip(&it[1], |_| 40)),
        ("renamed, swapped or copied", 0, &|it| {
            let second = read(&it[1]);
            fs::copy(&it[2], &it[1]).unwrap();
            fs::write(&it[2], second).unwrap();
        }),
        ("renamed, swapped or copied", 0, &|it| _ = fs::copy(&stranger, &it[1]).unwrap()),
        ("renamed, swapped or copied", 0, &|it| {
            fs::remove_file(&it[1]).unwrap();
            fs::copy(&stranger, it[1].with_file_name(name(&stranger))).unwrap();
        }),
    ];
    for (number, (cause, latest, harm)) in cases.into_iter().enumerate() {
        let vault = sound.at(lab.path(&format!("case{number}")));
        Run::new("cp").arg("-a").arg(&sound.url).arg(&vault.url).ok();
        let objects = vault.objects("changes");
        let sizes = || objects.iter().map(|it| Some(it.metadata().ok()?.len())).collect::<Vec<_>>();
        let whole = sizes();
        harm(&objects);
        let is_replaced = vault.objects("changes").iter().any(|it| !objects.contains(it));
        let refusal = vault.restore(&spare, "").refused(cause).err;
        assert_has(&refusal, &format!("{:010}-", latest + 3));
        assert!(follow_advice(&vault, &spare, &refusal) == states[latest], "case {number}");
        assert_has(&vault.check(&spare).exits(1).out, cause);
        vault.list(&spare).exits((sizes() != whole && !is_replaced).into());
    }

    let snapshot = sound.objects("snapshot").remove(0);
    fs::remove_file(&snapshot).unwrap();
    let refusal = sound.restore(&spare, "").refused("the snapshot of serial 1 is missing").err;
    assert_has(&refusal, "no moment before the damage can be restored");
}

#[test]
fn a_damaged_snapshot_gives_way_to_an_older_one_or_to_the_history_before() {
    let lab = lab();
    let vault = Vault::new(&lab, "vault");
    let [host, spare] = ["primary", "spare"].map(|name| lab.host(name));
    host.load(large_dump(&lab, 3000));
    let daemon = vault.serve(&host, "");
    host.wait_for_backup();
    commit_singly(&host, 0..1);
    stop(daemon);

    let tomorrow = host.program("faketime").args(["--exclude-monotonic", "-f", "+25h"]);
    let tomorrow = tomorrow.arg(&host.binary).words("serve -d principal").words(&vault.options());
    let daemon = tomorrow.start(&host.path("serve.log"));
    daemon.wait_for_log("wrote a snapshot of serial 2");
    let last = commit_singly(&host, 1..2).remove(0);
    drop(daemon);
    let [_, daily] = &vault.objects("snapshot")[..] else { panic!("there are not two snapshots") };

    // The changes before the newest snapshot are not needed for the last commit.
    let early = vault.objects("changes").remove(0);
    fs::rename(&early, lab.path("early")).unwrap();
    assert_restores(&vault, &spare, &host);
    fs::rename(lab.path("early"), &early).unwrap();

    // The damage shows only after most of the records have been loaded.
    flip(daily, |length| length - 100);
    assert_has(&vault.restore(&spare, "").ok().err, name(daily));
    assert!(spare.replicated() == last);
    Store::destroy(&spare.database).unwrap();
    assert_has(&vault.check(&spare).exits(1).out, name(daily));

    let newer = vault.at(lab.path("newer"));
    let daemon = newer.serve(&host, "");
    host.wait_for_backup();
    Store::open(&host.database).unwrap().reset_log().unwrap();
    host.wait_for_backup();
    stop(daemon);
    let snapshot = newer.objects("snapshot").remove(1);
    flip(&snapshot, |length| length - 100);
    let refusal = newer.restore(&spare, "").refused(name(&snapshot)).err;
    assert!(follow_advice(&newer, &spare, &refusal) == last);
}

#[test]
fn a_moment_that_the_backup_did_not_see_is_refused() {
    let lab = lab();
    let vault = Vault::new(&lab, "vault");
    let host = host_with_sample(&lab, "primary");
    let spare = lab.host("spare");
    let before = host.replicated();
    stop(vault.serve(&host, "").once(|daemon| daemon.log().contains("began")));
    change(&host, 1);
    let unseen = crate::moments::now();
    change(&host, 2);
    host.trim_log();
    let _daemon = vault.serve(&host, "");
    host.wait_for_backup();

    vault.restore(&spare, "--at 2").refused("did not see serial 2");
    let refusal = vault.restore(&spare, &format!("--at {unseen}")).refused("did not see").err;
    let nearest = refusal.trim().split_once("moments are ").unwrap().1;
    let (earlier, later) = nearest.split_once(" and ").unwrap();
    assert!(restored(&vault, &spare, earlier) == before);
    assert!(restored(&vault, &spare, later) == host.replicated());
}

#[test]
fn an_object_that_is_cut_while_the_daemon_is_stopped_starts_a_new_history() {
    let lab = lab();
    let spare = lab.host("spare");
    for kind in ["snapshot", "changes"] {
        let vault = Vault::new(&lab, &format!("cut-{kind}"));
        let host = host_with_sample(&lab, kind);
        let daemon = vault.serve(&host, "");
        host.wait_for_backup();
        commit_singly(&host, 0..1);
        stop(daemon);
        let cut = vault.objects(kind).remove(0);
        fs::write(&cut, "").unwrap();
        assert_has(&vault.list(&spare).exits(1).out, &format!("{} is cut", name(&cut)));

        let daemon = vault.serve(&host, "");
        daemon.wait_for_log(&format!("{} is cut", name(&cut)));
        commit_singly(&host, 1..2);
        stop(daemon);
        assert_restores(&vault, &spare, &host);
    }
}

#[test]
fn a_moment_before_the_first_snapshot_was_taken_is_refused() {
    let lab = lab();
    let vault = Vault::new(&lab, "vault");
    let host = host_with_sample(&lab, "primary");
    let spare = lab.host("spare");
    let daemon = vault.serve(&host, "");
    host.wait_for_backup();
    let states = commit_singly(&host, 0..2);
    let at = format!("--at {}", crate::moments::now());
    stop(daemon);
    Store::destroy(&host.database).unwrap();
    vault.restore(&host, "--at 2").ok();
    stop(vault.serve(&host, "").once(|daemon| daemon.log().contains("began")));
    assert!(restored(&vault, &spare, &at) == states[1]);

    fs::remove_dir_all(&vault.histories()[0]).unwrap();
    let refusal = vault.restore(&spare, &at).refused("did not see the store").err;
    assert!(restored(&vault, &spare, refusal.trim().rsplit_once("give ").unwrap().1) == states[0]);
}
