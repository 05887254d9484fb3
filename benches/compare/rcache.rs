//! The cost of a store as a replay cache fills.

use std::time::Instant;

use kreplica_dump::Timestamp;
use kreplica_rcache::{Authenticator, Cache, Ciphertext, Durability, Format, HashKind, Verdict};

use crate::Bench;
use crate::measure::*;

const TIMED: u32 = 20_000;

pub fn run(bench: &Bench) {
    for (name, format) in [("version 1", Format::Version1), ("file2", Format::File2)] {
        // The cache is not synced, because the fixed cost of a sync would hide the cost that grows
        // with the cache.
        let mut cache = Cache::new(bench.lab.path(name), format, None, Durability::Written);
        let now = Timestamp::now();
        let mut stored = 0u32;
        let mut fill_to = |count: u32| {
            let start = Instant::now();
            while stored < count {
                let ciphertext = Some(Ciphertext {
                    bytes: &stored.to_be_bytes(),
                    checksum_bytes: 12,
                    hash: HashKind::Sha256,
                });
                let client = b"alice@EXAMPLE.COM";
                let server = b"host/localhost@EXAMPLE.COM";
                let authenticator = Authenticator {
                    client,
                    server,
                    time: now,
                    microseconds: stored % 1_000_000,
                    ciphertext,
                };
                assert_eq!(cache.store(&authenticator, now).unwrap(), Verdict::Fresh);
                stored += 1;
            }
            start.elapsed().as_secs_f64() * 1e6 / f64::from(TIMED)
        };
        let [small, large] = [100_000, 1_000_000].map(|live| {
            fill_to(live);
            fill_to(live + TIMED)
        });
        let costs = format!(
            "{small:.1} µs at 100,000 entries, {large:.1} µs at 1,000,000 ({:.2} times)",
            large / small
        );
        row(&format!("A store in a {name} replay cache"), "", costs, None);
    }
}
