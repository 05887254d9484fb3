//! Clocks that are ahead, damage, and files that cannot be trusted.

#![allow(clippy::unwrap_used)]

use std::fs;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};

use kreplica_dump::Timestamp;
use kreplica_rcache::Format::{File2, Version1};
use kreplica_rcache::Verdict::{Fresh, LostTrack, Replay};
use kreplica_rcache::*;

fn at(seconds: u32) -> Timestamp {
    Timestamp(1_700_000_000 + seconds)
}

fn place() -> (tempfile::TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("cache");
    (folder, path)
}

/// A path so long that no temporary file can be made beside it, even by root.
fn cramped_place() -> (tempfile::TempDir, PathBuf) {
    let (folder, mut path) = place();
    while path.as_os_str().len() < 4088 {
        path.push("d".repeat((4088 - path.as_os_str().len()).min(200)));
    }
    fs::create_dir_all(&path).unwrap();
    (folder, path.join("c"))
}

fn open(path: &Path, format: Format) -> Cache {
    Cache::new(path, format, None, Durability::Written)
}

fn try_store(cache: &mut Cache, request: u32, time: u32, now: u32) -> Result<Verdict> {
    let bytes = &request.to_be_bytes();
    let ciphertext = Some(Ciphertext { bytes, checksum_bytes: 12, hash: HashKind::Sha256 });
    let client = b"alice";
    let server = b"host";
    let time = at(time);
    cache.store(&Authenticator { client, server, time, microseconds: 0, ciphertext }, at(now))
}

fn store(cache: &mut Cache, request: u32, time: u32, now: u32) -> Verdict {
    try_store(cache, request, time, now).unwrap()
}

fn overwrite(path: &Path, offset: u64, bytes: &[u8]) {
    fs::File::options().write(true).open(path).unwrap().write_all_at(bytes, offset).unwrap();
}

#[test]
fn a_request_from_a_clock_that_is_ahead_is_kept_while_it_is_valid() {
    let (_folder, path) = place();
    assert_eq!(store(&mut open(&path, File2), 0, 300, 0), Fresh);
    let mut cache = open(&path, File2);
    (1..10_000).for_each(|request| assert_eq!(store(&mut cache, request, 600, 600), Fresh));
    assert_eq!(store(&mut cache, 0, 300, 600), Replay);
    let said = try_store(&mut cache, 0, 100_000_000, 600).unwrap_err().to_string();
    assert!(said.contains("more than a year ahead"), "{said}");
}

#[test]
fn a_lost_request_from_a_clock_that_is_ahead_is_refused_while_it_is_valid() {
    for format in [Version1, File2] {
        let (_folder, path) = place();
        let mut cache = open(&path, format);
        assert_eq!(store(&mut cache, 0, 300, 0), Fresh);
        fs::remove_file(&path).unwrap();
        assert_eq!(store(&mut cache, 0, 300, 0), LostTrack { until: at(300) });
        (1..5000).for_each(|request| assert_eq!(store(&mut cache, request, 600, 600), Fresh));
        assert_eq!(cache.expunge(at(600)).unwrap(), (0, None));
        assert_eq!(store(&mut open(&path, format), 0, 300, 600), LostTrack { until: at(300) });
    }
}

#[test]
fn a_removal_is_noticed_even_if_another_process_makes_the_file_again() {
    for format in [Version1, File2] {
        let (_folder, path) = place();
        let [mut cache, mut second, mut other] = [(); 3].map(|()| open(&path, format));
        assert_eq!([store(&mut cache, 0, 0, 0), store(&mut second, 1, 0, 0)], [Fresh; 2]);
        fs::remove_file(&path).unwrap();
        (2..500).for_each(|request| assert_eq!(store(&mut other, request, 1, 1), Fresh));
        assert_eq!(store(&mut cache, 0, 0, 5), LostTrack { until: at(305) });
        // One loss is one refusal, however many processes notice it.
        assert_eq!(store(&mut second, 1, 0, 9), LostTrack { until: at(305) });
    }
}

