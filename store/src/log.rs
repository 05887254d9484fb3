//! The update log: entries keyed by serial, with no gaps from the floor to the head.

use kreplica_dump::{Position, Serial};
use kreplica_iprop::{Change, History, ResyncReason, Update, proto};
use prost::Message;

use crate::lmdb::{Place, Writer};
use crate::row::{seal, without_seal};
use crate::tables::LOG;
use crate::{Error, Result, Snapshot, State};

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
        let (mut updates, mut bytes, mut serial) = (Vec::new(), 0, position.serial);
        while serial < history.head.serial && bytes < max_bytes {
            serial.0 += 1;
            let (entry, size) = self.entry(serial)?.ok_or_else(gap)?;
            bytes += size as usize;
            updates.push(entry.try_into().map_err(Error::damaged)?);
        }
        Ok(Backlog::Updates(updates))
    }

    /// The entry with a serial, if the log still has it.
    pub fn update(&self, serial: Serial) -> Result<Option<Update>> {
        let entry = self.entry(serial)?;
        entry.map(|(entry, _)| entry.try_into().map_err(Error::damaged)).transpose()
    }

    fn entry(&self, serial: Serial) -> Result<Option<(proto::Update, u64)>> {
        self.image().get(&LOG, &serial.0.to_be_bytes(), decode)
    }
}

/// Adds one transaction's entries.
pub(crate) struct LogWriter {
    /// The time of every entry of this transaction.
    time: Position,
    /// Held back until it is known whether it ends the transaction.
    pending: Option<Update>,
    written: u64,
    /// The stock primary's update that is being applied.
    pub mit_position: Option<Position>,
    /// Set when the log cannot hold this transaction, and so starts again after it.
    restart: Option<Position>,
}

impl LogWriter {
    pub fn new() -> Self {
        Self {
            time: Position::now(Serial(0)),
            pending: None,
            written: 0,
            mit_position: None,
            restart: None,
        }
    }

    /// Logs nothing more. At the commit, the log is empty and stands at `position`.
    pub fn restart_at(&mut self, position: Position) {
        (self.restart, self.pending) = (Some(position), None);
    }

    /// As [`Self::restart_at`], at this store's next serial, unless a position is chosen already.
    pub fn restart(&mut self, state: &State) {
        let serial = Serial(state.history.head.serial.0.checked_add(1).unwrap_or(1));
        self.restart_at(self.restart.unwrap_or(Position { serial, ..self.time }));
    }

    /// Gives a change that was made here the next serial.
    pub fn record(
        &mut self,
        writer: &mut Writer,
        state: &mut State,
        removes_value: bool,
        change: impl FnOnce() -> Change,
    ) -> Result<()> {
        if self.restart.is_some() {
            return Ok(());
        }
        if let Some(update) = self.pending.take() {
            self.append(writer, state, &update)?;
        }
        match state.history.head.serial.0.checked_add(1) {
            Some(serial) if self.written <= state.log_limit && state.has_data() => {
                let position = Position { serial: Serial(serial), ..self.time };
                self.pending = Some(Update {
                    position,
                    change: change(),
                    ends_commit: false,
                    removes_value,
                    mit_position: self.mit_position,
                });
            }
            _ => self.restart(state),
        }
        Ok(())
    }

    /// Adds an entry that has its position already.
    pub fn append(
        &mut self,
        writer: &mut Writer,
        state: &mut State,
        update: &Update,
    ) -> Result<()> {
        let (got, head) = (update.position.serial.0, state.history.head.serial.0);
        if head.checked_add(1) != Some(got) {
            return Err(Error::OutOfSequence { got, head });
        }
        let (key, mut value) = (got.to_be_bytes(), proto::Update::from(update).encode_to_vec());
        seal(&key, &mut value);
        writer.put(&LOG, &key, &value, Place::Last)?;
        self.written += value.len() as u64;
        state.log_bytes += value.len() as u64;
        state.history.head = update.position;
        Ok(())
    }

    /// Ends the transaction's entries, and drops the oldest ones if the log is past its limit.
    pub fn finish(mut self, writer: &mut Writer, state: &mut State) -> Result<()> {
        if let Some(position) = self.restart {
            (state.history, state.log_bytes) = (History { floor: position, head: position }, 0);
            return writer.clear(&LOG);
        }
        if let Some(update) = self.pending.take() {
            self.append(writer, state, &Update { ends_commit: true, ..update })?;
        }
        while state.log_bytes > state.log_limit && state.history.floor != state.history.head {
            let oldest = state.history.floor.serial.0.wrapping_add(1).to_be_bytes();
            let (entry, size) = decode(writer.get(&LOG, &oldest)?.ok_or_else(gap)?)?;
            writer.delete(&LOG, &oldest)?;
            state.log_bytes = state.log_bytes.saturating_sub(size);
            state.history.floor = entry.position.ok_or_else(gap)?.into();
        }
        Ok(())
    }
}

/// An entry and its size.
fn decode(sealed: &[u8]) -> Result<(proto::Update, u64)> {
    let entry = proto::Update::decode(without_seal(sealed)).map_err(Error::damaged)?;
    Ok((entry, sealed.len() as u64))
}

fn gap() -> Error {
    Error::damaged("its log lacks an entry")
}
