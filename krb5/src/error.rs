use crate::Cause;

/// The result of a call into the Kerberos libraries.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// A library is not installed.
    #[error(
        "this needs MIT Kerberos's libraries ({0}); install libkrb5-3 and libgssapi-krb5-2 on \
         Debian, or krb5-libs on Red Hat"
    )]
    Missing(String),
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
}

impl Error {
    /// What kind of failure it is.
    pub fn cause(&self) -> Cause {
        self.code().map_or(Cause::Other, Cause::of)
    }

    /// The same failure in other words.
    pub(crate) fn reworded(self, reword: impl FnOnce(String) -> String) -> Self {
        match self {
            Self::Library { code, message } => Self::Library { code, message: reword(message) },
            Self::Unusable(message) => Self::Unusable(reword(message)),
            Self::Missing(_) => self,
        }
    }

    /// The library's error code, if it gave one.
    pub fn code(&self) -> Option<i32> {
        match self {
            Self::Library { code, .. } => Some(*code),
            Self::Missing(_) | Self::Unusable(_) => None,
        }
    }
}
