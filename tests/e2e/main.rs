//! End-to-end tests: the real binary, beside Debian's real MIT programs, on loopback.

#![allow(clippy::unwrap_used)]

mod convert;
mod demo;
mod link_security;
mod load;
mod log;
mod replication;

use std::path::PathBuf;

use kreplica_testbed::{Host, Lab, fixture, write_synthetic_dump};

fn lab() -> Lab {
    Lab::new(env!("CARGO_BIN_EXE_kreplica"))
}

/// A realm with odd names, a locked user (bob) and a user with local state (alice).
fn sample() -> PathBuf {
    fixture("mit-1.20/v7.dump")
}

fn read(path: impl AsRef<std::path::Path>) -> Vec<u8> {
    std::fs::read(path).unwrap()
}

fn host_with_sample(lab: &Lab, name: &str) -> Host {
    let host = lab.host(name);
    host.load(sample());
    host
}

/// The sample and `count` more principals.
fn large_dump(lab: &Lab, count: u32) -> PathBuf {
    let path = lab.path(&format!("{count}.dump"));
    write_synthetic_dump(&path, count, &sample());
    path
}

#[track_caller]
fn assert_has(text: &str, words: &str) {
    assert!(text.contains(words), "expected {words:?} in:\n{text}");
}
