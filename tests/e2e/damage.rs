//! A damaged store is never believed, and what is sound in it can be saved.

use std::collections::BTreeSet;
use std::fs;

use kreplica_dump::{Reader, Record};
use kreplica_iprop::Name;
use kreplica_store::{Error, Store};
use kreplica_testbed::*;

use crate::*;

const STORE: &str = "principal.kreplica";

/// A store with a log, free pages, old copies of its pages, and a record that fills pages of its own.
fn used_store(lab: &Lab) -> Host {
    let host = lab.host("kdc");
    host.load(large_dump(lab, 600));
    host.edit("u00000001", |principal| principal.set_tl(1000, vec![7; 9000]));
    for index in [2, 301, 302, 599] {
        host.edit(&format!("u{index:08}"), |principal| principal.max_life = 5);
    }
    host.kreplica("delete u00000005 u00000305").ok();
    host
}

fn lines(dump: &[u8]) -> BTreeSet<&[u8]> {
    dump.split(|&byte| byte == b'\n').collect()
}

fn key_of(host: &Host, name: &str) -> Vec<u8> {
    host.principal(name).unwrap().keys[0].contents.to_vec()
}

/// Each record is found as it was, or the store says that it is damaged. It is never "absent".
fn look_up_all(host: &Host, records: &[Record]) {
    let answer = Store::open(&host.database).and_then(|store| store.snapshot());
    let snapshot = match answer {
        Err(Error::Damaged(_) | Error::NewerFormat(..)) => return,
        other => other.unwrap(),
    };
    for record in records {
        match snapshot.get(&Name::of(record)) {
            Err(Error::Damaged(_)) => {}
            found => assert!(found.unwrap().is_some(), "{} is taken for absent", Name::of(record)),
        }
    }
}

#[test]
fn four_hundred_kinds_of_damage_give_a_whole_dump_or_a_refusal() {
    let lab = lab();
    let host = used_store(&lab);
    let path = host.path(STORE);
    let whole = host.dump();
    let sound = read(&path);
    let records: Vec<_> = Reader::new(&whole[..], "dump").unwrap().map(Result::unwrap).collect();
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let mut rng = fastrand::Rng::with_seed(setting("KREPLICA_SEED", 1));
    let trials = setting("KREPLICA_DAMAGES", 400);
    let pages = sound.len() / PAGE_BYTES;
    let mut refused = 0;
    for (trial, damage) in (0..trials).zip(Damage::ALL.into_iter().cycle()) {
        // The headers and the newest pages, which hold the roots, are few and matter most.
        let page = match rng.u8(..8) {
            0 => rng.usize(..2),
            1..=3 => rng.usize(pages - 30..pages),
            _ => rng.usize(..pages),
        };
        fs::write(&path, &sound).unwrap();
        damage.apply(&path, page, &mut rng);
        let trial = format!("trial {trial}, {damage:?} in page {page}");
        println!("{trial}");

        let dump = host.kreplica("dump").run();
        if dump.code == Some(0) {
            assert!(dump.bytes == whole, "{trial}: a wrong dump");
        } else {
            refused += 1;
            assert_eq!(dump.code, Some(2), "{trial}: {}", dump.err);
            assert_has(&dump.err, "kreplica dump --salvage");
            let saved = host.kreplica("dump --salvage").exits(1);
            let lost = lines(&whole).difference(&lines(&saved.bytes)).count();
            let wrong = lines(&saved.bytes).difference(&lines(&whole)).count();
            assert!(lost <= 20, "{trial}: {lost} records are lost: {}", saved.err);
            assert!(wrong == 0 || saved.err.contains("may "), "{trial}: {}", saved.err);
            look_up_all(&host, &records);
        }
        let write = host.kreplica("delete u00000002 u00000303 host/node00000596.example.com").run();
        assert!(matches!(write.code, Some(0 | 2)), "{trial}: {write:?}");
        assert!(!write.err.contains("while it was in use"), "{trial}: LMDB crashed");
    }
    assert!(refused > trials / 2, "only {refused} were refused, so most damage missed");
}