#[test]
fn a_longer_skew_raises_the_lifespan_for_every_process() {
    let (_folder, path) = place();
    let mut short = open(&path, Version1);
    let mut long = open(&path, Version1);
    long.set_skew(900);
    assert_eq!([store(&mut short, 0, 0, 0), store(&mut long, 1, 0, 0)], [Fresh; 2]);
    assert_eq!(short.expunge(at(900)).unwrap(), (0, None));
    assert_eq!(short.contents(at(900)).unwrap().lifespan, Some(900));
}

#[test]
fn file2_damage_is_shown_and_its_repair_keeps_the_sound_entries() {
    let (_folder, path) = place();
    let mut cache = open(&path, File2);
    (0..100).for_each(|request| assert_eq!(store(&mut cache, request, 0, 0), Fresh));
    overwrite(&path, fs::metadata(&path).unwrap().len(), &[0xee; 16]);
    assert!(cache.contents(at(0)).unwrap().is_damaged);
    for now in [0, 9] {
        assert_eq!(cache.expunge(at(now)).unwrap(), (0, Some(LostTrack { until: at(300) })));
    }
    assert!(!cache.contents(at(0)).unwrap().is_damaged);

    // With the note under another tag, the file is as MIT's programs see it.
    let note = fs::read(&path).unwrap().windows(10).position(|text| text == b"LOST-TRACK");
    overwrite(&path, note.unwrap() as u64, b"other");
    (0..100).for_each(|request| assert_eq!(store(&mut cache, request, 0, 9), Replay));
}

#[test]
fn a_file2_cache_is_recognised_with_a_torn_tail_and_other_files_are_not() {
    let (_folder, path) = place();
    let mut cache = open(&path, File2);
    (0..20).for_each(|request| assert_eq!(store(&mut cache, request, 0, 0), Fresh));
    overwrite(&path, fs::metadata(&path).unwrap().len(), b"torn");
    assert_eq!(Format::of(&path).unwrap(), Some(File2));
    for other in [b"some text".to_vec(), [&[b'x'; 20][..], &[0; 492]].concat()] {
        fs::write(&path, other).unwrap();
        assert_eq!(Format::of(&path).unwrap(), None);
    }
}

#[test]
fn a_repair_never_replaces_an_earlier_copy_and_waits_until_it_can_make_one() {
    let (folder, path) = place();
    assert_eq!(store(&mut open(&path, Version1), 0, 0, 0), Fresh);
    for text in ["first", "second"] {
        fs::write(&path, text).unwrap();
        assert_eq!(store(&mut open(&path, Version1), 0, 0, 0), LostTrack { until: at(300) });
    }
    assert_eq!(fs::read(path.with_extension("damaged")).unwrap(), b"first");
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 3);

    let (_folder, path) = cramped_place();
    assert_eq!(store(&mut open(&path, File2), 0, 0, 0), Fresh);
    fs::write(&path, "short").unwrap();
    let said = try_store(&mut open(&path, File2), 0, 0, 0).unwrap_err().to_string();
    assert!(said.contains("too long"), "{said}");
    assert_eq!(fs::read(&path).unwrap(), b"short");
}

#[test]
fn a_hard_link_and_a_file_that_others_can_write_are_refused() {
    let (_folder, path) = place();
    let mut cache = open(&path, Version1);
    assert_eq!(store(&mut cache, 0, 0, 0), Fresh);
    let mut complaint = || try_store(&mut cache, 1, 0, 0).unwrap_err().to_string();
    for mode in [0o620, 0o602] {
        fs::set_permissions(&path, fs::Permissions::from_mode(mode)).unwrap();
        assert!(complaint().contains("other users can write"));
    }
    fs::hard_link(&path, path.with_extension("link")).unwrap();
    assert!(complaint().contains("hard link"));
}

#[test]
fn a_failed_automatic_expunge_refuses_nothing() {
    let (_folder, path) = cramped_place();
    let mut cache = open(&path, Version1);
    (0..100).for_each(|request| assert_eq!(store(&mut cache, request, 0, 0), Fresh));
    assert_eq!([(); 2].map(|()| store(&mut cache, 100, 400, 400)), [Fresh, Replay]);
    let said = cache.expunge(at(400)).unwrap_err().to_string();
    assert!(said.contains("too long"), "{said}");
}
