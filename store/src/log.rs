//! The update log: entries keyed by serial, with no gaps from the floor to the head.

use std::ops::ControlFlow;
use std::sync::Arc;

use kreplica_dump::{Position, Serial};
use kreplica_iprop::{Act, Change, History, Origin, Time, Update, proto};

use crate::lmdb::{Image, Place, Writer};
use crate::row::{message, sealed};
use crate::tables::LOG;
use crate::{Error, Result, State};

/// Adds one transaction's entries.
pub(crate) struct LogWriter {
    /// The time of every entry of this transaction.
    time: Position,
    /// The latest entry. It is held back until it is known whether it is the transaction's last.
    pending: Option<Update>,
    written: u64,
    undo_bytes: u64,
    /// How this transaction's own changes come about. `None` if they are an upstream's.
    pub origin: Option<Arc<Origin>>,
    /// The stock primary's update that is being applied.
    pub mit_position: Option<Position>,
    /// Set when the log cannot hold this transaction, and so starts again after it.
    restart: Option<Position>,
}

impl LogWriter {
    pub fn new(origin: Option<Origin>) -> Self {
        Self {
            time: Position::now(Serial(0)),
            pending: None,
            written: 0,
            undo_bytes: 0,
            origin: origin.map(Arc::new),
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
        let fits = self.written <= state.log_limit || is_kept_whole(self.origin.as_ref(), state);
        match state.history.head.serial.0.checked_add(1) {
            Some(serial) if fits && state.has_data() => {
                let position = Position { serial: Serial(serial), ..self.time };
                self.pending = Some(Update {
                    position,
                    change: change(),
                    ends_commit: false,
                    removes_value,
                    mit_position: self.mit_position,
                    origin: self.origin.clone(),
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
        let value = sealed(&key, &proto::Update::from(update));
        writer.put(&LOG, &key, &value, Place::Last)?;
        self.written += value.len() as u64;
        if is_undo(update.origin.as_ref()) {
            self.undo_bytes += value.len() as u64;
        }
        state.log_bytes += value.len() as u64;
        state.history.head = update.position;
        Ok(())
    }

    /// Whether the transaction moves the store's position.
    pub fn has_changes(&self) -> bool {
        self.written > 0 || self.pending.is_some() || self.restart.is_some()
    }

    /// The position of the change that was last logged, or else of the whole transaction.
    pub fn position(&self, state: &State) -> Position {
        let pending = self.pending.as_ref().map(|update| update.position);
        self.restart.or(pending).unwrap_or(state.history.head)
    }

    /// Ends the transaction's entries, and gives the size of those that need room beyond the limit.
    pub fn finish(mut self, writer: &mut Writer, state: &mut State) -> Result<u64> {
        if let Some(position) = self.restart {
            state.history = History { floor: position, head: position };
            state.log_bytes = 0;
            return writer.clear(&LOG).map(|()| 0);
        }
        if let Some(update) = self.pending.take() {
            self.append(writer, state, &Update { ends_commit: true, ..update })?;
        }
        let is_large = state.membership.is_some() && self.written > state.log_limit / 2;
        Ok(if is_large { self.written } else { self.undo_bytes })
    }
}

/// What the log may hold.
#[derive(Clone, Copy)]
pub(crate) struct Bounds {
    /// Room beyond the log's limit.
    pub extra_bytes: u64,
    /// Entries from before this time have expired.
    pub oldest: Time,
    /// The most expired entries that one commit drops.
    pub most_expired: u64,
}

impl Bounds {
    /// Whether the log has an entry that should be dropped.
    pub fn is_passed(self, image: &Image, state: &State) -> Result<bool> {
        if state.history.floor == state.history.head {
            return Ok(false);
        }
        let (entry, _) = read(image, first_serial(state))?.ok_or_else(missing_entry)?;
        Ok(self.is_too_large(state) || self.has_expired(position_of(&entry)?))
    }

    /// Drops the oldest entries while the log is past these bounds.
    pub fn trim(self, writer: &mut Writer, state: &mut State) -> Result<()> {
        let mut dropped = 0;
        while state.history.floor != state.history.head {
            let key = first_serial(state).0.to_be_bytes();
            let (entry, size) = decode(writer.get(&LOG, &key)?.ok_or_else(missing_entry)?)?;
            let position = position_of(&entry)?;
            let is_due = dropped < self.most_expired && self.has_expired(position);
            if !is_due && !self.is_too_large(state) {
                break;
            }
            writer.delete(&LOG, &key)?;
            state.log_bytes = state.log_bytes.saturating_sub(size);
            state.history.floor = position;
            dropped += 1;
        }
        Ok(())
    }

    fn is_too_large(self, state: &State) -> bool {
        state.log_bytes > state.log_limit.saturating_add(self.extra_bytes)
    }

    fn has_expired(self, position: Position) -> bool {
        Time::of(position) < self.oldest
    }
}

fn first_serial(state: &State) -> Serial {
    Serial(state.history.floor.serial.0.wrapping_add(1))
}

fn position_of(entry: &proto::Update) -> Result<Position> {
    entry.position.map(Into::into).ok_or_else(missing_entry)
}

/// An undo must reach the replicas as updates, and a cluster's members confirm only updates quickly.
fn is_kept_whole(origin: Option<&Arc<Origin>>, state: &State) -> bool {
    is_undo(origin) || state.membership.is_some()
}

/// Takes the entries after `position` out of the log.
pub(crate) fn cut_after(position: Position, writer: &mut Writer, state: &mut State) -> Result<()> {
    for serial in (position.serial.0..state.history.head.serial.0).rev() {
        let key = (serial + 1).to_be_bytes();
        let size = writer.get(&LOG, &key)?.ok_or_else(missing_entry)?.len();
        writer.delete(&LOG, &key)?;
        state.log_bytes = state.log_bytes.saturating_sub(size as u64);
    }
    state.history.head = position;
    Ok(())
}

fn is_undo(origin: Option<&Arc<Origin>>) -> bool {
    origin.is_some_and(|origin| origin.act == Act::Undo)
}

/// The entry with a serial and its size, if the log has it.
pub(crate) fn read(image: &Image, serial: Serial) -> Result<Option<(proto::Update, u64)>> {
    image.get(&LOG, &serial.0.to_be_bytes(), decode)
}

/// The entries after the serial `after` and up to `last`, stopping once they come to `max_bytes`.
pub(crate) fn read_after(
    image: &Image,
    after: Serial,
    last: Serial,
    max_bytes: usize,
) -> Result<Vec<Update>> {
    let mut updates = Vec::new();
    let mut serial = after;
    let mut bytes = 0;
    let wants_more = |serial, bytes| serial < last && bytes < max_bytes;
    if wants_more(serial, bytes) {
        image.scan(&LOG, &(after.0 + 1).to_be_bytes(), |key, value| {
            serial.0 += 1;
            if key != serial.0.to_be_bytes() {
                return Err(missing_entry());
            }
            bytes += value.len();
            updates.push(message::<proto::Update>(value)?.try_into().map_err(Error::damaged)?);
            Ok(if wants_more(serial, bytes) {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            })
        })?;
    }
    if wants_more(serial, bytes) { Err(missing_entry()) } else { Ok(updates) }
}

fn decode(sealed: &[u8]) -> Result<(proto::Update, u64)> {
    Ok((message(sealed)?, sealed.len() as u64))
}

pub(crate) fn missing_entry() -> Error {
    Error::damaged("its log lacks an entry")
}
