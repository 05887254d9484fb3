//! The update log: entries keyed by serial, with no gaps from the floor to the head.

use kreplica_dump::{Position, Serial};
use kreplica_iprop::{Change, History, Update, proto};
use prost::Message;

use crate::lmdb::{Place, Writer};
use crate::row::{seal, without_seal};
use crate::tables::LOG;
use crate::{Error, Result, State};

/// Adds one transaction's entries.
pub(crate) struct LogWriter {
    /// The time of every entry of this transaction.
    time: Position,
    /// The latest entry. It is held back until it is known whether it is the transaction's last.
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
        self.restart = Some(position);
        self.pending = None;
    }

    /// As [`Self::restart_at`], at this store's next serial, unless a position is chosen already.
    pub fn restart(&mut self, state: &State) {
        let serial = Serial(state.history.head.serial.0.checked_add(1).unwrap_or(1));
        self.restart_at(self.restart.unwrap_or(Position { serial, ..self.time }));
    }

    /// Logs a change that was made on this host, under the next serial.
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
        let got = update.position.serial.0;
        let head = state.history.head.serial.0;
        if head.checked_add(1) != Some(got) {
            return Err(Error::OutOfSequence { got, head });
        }
        let key = got.to_be_bytes();
        let mut value = proto::Update::from(update).encode_to_vec();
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
            state.history = History { floor: position, head: position };
            state.log_bytes = 0;
            return writer.clear(&LOG);
        }
        if let Some(update) = self.pending.take() {
            self.append(writer, state, &Update { ends_commit: true, ..update })?;
        }
        while state.log_bytes > state.log_limit && state.history.floor != state.history.head {
            let oldest = state.history.floor.serial.0.wrapping_add(1).to_be_bytes();
            let (entry, size) = decode(writer.get(&LOG, &oldest)?.ok_or_else(missing_entry)?)?;
            writer.delete(&LOG, &oldest)?;
            state.log_bytes = state.log_bytes.saturating_sub(size);
            state.history.floor = entry.position.ok_or_else(missing_entry)?.into();
        }
        Ok(())
    }
}

/// An entry and its size.
pub(crate) fn decode(sealed: &[u8]) -> Result<(proto::Update, u64)> {
    let entry = proto::Update::decode(without_seal(sealed)).map_err(Error::damaged)?;
    Ok((entry, sealed.len() as u64))
}

pub(crate) fn missing_entry() -> Error {
    Error::damaged("its log lacks an entry")
}
