use kreplica_dump::Timestamp;

use crate::{Format, Hash};

/// All that a file holds.
#[derive(Debug)]
pub struct Contents {
    /// Its format.
    pub format: Format,
    /// How long entries are kept, where the file says.
    pub lifespan: Option<u32>,
    /// The entries, in the file's order.
    pub entries: Vec<Entry>,
    /// Whether part of the file is unreadable, or cannot be true.
    pub is_damaged: bool,
    /// The end of its last refusal of everything, if it still has a note of that.
    pub lost_until: Option<Timestamp>,
}

/// One thing in a file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the fields are an authenticator's")]
pub enum Entry {
    /// An authenticator in a version 1 file.
    Named {
        client: Vec<u8>,
        server: Vec<u8>,
        time: Timestamp,
        microseconds: u32,
        hash: Option<Hash>,
    },
    /// An extension record that is not an authenticator.
    Extension { text: Vec<u8>, time: Timestamp },
    /// An authenticator in a `file2` file, and the time from which its lifespan runs.
    Tag { tag: [u8; 12], time: Timestamp },
}
