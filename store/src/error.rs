//! Every way in which a store operation can fail.

use std::io;
use std::path::{Path, PathBuf};

use kreplica_iprop::{Malformed, Name, When};

use crate::date::Date;

/// The result of a store operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a store operation failed. After any of these but `Uncertain`, what was committed is unchanged.
///
/// A variant holds the error behind it, and its message includes that error's. So it names no
/// `source`, which a report would print a second time.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error(
        "there is no kreplica store at {0}; on a replica, start `kreplica serve --follow` or \
         `kreplica kpropd`, which makes it; only on the primary, run `kreplica load -d {0} FILE`"
    )]
    NotFound(PathBuf),
    #[error("this replica has no data until its full resync ends; see `kreplica status`")]
    NoData,
    #[error("the store is damaged, and is being replaced")]
    BeingReplaced,
    #[error(
        "{path}: {cause}; every program that uses a kreplica store, even one that only reads, needs \
         write access to its files and their folder"
    )]
    NoAccess { path: PathBuf, cause: io::Error },
    #[error(
        "a process in another PID namespace has the store open under this one's id, {0}, and LMDB \
         cannot tell the two apart; run the containers in one PID namespace (Docker's \
         --pid=container:NAME, or shareProcessNamespace in a pod)"
    )]
    SameProcessId(u32),
    #[error(
        "{0} is damaged, or in use by another LMDB program; stop every program that has the store \
         open, and the next one makes it afresh"
    )]
    ForeignLockFile(PathBuf),
    #[error("{0} is still in use by another part of this program; try again")]
    AlreadyOpen(PathBuf),
    #[error("{path}: {cause}")]
    File { path: PathBuf, cause: io::Error },
    #[error("{0} has format version {1}, which is newer than this kreplica; upgrade kreplica")]
    NewerFormat(PathBuf, u32),
    #[error(
        "the store is damaged: {0}. A replica's daemon replaces its store by itself. On a primary, \
         run `kreplica load --force --keep-local FILE` with a replica's dump, a backup, or what \
         `kreplica dump --salvage FILE` saves"
    )]
    Damaged(String),
    #[error("{path} is damaged ({cause}), and was set aside as {aside}")]
    SetAside { path: PathBuf, cause: String, aside: PathBuf },
    #[error("{0} was removed or replaced while it was open; try again")]
    Replaced(PathBuf),
    #[error("the store must be opened again: {0}")]
    MustReopen(&'static str),
    #[error("the store failed: {0}")]
    Io(io::Error),
    #[error("the store failed: {0}")]
    Lmdb(heed::Error),
    #[error("the store failed: {0}; is the disk full?")]
    ShortWrite(io::Error),
    #[error("the store failed: {0}; please report this")]
    WrongCall(heed::MdbError),
    #[error("the store failed: {0}")]
    Random(getrandom::Error),
    #[error(
        "the store failed: {0} programs or threads are reading it at once; end those that hang"
    )]
    TooManyReaders(u32),
    #[error("the store failed: the change is too large for one commit; split it")]
    CommitTooLarge,
    #[error("the store failed: it has made 2^32 records; dump it into a new one")]
    OutOfSlots,
    #[error("this store is a read-only replica; make the change on the primary, {0}")]
    Replica(String),
    #[error(
        "this store is a primary, so it follows no upstream; to keep it the primary, run \
         `kreplica serve` with no `follow` in its settings, and not `kreplica kpropd`; only if \
         another host is now the primary, run `kreplica demote` first"
    )]
    Primary,
    #[error(
        "this store is a replica of {0}, so give it an upstream with --follow; only if this host \
         is to take the primary's place, run `kreplica promote`"
    )]
    NotPrimary(String),
    #[error("this host takes the mode from its upstream, {0}; set it on the topmost kreplica host")]
    NotTopmost(String),
    #[error(
        "this store is a member of the cluster {0}; give its daemon that cluster's settings, change \
         the primary with `kreplica cluster switch`, or first run `kreplica cluster leave`"
    )]
    Member(String),
    #[error("this store is not a member of a cluster")]
    NotMember,
    #[error("this member has moved on to a later epoch or another role")]
    EpochEnded,
    #[error(
        "the change was not made: this member's daemon is not running, so the cluster cannot \
         confirm it; start the daemon, or make the change at another member"
    )]
    DaemonDown,
    #[error("the change was not made: {0}; see `kreplica cluster status`")]
    Refused(String),
    #[error("the change was not made: {0} was changed by someone else meanwhile; try again")]
    Conflict(String),
    #[error(
        "the change may or may not have taken effect: {0}; look at the record again once `kreplica \
         cluster status` shows no problem"
    )]
    Uncertain(String),
    #[error(
        "the change was not made: a full load, or one of over 16 MiB, must be run on the primary, {0}"
    )]
    OnlyOnPrimary(String),
    #[error("this store is no longer a replica")]
    NotReplica,
    #[error("update {got} does not follow this store's serial {head}")]
    OutOfSequence { got: u32, head: u32 },
    #[error("the name {start}... is {length} bytes long; the limit is 1,900")]
    NameTooLong { start: String, length: usize },
    #[error("loading {file} would remove {what}; was it cut short, or is it another realm's?")]
    WouldRemove { file: String, what: String },
    #[error(
        "the store's {0} has format version {1}, which is newer than this kreplica; upgrade kreplica"
    )]
    NewerPart(&'static str, u32),
    #[error(
        "{when} is no longer retained; the oldest moment in this host's history is {oldest}. \
         Another host, or a backup, may reach further back"
    )]
    NotRetained { when: When, oldest: Date },
    #[error("this store has not reached {when}; it is at {head}")]
    NotReached { when: When, head: Date },
    #[error(
        "this host's history does not have {name} as it was before {date}, because it was damaged \
         or a program of kreplica 0.1.0 changed it; another host's history, or a backup, may have it"
    )]
    NotRecorded { name: Name, date: Date },
    #[error(
        "a program of kreplica 0.1.0, which keeps no history, keeps changing the store; restart \
         kadmind and the daemon"
    )]
    HistoryOutrun,
    #[error("{0}")]
    Unfit(Malformed),
    #[error("{0}")]
    Dump(kreplica_dump::Error),
    #[error(transparent)]
    Output(io::Error),
}

impl Error {
    pub(crate) fn file(path: &Path) -> impl Fn(io::Error) -> Self {
        move |cause| Self::File { path: path.into(), cause }
    }

    /// As [`Self::file`], for a file that is being opened for writing.
    pub(crate) fn opening(path: &Path) -> impl Fn(io::Error) -> Self {
        move |cause| match cause.kind() {
            io::ErrorKind::PermissionDenied | io::ErrorKind::ReadOnlyFilesystem => {
                Self::NoAccess { path: path.into(), cause }
            }
            _ => Self::File { path: path.into(), cause },
        }
    }

    pub(crate) fn damaged(cause: impl ToString) -> Self {
        Self::Damaged(cause.to_string())
    }
}

/// The dump's error has the text of its source already, so it is not passed on as a source.
impl From<kreplica_dump::Error> for Error {
    fn from(error: kreplica_dump::Error) -> Self {
        Self::Dump(error)
    }
}