#[test]
fn a_write_that_the_disk_lost_is_found() {
    let lab = lab();
    let host = used_store(&lab);
    let path = host.path(STORE);
    // As one record changes again and again, its page comes back to places that it had before.
    let mut earlier = Vec::new();
    let mut refused = 0;
    for life in 10..22 {
        host.edit("u00000301", |principal| principal.max_life = life);
        let sound = read(&path);
        let whole = host.dump();
        let pairs = sound.chunks(PAGE_BYTES).zip(earlier.chunks(PAGE_BYTES)).enumerate().skip(2);
        for (page, (_, old)) in pairs.filter(|(_, (new, old))| new != old) {
            overwrite(&path, page * PAGE_BYTES, old);
            let dump = host.kreplica("dump").run();
            assert!(dump.code == Some(2) || dump.bytes == whole, "page {page}: a wrong dump");
            refused += dump.err.matches("not as they were last written").count();
            fs::write(&path, &sound).unwrap();
        }
        earlier = sound;
    }
    assert!(refused > 0, "no old page was sound enough to need the sums");
}

#[test]
fn a_header_that_names_the_wrong_commit_does_not_hide_the_last_one() {
    let lab = lab();
    let host = used_store(&lab);
    let path = host.path(STORE);
    for life in 10..14 {
        host.edit("u00000301", |principal| principal.max_life = life);
        let sound = read(&path);
        let whole = host.dump();
        for (header, bit) in
            [0, PAGE_BYTES].into_iter().flat_map(|at| (0..6).map(move |bit| (at, bit)))
        {
            let number = header + 144;
            overwrite(&path, number, &[sound[number] ^ 1 << bit]);
            let dump = host.kreplica("dump").run();
            assert!(dump.code == Some(2) || dump.bytes == whole, "bit {bit}: a wrong dump");
            fs::write(&path, &sound).unwrap();
        }
    }
}

#[test]
fn a_damaged_record_is_named_and_the_advice_brings_the_primary_back() {
    let lab = lab();
    let host = realm_on(&lab, "primary", "kreplica");
    host.kadmin("addprinc -pw pw bob");
    host.kreplica("lockout share locks").ok();
    let _daemon = host.serve("--verify-every 1s");
    let _kdc = host.start_kdc("");
    lock_out(&host, "alice");
    let whole = host.dump();
    flip_bit_in(&host.path(STORE), &key_of(&host, "bob"));

    host.kreplica("dump").refused("bob@EXAMPLE.COM fails its checksum");
    assert_has(&host.mit("kdb5_util dump").exits(1).err, "bob@EXAMPLE.COM");
    assert_has(&host.mit("kadmin.local -p a listprincs").exits(1).err, "bob@EXAMPLE.COM");
    assert_has(&host.mit("kinit bob").input("pw\n").exits(1).err, "service is not available");
    wait_for_problem(&host, "the store is damaged");

    let said = host.kreplica("dump --salvage saved").exits(1).err;
    assert_has(&said, "damaged: bob@EXAMPLE.COM fails its checksum");
    let lost: Vec<_> = lines(&whole)
        .difference(&lines(&read(host.path("saved"))))
        .map(|line| line.to_vec())
        .collect();
    assert!(lost.len() == 1 && String::from_utf8_lossy(&lost[0]).contains("\tbob@"));
    assert!(!host.path("saved.dump_ok").exists());

    host.kreplica("load saved").refused("kreplica load --force");
    assert_has(&host.kreplica("load --force saved").ok().err, "built anew");
    wait_for("health", || host.status()["healthy"] == true);
    let status = host.status();
    assert_eq!([&status["role"], &status["lockout_mode"]], ["primary", "locks"]);
    assert_eq!(host.kinit("alice", "pw"), Login::Locked);
    host.kadmin("addprinc -pw pw bob");
    assert_eq!(host.kinit("bob", "pw"), Login::Ok);
    host.kreplica("dump --salvage").ok();
}

#[test]
fn salvage_finds_the_records_that_no_page_leads_to_any_more() {
    let lab = lab();
    let host = used_store(&lab);
    let path = host.path(STORE);
    let whole = host.dump();
    let sound = read(&path);
    let is_branch = |page: &usize| sound[page * PAGE_BYTES + 10] == 1;
    for page in (2..sound.len() / PAGE_BYTES).filter(is_branch) {
        overwrite(&path, page * PAGE_BYTES, &[0; PAGE_BYTES]);
    }
    assert!(host.kreplica("dump --salvage").exits(1).bytes == whole);

    // With both headers gone, nothing tells an old record from a current one, and it says so.
    overwrite(&path, 0, &[0; 2 * PAGE_BYTES]);
    let saved = host.kreplica("dump --salvage").exits(1);
    assert_has(&saved.err, "may have been changed or deleted since: u00000006@");
    assert!(lines(&saved.bytes).len() >= lines(&whole).len());
}

