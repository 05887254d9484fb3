//! A tree as `proto/overview.proto` carries it.
//!
//! The sender leaves out what does not fit, and says so as a problem. The receiver trusts none of
//! that: it refuses a tree that is too large or has no proper shape, and cuts and escapes each text.

use anyhow::{Context, Result, ensure};
use kreplica_dump::Escaped;
use prost::Message;

use super::host::{Host, Link, Note, State};
use super::tree::omitted;
use crate::ledger::Verification;

#[allow(missing_docs, clippy::all)]
pub(crate) mod proto {
    include!(concat!(env!("OUT_DIR"), "/kreplica.overview.v1.rs"));
}

pub(crate) const MAX_MESSAGE_BYTES: usize = 1 << 20;
pub(super) const MAX_HOSTS: usize = 1000;
pub(super) const MAX_DEPTH: usize = 64;
/// How many problems, and how many warnings, a host can have.
const MAX_NOTES: usize = 8;
const MAX_TEXT_BYTES: usize = 1024;
const MAX_NAME_BYTES: usize = 255;
/// The limit on a code or a version.
const MAX_WORD_BYTES: usize = 64;
/// More than a host can take within the limits above.
const MAX_HOST_BYTES: usize = 32 << 10;

pub(super) fn encode(hosts: &[Host]) -> proto::Tree {
    let Some((own, others)) = hosts.split_first() else { return proto::Tree::default() };
    let mut room = MAX_MESSAGE_BYTES - 2 * MAX_HOST_BYTES;
    let mut encoded = Vec::new();
    for host in others.iter().filter(|host| host.depth <= MAX_DEPTH).take(MAX_HOSTS - 1) {
        let bytes = encode_host(host);
        let Some(left) = room.checked_sub(bytes.len()) else { break };
        room = left;
        encoded.push(bytes);
    }
    let mut own = own.clone();
    if encoded.len() < others.len() {
        let cause = "they do not fit in its report; run `kreplica status --all` there";
        own.problems.insert(0, omitted(cause));
    }
    encoded.insert(0, encode_host(&own));
    proto::Tree { hosts: encoded }
}

pub(super) fn decode(tree: &proto::Tree) -> Result<Vec<Host>> {
    ensure!(!tree.hosts.is_empty(), "it has no host");
    ensure!(tree.hosts.len() <= MAX_HOSTS, "it has more than {MAX_HOSTS} hosts");
    let mut hosts = Vec::<Host>::new();
    for bytes in &tree.hosts {
        ensure!(bytes.len() <= MAX_HOST_BYTES, "a host takes more than {MAX_HOST_BYTES} bytes");
        let host = decode_host(proto::Host::decode(&bytes[..]).context("a host is malformed")?);
        let depths = hosts.last().map_or(0..=0, |last| 1..=MAX_DEPTH.min(last.depth + 1));
        ensure!(depths.contains(&host.depth), "its hosts form no tree of up to {MAX_DEPTH} levels");
        hosts.push(host);
    }
    ensure!(hosts[0].version.is_some(), "it has no version");
    Ok(hosts)
}

fn encode_host(host: &Host) -> Vec<u8> {
    let notes = |notes: &[Note]| {
        let note = |note: &Note| proto::Note {
            code: bounded(&note.code, MAX_WORD_BYTES),
            text: bounded(&note.text, MAX_TEXT_BYTES),
            about: note.about.as_ref().map(|name| bounded(name, MAX_NAME_BYTES)),
        };
        notes.iter().take(MAX_NOTES).map(note).collect()
    };
    let message = proto::Host {
        name: bounded(&host.name, MAX_NAME_BYTES),
        depth: host.depth.try_into().unwrap_or(u32::MAX),
        is_heard: host.state != State::Silent,
        is_stock: host.link == Some(Link::Iprop),
        version: host.version.as_ref().map(|version| bounded(version, MAX_WORD_BYTES)),
        serial: host.serial,
        lag_updates: host.lag_updates,
        lag_seconds: host.lag_seconds,
        age_seconds: host.age_seconds,
        verification: host.last_verification.map(|Verification { time, serial, differing }| {
            proto::Verification { time, serial, differing }
        }),
        problems: notes(&host.problems),
        warnings: notes(&host.warnings),
    };
    message.encode_to_vec()
}

fn decode_host(host: proto::Host) -> Host {
    let notes = |notes: &[proto::Note]| {
        let note = |note: &proto::Note| Note {
            code: bounded(&note.code, MAX_WORD_BYTES),
            text: bounded(&note.text, MAX_TEXT_BYTES),
            about: note.about.as_ref().map(|name| bounded(name, MAX_NAME_BYTES)),
        };
        notes.iter().take(MAX_NOTES).map(note).collect()
    };
    Host {
        name: bounded(&host.name, MAX_NAME_BYTES),
        depth: host.depth as usize,
        parent: None,
        link: Some(if host.is_stock { Link::Iprop } else { Link::Native }),
        role: "replica".into(),
        // A host that has a problem becomes unhealthy when the tree is joined.
        state: match (host.is_heard, &host.version) {
            (false, _) => State::Silent,
            (true, Some(_)) => State::Healthy,
            (true, None) => State::Following,
        },
        version: host.version.map(|version| bounded(&version, MAX_WORD_BYTES)),
        serial: host.serial,
        lag_updates: host.lag_updates,
        lag_seconds: host.lag_seconds,
        age_seconds: host.age_seconds,
        last_verification: host.verification.map(
            |proto::Verification { time, serial, differing }| Verification {
                time,
                serial,
                differing,
            },
        ),
        problems: notes(&host.problems),
        warnings: notes(&host.warnings),
    }
}

/// Escaping comes first, because it lengthens the text.
fn bounded(words: &str, limit: usize) -> String {
    let mut words = Escaped(words.as_bytes()).to_string();
    words.truncate(words.floor_char_boundary(limit));
    words
}
