use std::fmt;

use super::proto;

/// The longest name of a program or user that is kept, in characters.
const MAX_NAME_CHARACTERS: usize = 64;

/// How a change came about. It travels with the change, so that every host's history can say so.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin {
    /// What kind of work made the change.
    pub act: Act,
    /// The program that wrote the store, such as `kadmind`. It is empty for a daemon's work.
    pub program: String,
    /// The system user who ran that program.
    pub user: String,
}

/// The kinds of work that change a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Act {
    /// A change to a named record.
    Edit,
    /// A load of a dump.
    Load,
    /// `undelete` or `revert`.
    Undo,
    /// A full resync or a push, which stands for all the changes that the replica had missed.
    Resync,
    /// `verify --repair`.
    Repair,
    /// A member of a cluster takes back changes that the new primary lacks.
    Rewind,
}

impl Origin {
    /// The origin of a daemon's own work.
    pub fn of_daemon(act: Act) -> Self {
        Self { act, program: String::new(), user: String::new() }
    }
}

impl fmt::Display for Act {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Edit => "edit",
            Self::Load => "load",
            Self::Undo => "undo",
            Self::Resync => "resync",
            Self::Repair => "repair",
            Self::Rewind => "rewind",
        })
    }
}

impl From<&Origin> for proto::Origin {
    fn from(origin: &Origin) -> Self {
        let act = match origin.act {
            Act::Edit => proto::Act::Edit,
            Act::Load => proto::Act::Load,
            Act::Undo => proto::Act::Undo,
            Act::Resync => proto::Act::Resync,
            Act::Repair => proto::Act::Repair,
            Act::Rewind => proto::Act::Rewind,
        };
        Self { act: act.into(), program: origin.program.clone(), user: origin.user.clone() }
    }
}

impl From<proto::Origin> for Origin {
    /// An act of a later release counts as an edit.
    fn from(message: proto::Origin) -> Self {
        let act = match message.act() {
            proto::Act::Edit => Act::Edit,
            proto::Act::Load => Act::Load,
            proto::Act::Undo => Act::Undo,
            proto::Act::Resync => Act::Resync,
            proto::Act::Repair => Act::Repair,
            proto::Act::Rewind => Act::Rewind,
        };
        Self { act, program: printable(message.program), user: printable(message.user) }
    }
}

/// The names come from a peer, and are shown on a terminal.
fn printable(name: String) -> String {
    if name.len() <= MAX_NAME_CHARACTERS && !name.contains(char::is_control) {
        return name;
    }
    name.chars().filter(|character| !character.is_control()).take(MAX_NAME_CHARACTERS).collect()
}
