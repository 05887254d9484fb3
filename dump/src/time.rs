use std::fmt;
use std::time::{SystemTime, UNIX_EPOCH};

/// Seconds since 1970, unsigned and so good until 2106. Zero means "never".
///
/// Shown in RFC 3339 form, in UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(pub u32);

impl Timestamp {
    /// The value of a time that is not set.
    pub const NEVER: Self = Self(0);

    /// The system clock's time.
    pub fn now() -> Self {
        Position::now(Serial(0)).seconds
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match jiff::Timestamp::from_second(self.0.into()) {
            Ok(time) if *self != Self::NEVER => time.fmt(f),
            _ => f.pad("never"),
        }
    }
}

/// The number of an update in a log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Serial(pub u32);

impl fmt::Display for Serial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A place in an update log. The time tells apart histories that share a serial.
///
/// The default, all zeros, is in no history.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Position {
    /// The update's number.
    pub serial: Serial,
    /// When the update was made.
    pub seconds: Timestamp,
    /// The microseconds within that second.
    pub microseconds: u32,
}

impl Position {
    /// The position of an update made at this moment.
    pub fn now(serial: Serial) -> Self {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let seconds = Timestamp(u32::try_from(now.as_secs()).unwrap_or(u32::MAX));
        Self { serial, seconds, microseconds: now.subsec_micros() }
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "serial {} ({})", self.serial, self.seconds)
    }
}
