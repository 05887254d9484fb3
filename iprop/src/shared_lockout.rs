//! The encoding of shared lockout. It is no part of the update log or of any dump.

use kreplica_dump::PrincipalName;
use kreplica_lockout::{Event, EventKind, Events, Mode, Origin, Sharing, Stamp};

use crate::Malformed;

const MAX_ORIGIN_BYTES: usize = 1024;
const MAX_EVENTS: usize = 512;

/// The protobuf messages of `proto/lockout.proto`.
#[allow(missing_docs)]
pub mod proto {
    include!(concat!(env!("OUT_DIR"), "/kreplica.lockout.v1.rs"));
}

impl proto::Account {
    /// Encodes some of an account's events.
    pub fn new<'a>(name: &PrincipalName, events: impl Iterator<Item = &'a Event>) -> Self {
        let encode = |event: &Event| {
            let kind = match event.kind {
                EventKind::Tally => proto::Kind::Tally,
                EventKind::Reset => proto::Kind::Reset,
                EventKind::Lock => proto::Kind::Lock,
                EventKind::Unlock => proto::Kind::Unlock,
            };
            proto::Event {
                kind: kind.into(),
                stamp: event.stamp.0,
                origin: event.origin.0.clone(),
                count: event.count,
            }
        };
        Self { name: name.as_bytes().to_vec(), events: events.map(encode).collect() }
    }

    /// Decodes the name and the events. An event of a kind that a later release added is passed
    /// over.
    pub fn into_parts(self) -> Result<(PrincipalName, Events), Malformed> {
        if self.events.len() > MAX_EVENTS
            || self.events.iter().any(|event| !is_origin(&event.origin))
        {
            return Err(Malformed::new("an account has too many events, or one from no host"));
        }
        let decode = |event: proto::Event| {
            let kind = match event.kind() {
                proto::Kind::Tally => EventKind::Tally,
                proto::Kind::Reset => EventKind::Reset,
                proto::Kind::Lock => EventKind::Lock,
                proto::Kind::Unlock => EventKind::Unlock,
                proto::Kind::Unspecified => return None,
            };
            Some(Event {
                kind,
                stamp: Stamp(event.stamp),
                origin: Origin(event.origin),
                count: event.count,
            })
        };
        Ok((
            PrincipalName::parse(&self.name)?,
            self.events.into_iter().filter_map(decode).collect(),
        ))
    }
}

fn is_origin(text: &str) -> bool {
    text.len() <= MAX_ORIGIN_BYTES && text.bytes().all(|byte| byte.is_ascii_graphic())
}

impl From<&Sharing> for proto::Sharing {
    fn from(sharing: &Sharing) -> Self {
        let mode = match sharing.mode {
            Mode::None => proto::Mode::None,
            Mode::Locks => proto::Mode::Locks,
            Mode::Failures => proto::Mode::Failures,
        };
        Self {
            mode: mode.into(),
            since: sharing.since.0,
            origin: sharing.origin.0.clone(),
            clock_offset: sharing.clock_offset,
        }
    }
}

impl TryFrom<proto::Sharing> for Sharing {
    type Error = Malformed;

    fn try_from(message: proto::Sharing) -> Result<Self, Malformed> {
        let mode = match proto::Mode::try_from(message.mode) {
            Ok(proto::Mode::None) => Mode::None,
            Ok(proto::Mode::Locks) => Mode::Locks,
            Ok(proto::Mode::Failures) => Mode::Failures,
            Err(_) => return Err(Malformed::new("the lockout mode is newer than this kreplica")),
        };
        if !is_origin(&message.origin) {
            return Err(Malformed::new("the host's place in the realm is too long, or not text"));
        }
        Ok(Self {
            mode,
            since: Stamp(message.since),
            origin: Origin(message.origin),
            clock_offset: message.clock_offset,
        })
    }
}
