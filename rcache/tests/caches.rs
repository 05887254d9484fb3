//! Both formats, against real files and against readers and writers of the old kind.

#![allow(clippy::unwrap_used)]

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use kreplica_dump::Timestamp;
use kreplica_rcache::Verdict::{Fresh, LostTrack, Replay};
use kreplica_rcache::*;

const NOW: Timestamp = Timestamp(1_700_000_000);
const SERVER: &[u8] = b"host/localhost@EXAMPLE.COM";
const ALICE: &[u8] = b"alice@EXAMPLE.COM";
const BOB: &[u8] = b"bob@EXAMPLE.COM";

fn later(seconds: u32) -> Timestamp {
    Timestamp(NOW.0 + seconds)
}

fn sample(name: &str) -> Vec<u8> {
    fs::read(format!("{}/../fixtures/rcache/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

fn file_with(bytes: &[u8]) -> (tempfile::TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("cache");
    fs::write(&path, bytes).unwrap();
    fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
    (folder, path)
}

fn open(path: &Path, format: Format) -> Cache {
    Cache::new(path, format, None, Durability::Written)
}

fn request<'a>(
    client: &'a [u8],
    microseconds: u32,
    sent: Option<(&'a [u8], HashKind)>,
) -> Authenticator<'a> {
    let ciphertext = sent.map(|(bytes, hash)| Ciphertext { bytes, checksum_bytes: 12, hash });
    Authenticator { client, server: SERVER, time: NOW, microseconds, ciphertext }
}

fn alice(ciphertext: &[u8]) -> Authenticator<'_> {
    request(ALICE, 7, Some((ciphertext, HashKind::Md5)))
}

/// Stores through a new handle, as another process would.
fn store(path: &Path, authenticator: Authenticator<'_>, now: Timestamp) -> Verdict {
    open(path, Format::Version1).store(&authenticator, now).unwrap()
}

/// A record as a release from before extensions knows it: two C strings and two numbers.
type Old = (Vec<u8>, Vec<u8>, u32, u32);

fn old(client: &[u8], microseconds: u32) -> Old {
    (client.into(), SERVER.into(), microseconds, NOW.0)
}

fn old_read(bytes: &[u8]) -> Vec<Old> {
    let mut rest = &bytes[6..];
    let mut records = Vec::new();
    let word =
        |rest: &mut &[u8]| u32::from_le_bytes(rest.split_off(..4).unwrap().try_into().unwrap());
    let string = |rest: &mut &[u8]| {
        let length = word(rest) as usize;
        rest.split_off(..length).unwrap().split(|&byte| byte == 0).next().unwrap().to_vec()
    };
    while !rest.is_empty() {
        records.push((string(&mut rest), string(&mut rest), word(&mut rest), word(&mut rest)));
    }
    records
}

fn old_write(records: &[Old], word: fn(u32) -> [u8; 4]) -> Vec<u8> {
    let string = |text: &[u8]| [&word(text.len() as u32 + 1), text, &[0]].concat();
    let record = |(client, server, micro, time): &Old| {
        [string(client), string(server), word(*micro).into(), word(*time).into()].concat()
    };
    [vec![5, 1], word(300).into(), records.iter().flat_map(record).collect()].concat()
}

#[test]
fn an_old_reader_catches_what_either_writer_stored() {
    let (_folder, path) = file_with(&old_write(&[old(BOB, 9)], u32::to_le_bytes));
    assert_eq!(store(&path, alice(b"first"), NOW), Fresh);
    let seen = old_read(&fs::read(&path).unwrap());
    assert!(
        seen.contains(&old(BOB, 9))
            && seen.contains(&old(ALICE, 7))
            && !seen.contains(&old(ALICE, 8))
    );
    // With no ciphertext, we are an old reader and writer ourselves.
    let verdicts = [(BOB, 9), (ALICE, 7), (ALICE, 8), (ALICE, 8)]
        .map(|(who, micro)| store(&path, request(who, micro, None), NOW));
    assert_eq!(verdicts, [Replay, Replay, Fresh, Replay]);
}

#[test]
fn a_new_reader_compares_an_old_writers_record_the_old_way() {
    let (_folder, path) = file_with(&old_write(&[old(ALICE, 7)], u32::to_le_bytes));
    assert_eq!(store(&path, alice(b"anything"), NOW), Replay);
}

#[test]
fn a_new_reader_tells_a_new_writers_requests_apart_in_any_order_of_records_or_bytes() {
    let records = old_read(&sample("md5.rcache"));
    let reversed: Vec<_> = records.iter().rev().cloned().collect();
    for (records, word) in [
        (&records, u32::to_le_bytes as fn(_) -> _),
        (&reversed, u32::to_le_bytes),
        (&reversed, u32::to_be_bytes),
    ] {
        let (_folder, path) = file_with(&old_write(records, word));
        assert_eq!(open(&path, Format::Version1).contents(NOW).unwrap().entries.len(), 3);
        let verdicts = [&b"first"[..], b"second", b"third", b"third"]
            .map(|text| store(&path, alice(text), NOW));
        assert_eq!(verdicts, [Replay, Replay, Fresh, Replay]);
        assert_eq!(
            store(&path, request(ALICE, 7, Some((b"fourth", HashKind::Sha256))), NOW),
            Replay
        );
    }
}

#[test]
fn an_expunge_drops_only_what_has_expired_and_keeps_unknown_extensions() {
    let unknown = (Vec::new(), b"FUTURE:abc".to_vec(), 1, NOW.0 + 1);
    let fresh = (BOB.to_vec(), SERVER.to_vec(), 1, NOW.0 + 1);
    let (_folder, path) =
        file_with(&old_write(&[old(BOB, 9), unknown.clone(), fresh.clone()], u32::to_le_bytes));
    let mut cache = open(&path, Format::Version1);
    let mut other = open(&path, Format::Version1);
    assert_eq!(other.store(&alice(b"first"), NOW).unwrap(), Fresh);
    assert_eq!(cache.expunge(later(300)).unwrap(), (0, None));
    assert_eq!(cache.expunge(later(301)).unwrap(), (3, None));
    assert_eq!(old_read(&fs::read(&path).unwrap()), [unknown, fresh]);

    let next = Authenticator { time: later(301), ..alice(b"next") };
    assert_eq!(
        [&mut other, &mut cache].map(|cache| cache.store(&next, later(301)).unwrap()),
        [Fresh, Replay]
    );
}

#[test]
fn a_busy_cache_stays_small() {
    for format in [Format::Version1, Format::File2] {
        let (_folder, path) = file_with(b"");
        let mut cache = open(&path, format);
        for second in (0..50_000u32).step_by(10) {
            let now = later(second);
            let text = second.to_be_bytes();
            assert_eq!(
                cache.store(&Authenticator { time: now, ..alice(&text) }, now).unwrap(),
                Fresh
            );
        }
        assert!(fs::metadata(&path).unwrap().len() < 500_000);
        // The requests of the last 300 seconds must still be there.
        assert!((30..2500).contains(&cache.contents(NOW).unwrap().entries.len()));
    }
}

#[test]
fn a_torn_last_record_is_dropped_wherever_it_was_cut() {
    let whole = sample("md5.rcache");
    let before_bob = whole.len() - (BOB.len() + SERVER.len() + 18);
    for cut in before_bob..whole.len() {
        let (_folder, path) = file_with(&whole[..cut]);
        assert_eq!(
            [alice(b"first"), request(BOB, 9, None)].map(|request| store(&path, request, NOW)),
            [Replay, Fresh]
        );
        assert!(fs::read(&path).unwrap() == whole);
    }
}

#[test]
fn a_damaged_cache_refuses_everything_until_the_skew_has_passed() {
    let changed = |offset: usize, byte| {
        let mut bytes = sample("md5.rcache");
        bytes[offset] = byte;
        (Format::Version1, bytes)
    };
    let file2 = [(Format::File2, vec![7; 9]), (Format::File2, vec![0xee; 40_000])];
    for (format, bytes) in
        [changed(0, 9), changed(0x70, 0), changed(0x71, 9), changed(0x85, b'x'), changed(5, 0x40)]
            .into_iter()
            .chain(file2)
    {
        let (_folder, path) = file_with(&bytes);
        let verdicts = [0, 300, 301, 301].map(|seconds| {
            open(&path, format)
                .store(&Authenticator { time: later(seconds), ..alice(b"new") }, later(seconds))
                .unwrap()
        });
        assert_eq!(
            verdicts,
            [LostTrack { until: later(300) }, LostTrack { until: later(300) }, Fresh, Replay]
        );
        assert!(fs::read(path.with_extension("damaged")).unwrap() == bytes);
    }
}

#[test]
fn a_cache_that_is_removed_under_its_user_has_lost_track() {
    for format in [Format::Version1, Format::File2] {
        let (_folder, path) = file_with(b"");
        let mut cache = open(&path, format);
        assert_eq!(cache.store(&alice(b"first"), NOW).unwrap(), Fresh);
        fs::remove_file(&path).unwrap();
        assert_eq!(
            cache.store(&alice(b"first"), later(5)).unwrap(),
            LostTrack { until: later(305) }
        );
    }
}

#[test]
fn ten_thousand_requests_of_one_microsecond_are_each_accepted_once() {
    for format in [Format::Version1, Format::File2] {
        let (_folder, path) = file_with(b"");
        for expected in [Fresh, Replay] {
            let mut cache = open(&path, format);
            (0..10_000u32).for_each(|index| {
                assert_eq!(cache.store(&alice(&index.to_be_bytes()), NOW).unwrap(), expected)
            });
        }
    }
}

#[test]
fn mits_own_file2_entries_are_found() {
    let (_folder, path) = file_with(&sample("file2.rcache2"));
    let mut cache = open(&path, Format::of(&path).unwrap().unwrap());
    let entries = cache.contents(NOW).unwrap().entries;
    assert_eq!(entries.len(), 2);
    for entry in entries {
        let Entry::Tag { tag, time } = entry else { panic!() };
        assert_eq!(cache.store(&alice(&[b"ciphertext", &tag[..]].concat()), time).unwrap(), Replay);
    }
}
