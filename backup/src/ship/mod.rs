//! Writing a backup while the daemon runs.
//!
//! One thread ships commits. Another takes the daily snapshot, checks that the place still holds
//! what was written, and removes what has expired, so that none of those delays a commit. Neither
//! holds a snapshot of the store, or a lock, while it waits for the place.

mod chain;
mod commits;
mod job;
mod parcel;
mod progress;
mod shipper;
mod upkeep;

pub use job::Settings;
pub use progress::{Progress, Reporter};
pub use shipper::Shipper;