#[test]
fn a_file_that_shrinks_under_lmdb_ends_the_daemon_with_words_and_no_signal() {
    let lab = lab();
    let host = host_with_sample(&lab, "primary");
    let mut daemon = host.serve("");
    fs::write(host.path("principal.kreplica-lock"), "").unwrap();
    assert_eq!(daemon.wait().code(), Some(2));
    assert!(host.dump() == read(sample()));
}

#[test]
fn a_damaged_file_of_lockout_events_is_set_aside_and_the_kdc_goes_on() {
    let mut rng = fastrand::Rng::with_seed(1);
    let lab = lab();
    let host = realm_on(&lab, "kdc", "kreplica");
    host.kreplica("lockout share failures").ok();
    let _kdc = host.start_kdc("");
    for damage in [Damage::ZeroedPage, Damage::RandomPage] {
        assert_eq!(host.kinit("alice", "bad"), Login::Wrong);
        let path = host.path("principal.kreplica-lockout");
        for page in pages_holding(&path, b"alice@") {
            damage.apply(&path, page, &mut rng);
        }
        assert_eq!(host.kinit("alice", "pw"), Login::Ok);
    }
    assert_eq!(host.krb5_log().matches("was set aside as").count(), 2);
}

#[test]
fn one_header_written_over_the_other_does_not_hide_the_last_commit() {
    let lab = lab();
    let host = used_store(&lab);
    let path = host.path(STORE);
    let sound = read(&path);
    for (from, to) in [(0, PAGE_BYTES), (PAGE_BYTES, 0)] {
        overwrite(&path, to, &sound[from..from + PAGE_BYTES]);
        host.kreplica("dump").refused("the header of its file");
        fs::write(&path, &sound).unwrap();
    }
}

#[test]
fn a_large_record_whose_pages_are_damaged_cannot_take_others_with_it() {
    let lab = lab();
    let host = used_store(&lab);
    let path = host.path(STORE);
    let sound = read(&path);
    let is_large_value = |page: &usize| sound[page * PAGE_BYTES + 10] == 4;
    let pages = pages_holding(&path, b"\xe8\x03\x28\x23\x07\x07");
    // The first field is the page's own number, and the second how many pages LMDB would free.
    for field in [0, 12] {
        for offset in pages.iter().copied().filter(is_large_value).map(|it| it * PAGE_BYTES + field)
        {
            overwrite(&path, offset, &[sound[offset] ^ 4]);
        }
        host.kreplica("delete u00000001").refused("the pages of u00000001@EXAMPLE.COM are broken");
        fs::write(&path, &sound).unwrap();
    }
}

#[test]
fn the_manual_adds_lost_principals_from_a_backup_and_takes_nothing_else_back() {
    let lab = lab();
    let host = realm_on(&lab, "primary", "kreplica");
    host.kadmin("addprinc -pw pw -policy three bob");
    host.kreplica("dump backup.dump").ok();
    host.kadmin("modpol -maxfailure 9 three");
    host.kadmin("cpw -pw newer alice");
    let whole = host.dump();
    flip_bit_in(&host.path(STORE), &key_of(&host, "bob"));

    host.kreplica("dump --salvage realm.dump").exits(1);
    let steps = manual::block(include_str!("../../docs/damage.md"), "backup.dump", &host);
    manual::shell(&host, &steps).ok();
    host.kreplica("load --force --keep-local realm.dump").ok();
    assert!(host.dump() == whole);
}

#[test]
fn a_rebuild_keeps_the_lockout_mode_of_an_older_commit_and_needs_the_realms_keys() {
    let lab = lab();
    let host = host_with_sample(&lab, "primary");
    host.kreplica("lockout share locks").ok();
    drop(host.serve(""));
    host.kreplica("delete alice").ok();
    host.kreplica("dump whole").ok();
    let path = host.path(STORE);
    let sound = read(&path);
    // Of the pages that hold the role and settings, the current one is that whose loss matters.
    let is_current = |page: &usize| {
        fs::write(&path, &sound).unwrap();
        overwrite(&path, page * PAGE_BYTES, &[0; PAGE_BYTES]);
        host.kreplica("dump").run().code == Some(2)
    };
    pages_holding(&path, b"format").into_iter().find(is_current).unwrap();

    let without_krbtgt =
        edit_dump(&read(host.path("whole")), |it| !it.name.as_bytes().starts_with(b"krbtgt/"));
    host.kreplica("load --force -").input(without_krbtgt).refused("lacks krbtgt/EXAMPLE.COM");
    let said = host.kreplica("load --force --keep-local whole").ok().err;
    assert_has(&said, "should not be `locks`");
    assert!(host.dump() == read(host.path("whole")));
}
