use std::io;
use std::sync::Arc;

use kreplica_dump::Invalid;

use crate::{Cause, sys};

/// The result of a call into the Kerberos libraries.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed.
///
/// Each message includes that of the error behind it. So no variant names a `source`, which a
/// report would print a second time.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// A library is not installed.
    #[error(
        "this needs MIT Kerberos's libraries ({}); install libkrb5-3 and libgssapi-krb5-2 on \
         Debian, or krb5-libs on Red Hat",
        loader_message(.0)
    )]
    Missing(Arc<libloading::Error>),
    /// The library refused.
    #[error("{message}")]
    Library {
        /// Its error code.
        code: i32,
        /// Its own words.
        message: String,
    },
    /// A setting or an argument cannot be used.
    #[error("{0}")]
    Unusable(String),
    /// The library cannot read its configuration.
    #[error("cannot read krb5.conf and kdc.conf: {0}")]
    Configuration(Box<Error>),
    /// The library gave a name that no database can hold.
    #[error("{0}")]
    Name(Invalid),
    /// The stash file cannot be read.
    #[error("{0}")]
    Stash(Arc<io::Error>),
    /// A keytab that must have a key cannot be read.
    #[error("{cause}; {advice}")]
    UnreadableKeytab {
        /// Why it cannot be read.
        cause: Box<Error>,
        /// How to put the key there.
        advice: String,
    },
    /// The caller could not exchange a message with a KDC.
    #[error("{0}")]
    KdcUnreachable(Arc<io::Error>),
    /// Another error, with what was being done or what to do about it.
    #[error("{message}")]
    Explained {
        /// The whole message, which includes that of `cause`.
        message: String,
        /// The error that is explained.
        cause: Box<Error>,
    },
}

impl Error {
    /// What kind of failure it is.
    pub fn cause(&self) -> Cause {
        self.code().map_or(Cause::Other, Cause::of)
    }

    /// Adds to the message. A missing library needs no more explanation than it has.
    pub(crate) fn explained(self, explain: impl FnOnce(String) -> String) -> Self {
        match self {
            Self::Missing(_) => self,
            _ => Self::Explained { message: explain(self.to_string()), cause: Box::new(self) },
        }
    }

    /// The library's error code, if it gave one.
    pub fn code(&self) -> Option<i32> {
        match self {
            Self::Library { code, .. } => Some(*code),
            Self::KdcUnreachable(_) => Some(sys::KDC_UNREACHABLE),
            Self::Explained { cause, .. } => cause.code(),
            Self::Missing(_)
            | Self::Unusable(_)
            | Self::Configuration(_)
            | Self::Name(_)
            | Self::Stash(_)
            | Self::UnreadableKeytab { .. } => None,
        }
    }
}

/// The dynamic loader's own words name the file, which those of `libloading` do not.
fn loader_message(error: &libloading::Error) -> String {
    std::error::Error::source(error).map_or_else(|| error.to_string(), ToString::to_string)
}
