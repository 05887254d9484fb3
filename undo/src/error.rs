//! Why an undo is refused.

use kreplica_dump::PrincipalName;
use kreplica_iprop::Name;
use kreplica_store::Date;

/// The result of planning or making an undo.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an undo is refused. After any of these, the store is unchanged.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error(
        "{0} exists; to put it back as it was earlier, see `kreplica history` and use `kreplica revert`"
    )]
    Exists(Name),
    #[error(
        "this host's history, which goes back to {oldest}, has no deletion of {name}; check the \
         name, or try a backup"
    )]
    NeverDeleted { name: Name, oldest: Date },
    #[error("there is no {name}, and there was none at {moment}")]
    NoSuchRecord { name: Name, moment: Date },
    #[error(
        "the keys that {name} had then are encrypted under master key version {version}, which has \
         since been purged, so no KDC could use them; choose a later moment, or give it new keys \
         with kadmin"
    )]
    MasterKeyPurged { name: Name, version: u16 },
    #[error(
        "the keys that {name} had then are encrypted under a master key that {master} no longer \
         holds; if a wrong load replaced it, undo all of that load with `kreplica revert --all`"
    )]
    MasterKeyReplaced { name: Name, master: PrincipalName },
    #[error("{0} did not exist then, and no KDC can do without it; choose a later moment")]
    WouldRemoveRealmKey(Name),
    #[error("{0} was changed while the undo was being prepared; run the command again")]
    ChangedMeanwhile(Name),
    #[error(transparent)]
    Store(#[from] kreplica_store::Error),
}
