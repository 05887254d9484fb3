use std::fmt;
use std::sync::Arc;

use kreplica_dump::{Position, Serial, Timestamp};

use super::{Kind, Name, Origin, Replicated, proto};
use crate::Malformed;

/// One entry of the log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Update {
    /// Its place in the log.
    pub position: Position,
    /// What it does.
    pub change: Change,
    /// Whether it is the last of its transaction.
    pub ends_commit: bool,
    /// Whether the record lost a tagged value or its extra data, which MIT's iprop cannot say.
    pub removes_value: bool,
    /// Its position in a stock primary's log, if that is where it came from.
    pub mit_position: Option<Position>,
    /// How it came about, if that is known.
    pub origin: Option<Arc<Origin>>,
}

/// What an update does. Its effect does not depend on what was there before.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// Adds or replaces a record.
    Put(Replicated),
    /// Removes one.
    Delete(Name),
}

impl Change {
    /// The record that is changed.
    pub fn name(&self) -> &Name {
        match self {
            Self::Put(record) => record.name(),
            Self::Delete(name) => name,
        }
    }
}

impl From<&Update> for proto::Update {
    fn from(update: &Update) -> Self {
        let name = update.change.name();
        Self {
            position: Some(update.position.into()),
            kind: proto::Kind::from(name.kind()).into(),
            name: name.as_bytes().to_vec(),
            record: match &update.change {
                Change::Put(record) => Some(record.body().to_vec()),
                Change::Delete(_) => None,
            },
            ends_commit: update.ends_commit,
            removes_value: update.removes_value,
            mit_position: update.mit_position.map(Into::into),
            origin: update.origin.as_deref().map(Into::into),
        }
    }
}

impl TryFrom<proto::Update> for Update {
    type Error = Malformed;

    fn try_from(message: proto::Update) -> Result<Self, Malformed> {
        let position =
            message.position.ok_or_else(|| Malformed::new("an update has no position"))?;
        let name = Name::parse(message.kind().try_into()?, &message.name)?;
        let change = match &message.record {
            Some(body) => Change::Put(Replicated::decode(name, body)?),
            None => Change::Delete(name),
        };
        Ok(Self {
            position: position.into(),
            change,
            ends_commit: message.ends_commit,
            removes_value: message.removes_value,
            mit_position: message.mit_position.map(Into::into),
            origin: message.origin.map(|origin| Arc::new(origin.into())),
        })
    }
}

impl fmt::Debug for proto::Update {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Update").field("position", &self.position).finish_non_exhaustive()
    }
}

impl From<Kind> for proto::Kind {
    fn from(kind: Kind) -> Self {
        match kind {
            Kind::Principal => Self::Principal,
            Kind::Policy => Self::Policy,
        }
    }
}

impl TryFrom<proto::Kind> for Kind {
    type Error = Malformed;

    fn try_from(kind: proto::Kind) -> Result<Self, Malformed> {
        match kind {
            proto::Kind::Principal => Ok(Self::Principal),
            proto::Kind::Policy => Ok(Self::Policy),
            proto::Kind::Unspecified => Err(Malformed::new("a record is of an unknown kind")),
        }
    }
}

impl From<Position> for proto::Position {
    fn from(Position { serial, seconds, microseconds }: Position) -> Self {
        Self { serial: serial.0, seconds: seconds.0, microseconds }
    }
}

impl From<proto::Position> for Position {
    fn from(proto::Position { serial, seconds, microseconds }: proto::Position) -> Self {
        Self { serial: Serial(serial), seconds: Timestamp(seconds), microseconds }
    }
}
