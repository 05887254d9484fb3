//! The error of every decoder in this crate.

use kreplica_dump::Invalid;

/// Bytes from a file or a peer are not what they should be. The message never quotes them,
/// because they may hold a key.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub(crate) String);

impl Malformed {
    #[cold]
    pub(crate) fn new(cause: &str) -> Self {
        Self(cause.into())
    }
}

impl From<Invalid> for Malformed {
    fn from(invalid: Invalid) -> Self {
        Self(invalid.to_string())
    }
}
