//! What the daemon alone knows: its replicas, its resyncs and pushes, and whom it followed.

mod entries;
mod file;
mod resync;

pub(crate) use entries::{Entries, Inetd, LastUpstream, PromotedReplica, Replica, ThisHost};
pub use entries::{LockoutAction, LockoutEvent, Verification};
pub(crate) use file::Ledger;
pub use resync::Resync;
pub(crate) use resync::ResyncCause;
