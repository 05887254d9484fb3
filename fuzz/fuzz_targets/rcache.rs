//! Any bytes as a replay cache file of each format. Whatever the file held, an authenticator that
//! was found fresh is never found fresh again.

#![no_main]

use std::fs;
use std::path::Path;

use kreplica_dump::Timestamp;
use kreplica_fuzz::{fixture, write_seeds};
use kreplica_rcache::{
    Authenticator, Cache, Ciphertext, Durability, Entry, Format, HashKind, Verdict,
};
use libfuzzer_sys::fuzz_target;

fuzz_target!(init: write_seeds("rcache", seeds()), |bytes: &[u8]| {
    // A repair syncs the file, which is slow on a disk.
    let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    let path = &folder.path().join("cache");
    for format in [Format::Version1, Format::File2] {
        fs::write(path, bytes).unwrap();
        Format::of(path).unwrap();
        check(path, format);
    }
});

fn check(path: &Path, format: Format) {
    let open = || Cache::new(path, format, None, Durability::Written);
    let mut cache = open();
    let entries = cache.contents(Timestamp(u32::MAX)).unwrap().entries;

    // The file's last entry sets the clock and the names, so that it is live and can be matched.
    let (client, server, now, microseconds) = match entries.last() {
        Some(Entry::Named { client, server, time, microseconds, .. }) => {
            (&client[..], &server[..], *time, *microseconds)
        }
        Some(Entry::Tag { time, .. } | Entry::Extension { time, .. }) => {
            (&b"a@R"[..], &b"b@R"[..], *time, 0)
        }
        None => (&b"a@R"[..], &b"b@R"[..], Timestamp(1_700_000_000), 0),
    };
    let ciphertext = Ciphertext { bytes: b"ciphertext", checksum_bytes: 12, hash: HashKind::Md5 };
    let known =
        Authenticator { client, server, time: now, microseconds, ciphertext: Some(ciphertext) };
    let other = Authenticator {
        client: b"other@R",
        server: b"b@R",
        ciphertext: Some(Ciphertext { bytes: b"other", hash: HashKind::Sha256, ..ciphertext }),
        ..known
    };

    // A name from the file may be one that cannot be stored.
    let mut refused = Vec::from_iter(cache.store(&known, now).map(|_| known));
    _ = cache.store(&other, now).unwrap();
    refused.push(other);
    for authenticator in &refused {
        assert_ne!(cache.store(authenticator, now).unwrap(), Verdict::Fresh);
    }
    cache.expunge(now).unwrap();
    let mut cache = open();
    for authenticator in &refused {
        assert_ne!(cache.store(authenticator, now).unwrap(), Verdict::Fresh);
    }
    assert!(!cache.contents(now).unwrap().is_damaged);
}

fn seeds() -> [Vec<u8>; 3] {
    ["md5.rcache", "sha256.rcache", "file2.rcache2"].map(|name| fixture(&format!("rcache/{name}")))
}
