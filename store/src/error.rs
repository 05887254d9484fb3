use std::io;
use std::path::{Path, PathBuf};

use heed::MdbError;
use kreplica_iprop::Malformed;

/// The result of a store operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a store operation failed. After any of these, what was committed is unchanged.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error("there is no kreplica store at {0}; make one with `kreplica load -d {0} FILE`")]
    NotFound(PathBuf),
    #[error("{path}: {cause}")]
    File { path: PathBuf, cause: io::Error },
    #[error("{0} has format version {1}, which is newer than this kreplica; upgrade kreplica")]
    NewerFormat(PathBuf, u32),
    #[error(
        "the store is damaged: {0}; stop the daemon, move the .kreplica files aside, then load a \
         dump or let a replica resync"
    )]
    Damaged(String),
    #[error("{0} was removed or replaced while it was open; restart this program")]
    Replaced(PathBuf),
    #[error("the store failed: {0}")]
    Lmdb(String),
    #[error("this store is a read-only replica; make the change on the primary, {0}")]
    Replica(String),
    #[error("this store is a primary, so it follows no upstream; run `kreplica demote` first")]
    Primary,
    #[error("this store is a replica of {0}; give it an upstream, or run `kreplica promote`")]
    NotPrimary(String),
    #[error("this host takes the mode from its upstream, {0}; set it on the topmost kreplica host")]
    NotTopmost(String),
    #[error("this store is no longer a replica")]
    NotReplica,
    #[error("update {got} does not follow this store's serial {head}")]
    OutOfSequence { got: u32, head: u32 },
    #[error("the name {start}... is {length} bytes long; the limit is 1,900")]
    NameTooLong { start: String, length: usize },
    #[error("loading {file} would remove {what}; was it cut short, or is it another realm's?")]
    WouldRemove { file: String, what: String },
    #[error("{0}")]
    Unfit(Malformed),
    #[error(transparent)]
    Dump(#[from] kreplica_dump::Error),
    #[error(transparent)]
    Output(io::Error),
}

impl Error {
    pub(crate) fn file(path: &Path) -> impl Fn(io::Error) -> Self {
        move |cause| Self::File { path: path.into(), cause }
    }

    pub(crate) fn damaged(cause: impl ToString) -> Self {
        Self::Damaged(cause.to_string())
    }
}

impl From<heed::Error> for Error {
    fn from(error: heed::Error) -> Self {
        use MdbError::*;
        match error {
            heed::Error::Mdb(
                Corrupted | PageNotFound | Invalid | VersionMismatch | Incompatible,
            ) => Self::damaged(error),
            heed::Error::Mdb(MapFull | MapResized) => Self::Lmdb(
                "it does not fit in this process's address space; raise `ulimit -v`".into(),
            ),
            // LMDB reports a short write as an I/O error.
            heed::Error::Io(cause)
                if cause.raw_os_error() == Some(rustix::io::Errno::IO.raw_os_error()) =>
            {
                Self::Lmdb(format!("{cause}; is the disk full?"))
            }
            _ => Self::Lmdb(error.to_string()),
        }
    }
}
