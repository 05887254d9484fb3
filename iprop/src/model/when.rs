use std::fmt;

use kreplica_dump::{Position, Serial, Timestamp};

/// A moment that someone asks for. It means the state after the last whole commit at or before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum When {
    /// The commit must end at or before this serial.
    Serial(Serial),
    /// The commit must have been made at or before this time.
    Time(Time),
}

/// A time, in microseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(pub u64);

impl When {
    /// Whether a commit that ends at `position` is at or before this moment.
    pub fn includes(self, position: Position) -> bool {
        match self {
            Self::Serial(serial) => position.serial <= serial,
            Self::Time(time) => Time::of(position) <= time,
        }
    }
}

impl Time {
    /// The microseconds in a second.
    pub const SECOND: u64 = 1_000_000;

    /// The system clock's time.
    pub fn now() -> Self {
        Self::of(Position::now(Serial(0)))
    }

    /// When the update at `position` was made.
    pub fn of(position: Position) -> Self {
        Self(u64::from(position.seconds.0) * Self::SECOND + u64::from(position.microseconds))
    }

    /// The position of an update that was made at this time.
    pub fn with_serial(self, serial: Serial) -> Position {
        Position { serial, seconds: self.seconds(), microseconds: (self.0 % Self::SECOND) as u32 }
    }

    /// The second that it lies in.
    pub fn seconds(self) -> Timestamp {
        Timestamp(u32::try_from(self.0 / Self::SECOND).unwrap_or(u32::MAX))
    }
}

impl fmt::Display for When {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Serial(serial) => write!(f, "serial {serial}"),
            // A timestamp of zero would be shown as "never".
            Self::Time(time) => time.seconds().max(Timestamp(1)).fmt(f),
        }
    }
}
