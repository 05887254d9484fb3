//! The names of hosts' folders, histories and objects.

use std::fmt;
use std::path::Path;

use kreplica_dump::{Position, Serial, Timestamp};
use kreplica_iprop::Time;

const ENDING: &str = ".zst.age";

/// The folder of one history.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct HistoryName {
    /// Counts a host's histories, so that their order does not rest on its clock.
    pub number: u32,
    /// A checksum of what must stay the same for the history to go on.
    pub stamp: u32,
    pub random: u32,
}

/// What an object's name says of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Object {
    pub content: Content,
    /// The position that it brings a store to.
    pub position: Position,
    /// When the store was read for it, by the clock of the host that wrote it.
    pub written: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Content {
    Snapshot,
    /// The whole commits that follow a position.
    Changes {
        after: Position,
    },
    /// Nothing. It shows how far the history reaches, so that the loss of its last commits shows.
    End,
}

/// The folder of this host's store. Its suffix tells apart two stores on one machine, and two
/// machines of one name.
pub(crate) fn host_folder(database_name: &Path) -> String {
    let system = rustix::system::uname();
    let name = system.nodename().to_string_lossy().to_ascii_lowercase();
    let name = name.replace(|c: char| !c.is_ascii_alphanumeric() && c != '.', "-");
    let store = kreplica_store::canonical_name(database_name);
    let mut suffix = crc32fast::Hasher::new();
    suffix.update(&std::fs::read("/etc/machine-id").unwrap_or_default());
    suffix.update(store.as_deref().unwrap_or(database_name).as_os_str().as_encoded_bytes());
    format!("{}-{:08x}", name.trim_start_matches('.'), suffix.finalize())
}

impl HistoryName {
    pub fn parse(text: &str) -> Option<Self> {
        let [number, stamp, random] = text.split('-').collect::<Vec<_>>()[..] else { return None };
        let name = Self {
            number: number.parse().ok()?,
            stamp: u32::from_str_radix(stamp, 16).ok()?,
            random: u32::from_str_radix(random, 16).ok()?,
        };
        (name.to_string() == text).then_some(name)
    }
}

impl fmt::Display for HistoryName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:06}-{:08x}-{:08x}", self.number, self.stamp, self.random)
    }
}

impl Object {
    /// Reads a file's name, which also gives the size that the object was written with.
    pub fn parse(text: &str) -> Option<(Self, u64)> {
        let parts: Vec<_> = text.strip_suffix(ENDING)?.split('_').collect();
        let content = match parts[..] {
            [_, _, _, "snapshot"] => Content::Snapshot,
            [_, _, _, "end"] => Content::End,
            [_, _, _, after, "changes"] => {
                Content::Changes { after: parse_position(after.strip_prefix("after-")?)? }
            }
            _ => return None,
        };
        let written = Time::of(parse_time(Serial(0), parts[1])?);
        let object = Self { content, position: parse_position(parts[0])?, written };
        let is_forward = object.after().is_none_or(|after| after.serial < object.position.serial);
        let bytes = parts[2].parse().ok()?;
        (is_forward && object.file_name(bytes) == text).then_some((object, bytes))
    }

    /// Its name with its size, which lets a listing show that it is cut. The name inside the
    /// encryption has no size, because that is known only afterwards.
    pub fn file_name(self, bytes: u64) -> String {
        let name = self.to_string();
        let mut parts: Vec<_> = name.split('_').collect();
        let size = bytes.to_string();
        parts.insert(2, &size);
        parts.join("_")
    }

    /// The position that its commits follow, if it has commits.
    pub fn after(self) -> Option<Position> {
        match self.content {
            Content::Changes { after } => Some(after),
            Content::Snapshot | Content::End => None,
        }
    }

    /// The positions that its name vouches for.
    pub fn positions(self) -> impl Iterator<Item = Position> {
        self.after().into_iter().chain([self.position])
    }

    /// Text that sorts just before the names of the objects at `serial`.
    pub fn first_name_at(serial: Serial) -> String {
        format!("{:010}", serial.0)
    }
}

impl fmt::Display for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = |at: Position| format!("{}.{:06}", at.seconds.0, at.microseconds);
        let position = |at: Position| format!("{}-{}", Self::first_name_at(at.serial), time(at));
        write!(f, "{}_{}_", position(self.position), time(self.written.with_serial(Serial(0))))?;
        match self.content {
            Content::Snapshot => write!(f, "snapshot{ENDING}"),
            Content::Changes { after } => write!(f, "after-{}_changes{ENDING}", position(after)),
            Content::End => write!(f, "end{ENDING}"),
        }
    }
}

fn parse_position(text: &str) -> Option<Position> {
    let (serial, time) = text.split_once('-')?;
    parse_time(Serial(serial.parse().ok()?), time)
}

fn parse_time(serial: Serial, text: &str) -> Option<Position> {
    let (seconds, microseconds) = text.split_once('.')?;
    let seconds = Timestamp(seconds.parse().ok()?);
    Some(Position { serial, seconds, microseconds: microseconds.parse().ok()? })
}
