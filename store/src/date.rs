//! When a change was made.

use std::fmt;

use kreplica_dump::Position;
use kreplica_iprop::{Time, When};

/// When a change was made, by serial and by the clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Date {
    /// The store's position after it.
    pub position: Position,
    /// The position's time, unless the change did not move the position forward in time. Then it is
    /// the time on this host.
    pub time: Time,
}

impl Date {
    pub(crate) fn of(position: Position) -> Self {
        Self { position, time: Time::of(position) }
    }

    pub(crate) fn is_within(self, when: When) -> bool {
        when.includes(self.time.with_serial(self.position.serial))
    }
}

impl fmt::Display for Date {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.time.with_serial(self.position.serial).fmt(f)
    }
}
