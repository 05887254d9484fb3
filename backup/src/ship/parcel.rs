//! An object that is sealed and waits to be sent, so that the store need not wait for the place.

use std::io::{self, Seek, SeekFrom, Write};
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, bail, ensure};
use kreplica_dump::{Format, Patterns, Position, Serial};
use kreplica_iprop::{Time, proto};
use kreplica_store::{Backlog, Order, Snapshot};
use tempfile::SpooledTempFile;

use super::chain;
use super::job::Job;
use crate::frames;
use crate::names::{Content, HistoryName, Object};
use crate::seal::{Header, Sealer};

/// A larger parcel waits in a nameless file beside the store.
const IN_MEMORY_BYTES: usize = 4 << 20;
const LOG_READ_BYTES: usize = 1 << 20;

pub(super) struct Parcel {
    pub history: HistoryName,
    pub object: Object,
    sealed: SpooledTempFile,
    /// Whether all of its commits are known to stand.
    is_within_bound: bool,
}

/// Whether a parcel may be sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    WithinBound,
    PastBound,
    /// It was past the bound, and the log no longer shows its last commit, which may have been undone.
    Lost,
}

/// An output that fails once the shipper is abandoned, which ends a long dump.
struct Spool<'a> {
    file: SpooledTempFile,
    is_abandoned: &'a AtomicBool,
}

impl Parcel {
    /// The whole store as a v7 dump. `written` is a time from before `store` was taken, and
    /// `bound` is the one that holds for `store`.
    pub fn snapshot(
        job: &Job,
        history: HistoryName,
        store: &Snapshot,
        bound: Serial,
        written: Time,
    ) -> Result<Self> {
        let position = store.state().history.head;
        let object = Object { content: Content::Snapshot, position, written };
        let parcel = Self::seal(job, history, object, &lockout_mode(store), |body| {
            store.write_dump(body, Format::V7, &Patterns::default(), Order::Ascending)?;
            Ok(())
        })
        .context("cannot prepare a snapshot beside the store")?;
        Ok(Self { is_within_bound: position.serial <= bound, ..parcel })
    }

    /// The log's entries from `after` to `position`, which ends a commit.
    pub fn changes(
        job: &Job,
        history: HistoryName,
        store: &Snapshot,
        after: Position,
        position: Position,
    ) -> Result<Self> {
        let object = Object { content: Content::Changes { after }, position, written: Time::now() };
        Self::seal(job, history, object, &lockout_mode(store), |body| {
            let mut reached = after;
            while reached != position {
                let Backlog::Updates(updates) = store.updates_after(reached, LOG_READ_BYTES)?
                else {
                    bail!("the log does not go on from {reached}");
                };
                let before = reached;
                for update in updates.iter().take_while(|it| it.position.serial <= position.serial)
                {
                    frames::write(body, &proto::Update::from(update))?;
                    reached = update.position;
                }
                ensure!(reached != before, "the log does not lead to {position}");
            }
            Ok(())
        })
        .context("cannot prepare the latest commits beside the store")
    }

    /// The mark that the store had nothing past `position` at the time `seen`.
    pub fn end(
        job: &Job,
        history: HistoryName,
        position: Position,
        seen: Time,
        lockout_mode: &str,
    ) -> Result<Self> {
        let object = Object { content: Content::End, position, written: seen };
        Self::seal(job, history, object, lockout_mode, |_| Ok(()))
    }

    /// Looks at the store again, if the parcel was past the bound until now.
    pub fn standing(&mut self, job: &Job) -> Result<Standing> {
        if !self.is_within_bound {
            let position = self.object.position;
            let (store, bound) = job.look()?;
            if chain::break_in(&store, &job.settings.recipients, self.history, position)?.is_some()
            {
                return Ok(Standing::Lost);
            }
            self.is_within_bound = position.serial <= bound;
        }
        Ok(if self.is_within_bound { Standing::WithinBound } else { Standing::PastBound })
    }

    /// Writes it to the place and adds it to the chain. It gives its size.
    pub fn send(&mut self, job: &Job) -> Result<u64> {
        job.with_chain(self.history, |chain| chain.expect(self.object));
        let bytes = self.sealed.seek(SeekFrom::End(0))?;
        job.location.put(&job.path(self.history, self.object, bytes), &mut self.sealed)?;
        job.with_chain(self.history, |chain| chain.add(self.object, bytes));
        job.report_chain();
        Ok(bytes)
    }

    fn seal(
        job: &Job,
        history: HistoryName,
        object: Object,
        lockout_mode: &str,
        write: impl FnOnce(&mut Sealer<Spool<'_>>) -> Result<()>,
    ) -> Result<Self> {
        let name = job.store.database_name();
        let file = tempfile::spooled_tempfile_in(IN_MEMORY_BYTES, name.parent().unwrap_or(name));
        let spool = Spool { file, is_abandoned: &job.is_abandoned };
        let mut header = Header::of(history, object);
        header.lockout_mode = lockout_mode.into();
        let mut body = Sealer::new(spool, &job.settings.recipients, &header)?;
        write(&mut body)?;
        Ok(Self { history, object, sealed: body.finish()?.file, is_within_bound: true })
    }
}

pub(super) fn lockout_mode(store: &Snapshot) -> String {
    store.state().sharing.mode.to_string()
}

impl Write for Spool<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.is_abandoned.load(Ordering::Relaxed) {
            return Err(io::Error::other("the daemon is stopping"));
        }
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}
