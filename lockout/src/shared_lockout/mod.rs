//! Lockout across a realm. Each KDC goes on applying MIT's rules to its own counters; the shared
//! events can only add a lock, or clear its count.

mod event;
mod sharing;
mod view;

pub use event::{Event, EventKind, Events, Mode, Origin, Stamp};
pub use sharing::{MAX_AHEAD, Sharing};
pub use view::{LAPSED, View};
