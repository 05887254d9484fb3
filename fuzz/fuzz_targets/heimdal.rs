//! Any bytes as a Heimdal dump, in either form.

#![no_main]

use kreplica_fuzz::{fixture, write_seeds};
use kreplica_heimdal::Reader;
use libfuzzer_sys::fuzz_target;

fuzz_target!(init: write_seeds("heimdal", seeds()), |file: &[u8]| {
    let Ok(mut reader) = Reader::new(file, "input") else { return };
    // An import stops at the first error too.
    let error = loop {
        match reader.next_entry() {
            Ok(Some(_)) => {}
            Ok(None) => return,
            Err(error) => break format!("{error:#}"),
        }
    };
    // An error never quotes the line, where any run of hex may be a key.
    let mut runs = error.split(|letter: char| !letter.is_ascii_hexdigit());
    assert!(runs.all(|run| run.len() < 16), "{error}");
});

/// Each line of each sample, below the header if the sample has one.
fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for name in ["text", "text-decrypted", "mit-kvno0", "mit-decrypted"] {
        let dump = fixture(&format!("heimdal-7.8/{name}.dump"));
        let mut lines = dump.split_inclusive(|&byte| byte == b'\n');
        let header = if name.starts_with("mit") { lines.next().unwrap() } else { b"" };
        seeds.extend(lines.map(|line| [header, line].concat()));
    }
    seeds
}
