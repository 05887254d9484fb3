//! Why a call of the host fails, and the error code that the host is given for it.

use std::io;
use std::path::PathBuf;

use kreplica_store::Error as StoreError;

use crate::abi::*;

pub type Result<T, E = Failure> = std::result::Result<T, E>;

/// A C caller takes only a code and a message, so each message includes that of its cause.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// A code for which the host has its own message.
    #[error("error {0}")]
    Code(Code),
    /// The module itself refuses the call.
    #[error("{message}")]
    Refused { code: Code, message: String },
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Kerberos(#[from] kreplica_krb5::Error),
    #[error(transparent)]
    Invalid(#[from] kreplica_dump::Invalid),
    #[error("cannot stage the load: {0}")]
    Staging(io::Error),
    #[error("{path}: {cause}")]
    DatabaseName { path: PathBuf, cause: io::Error },
    /// A KDC cannot answer, and its client should try another KDC.
    #[error(transparent)]
    Unavailable(Box<Failure>),
}

impl Failure {
    pub const NO_ENTRY: Self = Self::Code(KRB5_KDB_NOENTRY);

    pub fn new(code: Code, message: impl ToString) -> Self {
        Self::Refused { code, message: message.to_string() }
    }

    pub fn invalid(message: impl ToString) -> Self {
        Self::new(libc::EINVAL, message)
    }

    pub fn code(&self) -> Code {
        match self {
            Self::Code(code) | Self::Refused { code, .. } => *code,
            Self::Store(StoreError::NotFound(_)) | Self::DatabaseName { .. } => libc::ENOENT,
            Self::Store(StoreError::Replica(_)) => KRB5_KDB_UNAUTH,
            // kadmind sends its client only the code, so these three must tell the outcomes apart.
            Self::Store(
                StoreError::Refused(_) | StoreError::DaemonDown | StoreError::OnlyOnPrimary(_),
            ) => KRB5_KDB_DB_INUSE,
            Self::Store(StoreError::Conflict(_)) => KRB5_KDB_DB_CHANGED,
            Self::Store(StoreError::Uncertain(_)) => libc::ETIMEDOUT,
            Self::Store(StoreError::Damaged(_)) => KRB5_KDB_DB_CORRUPT,
            Self::Store(StoreError::NameTooLong { .. } | StoreError::Unfit(_)) => libc::EINVAL,
            Self::Store(_) => KRB5_KDB_ACCESS_ERROR,
            Self::Kerberos(error) => error.code().unwrap_or(libc::EINVAL),
            Self::Invalid(_) => libc::EINVAL,
            Self::Staging(error) => error.raw_os_error().unwrap_or(libc::EINVAL),
            // Only this code makes a KDC tell its client to try another one.
            Self::Unavailable(_) => KRB5KDC_ERR_SVC_UNAVAILABLE,
        }
    }

    /// Logs the failure of a call whose error message the host does not show.
    pub fn log(&self, what: &str) {
        tracing::warn!("{what}: {self}");
    }

    /// Logs the failure, and makes the KDC send its client to another KDC. A bare code, such as "no
    /// such entry", is an answer, and stays as it is.
    pub fn into_unavailable(self, what: &str) -> Self {
        if matches!(self, Self::Code(_)) {
            return self;
        }
        self.log(what);
        Self::Unavailable(Box::new(self))
    }
}
