//! Reading the update log, to bring a replica up to date.

use kreplica_dump::{Position, Serial};
use kreplica_iprop::{History, ResyncReason, Update, proto};

use crate::log::{self, missing_entry};
use crate::{Error, Result, Snapshot};

/// What the log has for a replica at some position.
#[derive(Debug)]
pub enum Backlog {
    /// The next updates, or none if it is up to date.
    Updates(Vec<Update>),
    /// Only a full resync can bring it up to date.
    Resync(ResyncReason),
}

impl Snapshot {
    /// The updates after `position`, stopping once they come to `max_bytes`.
    pub fn updates_after(&self, position: Position, max_bytes: usize) -> Result<Backlog> {
        let history = self.state().history;
        let logged = self.entry(position.serial)?.and_then(|(entry, _)| entry.position);
        if let Err(reason) = history.check(position, logged.map(Position::from)) {
            return Ok(Backlog::Resync(reason));
        }
        log::read_after(self.image(), position.serial, history.head.serial, max_bytes)
            .map(Backlog::Updates)
    }

    /// The position after the last whole commit that is not past `bound`, if the log reaches back
    /// to that.
    pub fn last_commit_within(&self, bound: Serial) -> Result<Option<Position>> {
        let History { floor, head } = self.state().history;
        if head.serial <= bound {
            return Ok(Some(head));
        }
        for before in (floor.serial.0..bound.0).rev() {
            let update = self.update(Serial(before + 1))?.ok_or_else(missing_entry)?;
            if update.ends_commit {
                return Ok(Some(update.position));
            }
        }
        Ok(Some(floor).filter(|floor| floor.serial <= bound))
    }

    /// The entry with a serial, if the log still has it.
    pub fn update(&self, serial: Serial) -> Result<Option<Update>> {
        let entry = self.entry(serial)?;
        entry.map(|(entry, _)| entry.try_into().map_err(Error::damaged)).transpose()
    }

    fn entry(&self, serial: Serial) -> Result<Option<(proto::Update, u64)>> {
        log::read(self.image(), serial)
    }
}
