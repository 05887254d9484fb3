use std::fmt;
use std::str::FromStr;

use crate::{Invalid, Position};

/// A dump format. They differ in their header and in what they have room for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Format {
    /// Version 4. It has no kadmin data, so no policy links or password history.
    B7,
    /// Version 5. Policies have no lockout fields.
    R13,
    /// Version 6, also called `r18`. Policies have no ticket fields or tagged values.
    V6,
    /// Version 7, which holds everything.
    V7,
    /// As `R13`, with a log position and without the three counters.
    Iprop,
    /// As `V7`, with a log position and without the three counters.
    Ipropx,
    /// One JSON object for each record, with no header. It holds all that `V7` does.
    Jsonl,
}

/// How far a format's policy lines go.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum PolicyFields {
    Password,
    Lockout,
    Ticket,
}

impl Format {
    /// Whether this is a format for replication, whose header has a position.
    pub fn is_iprop(self) -> bool {
        matches!(self, Self::Iprop | Self::Ipropx)
    }

    pub(crate) fn policy_fields(self) -> PolicyFields {
        match self {
            Self::B7 | Self::R13 | Self::Iprop => PolicyFields::Password,
            Self::V6 => PolicyFields::Lockout,
            Self::V7 | Self::Ipropx | Self::Jsonl => PolicyFields::Ticket,
        }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::B7 => "b7",
            Self::R13 => "r13",
            Self::V6 => "v6",
            Self::V7 => "v7",
            Self::Iprop => "iprop",
            Self::Ipropx => "ipropx",
            Self::Jsonl => "jsonl",
        })
    }
}

impl FromStr for Format {
    type Err = Invalid;

    fn from_str(name: &str) -> Result<Self, Invalid> {
        Ok(match name {
            "b7" => Self::B7,
            "r13" => Self::R13,
            "v6" | "r18" => Self::V6,
            "v7" => Self::V7,
            "iprop" => Self::Iprop,
            "ipropx" => Self::Ipropx,
            "jsonl" => Self::Jsonl,
            _ => {
                let known =
                    "the dump formats are b7, r13, v6 (or r18), v7, iprop, ipropx and jsonl";
                return Err(Invalid(known.into()));
            }
        })
    }
}

/// A dump's first line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The format of the lines that follow.
    pub format: Format,
    /// Where in its log the database stood. Only the iprop formats hold it; otherwise zero.
    pub position: Position,
}

impl From<Format> for Header {
    fn from(format: Format) -> Self {
        Self { format, position: Position::default() }
    }
}

impl fmt::Display for Header {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Position { serial, seconds, microseconds } = self.position;
        match self.format {
            Format::B7 => f.write_str("kdb5_util load_dump version 4"),
            Format::R13 => f.write_str("kdb5_util load_dump version 5"),
            Format::V6 => f.write_str("kdb5_util load_dump version 6"),
            Format::V7 => f.write_str("kdb5_util load_dump version 7"),
            Format::Jsonl => Ok(()),
            Format::Iprop => write!(f, "iprop {serial} {} {microseconds}", seconds.0),
            Format::Ipropx => write!(f, "ipropx 1 {serial} {} {microseconds}", seconds.0),
        }
    }
}
