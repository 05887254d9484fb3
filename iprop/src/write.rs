//! The messages of `proto/write.proto`, by which a member of a cluster gets a write confirmed.

use std::fmt;

pub use self::generated::*;
use crate::{Change, Malformed, Name, Replicated};

#[allow(missing_docs)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/kreplica.write.v1.rs"));
}

/// The most that a member sends to the primary as one write.
pub const MAX_PROPOSAL_BYTES: usize = 16 << 20;
/// The most that a message with a proposal in it can take.
pub const MAX_MESSAGE_BYTES: usize = MAX_PROPOSAL_BYTES + (1 << 20);
/// The name of the daemon's socket for writes, in its folder.
pub const SOCKET: &str = "writes";

impl ProposedChange {
    /// `base` is the digest of the record that the change replaces.
    pub fn new(change: &Change, base: Option<Vec<u8>>) -> Self {
        let name = change.name();
        let record = match change {
            Change::Put(record) => Some(record.body().to_vec()),
            Change::Delete(_) => None,
        };
        let kind = crate::proto::Kind::from(name.kind()).into();
        Self { kind, name: name.as_bytes().to_vec(), record, base }
    }

    /// The change, once it has been checked.
    pub fn change(&self) -> Result<Change, Malformed> {
        let name = Name::parse(self.kind().try_into()?, &self.name)?;
        Ok(match &self.record {
            Some(body) => Change::Put(Replicated::decode(name, body)?),
            None => Change::Delete(name),
        })
    }
}

impl Verdict {
    /// A write that is done, or that may begin.
    pub fn done() -> Self {
        Self::of(Outcome::Done, "")
    }

    /// Any outcome, with its cause in words.
    pub fn of(outcome: Outcome, cause: impl ToString) -> Self {
        Self { outcome: outcome.into(), cause: cause.to_string(), position: None }
    }
}

impl fmt::Debug for ProposedChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ProposedChange").finish_non_exhaustive()
    }
}
