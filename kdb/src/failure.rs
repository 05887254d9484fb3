use kreplica_store::Error as StoreError;

use crate::abi::*;

pub type Result<T, E = Failure> = std::result::Result<T, E>;

/// An error as a C caller takes it: a code, and words unless the code's own will do.
#[derive(Debug)]
pub struct Failure {
    pub code: Code,
    pub message: Option<String>,
}

impl Failure {
    pub const NO_ENTRY: Self = Self { code: KRB5_KDB_NOENTRY, message: None };

    pub fn new(code: Code, message: impl ToString) -> Self {
        Self { code, message: Some(message.to_string()) }
    }

    /// For a call whose words the host would drop.
    pub fn log(&self, what: &str) {
        tracing::warn!(
            "{what}: {}",
            self.message.clone().unwrap_or_else(|| format!("error {}", self.code))
        );
    }

    /// Only this code makes a KDC tell its client to try another one.
    pub fn into_unavailable(self, what: &str) -> Self {
        if self.message.is_none() {
            return self;
        }
        self.log(what);
        Self { code: KRB5KDC_ERR_SVC_UNAVAILABLE, ..self }
    }

    pub fn invalid(message: impl ToString) -> Self {
        Self::new(libc::EINVAL, message)
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        let code = match error {
            StoreError::NotFound(_) => libc::ENOENT,
            StoreError::Replica(_) => KRB5_KDB_UNAUTH,
            StoreError::Damaged(_) => KRB5_KDB_DB_CORRUPT,
            StoreError::NameTooLong { .. } | StoreError::Unfit(_) => libc::EINVAL,
            _ => KRB5_KDB_ACCESS_ERROR,
        };
        Self::new(code, error)
    }
}

impl From<kreplica_krb5::Error> for Failure {
    fn from(error: kreplica_krb5::Error) -> Self {
        Self::new(error.code().unwrap_or(libc::EINVAL), error)
    }
}

impl From<kreplica_dump::Invalid> for Failure {
    fn from(error: kreplica_dump::Invalid) -> Self {
        Self::invalid(error)
    }
}
