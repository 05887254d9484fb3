//! A dump of the store as it was.

use std::io::Write;

use kreplica_dump::{Counters, Format, Header, Losses, Patterns, Record};
use kreplica_iprop::{Kind, Name};

use crate::snapshot::{Part, write_dump};
use crate::{Moment, Order, Result, Timeline};

impl Timeline {
    /// As [`crate::Snapshot::write_dump`], for an earlier moment.
    ///
    /// Logins are not part of the history. A record has the local state that it had when it first
    /// changed after that moment, or the present one if it has not changed.
    pub fn write_dump<W: Write>(
        &self,
        moment: Moment,
        output: W,
        format: Format,
        patterns: &Patterns,
    ) -> Result<(W, Losses)> {
        let changes = self.changes_after(moment)?;
        let is_dumped = |name: &Name| match name {
            Name::Principal(name) => patterns.matches(name),
            Name::Policy(_) => patterns.is_empty(),
        };
        let firsts = || changes.firsts().filter(|(name, _)| is_dumped(name));
        // Standard output cannot be taken back, so a record that is not known must fail first.
        if let Some((_, number)) = firsts().find(|(_, number)| changes.unknown.contains(number)) {
            self.before(number)?;
        }
        let header = Header { format, position: moment.date.position };
        write_dump(output, header, patterns, |kind: Kind, part, write| {
            let mut changed = firsts().filter(|(name, _)| name.kind() == kind).peekable();
            let write_old = |number, write: &mut dyn FnMut(&Record) -> Result<()>| {
                self.before(number)?.map_or(Ok(()), |record| write(&only(part, record)))
            };
            self.snapshot().walk(kind, Order::Ascending, part, |present| {
                let name = name_of(present);
                while let Some((old, number)) = changed.next_if(|(old, _)| old.as_bytes() <= name) {
                    write_old(number, write)?;
                    if old.as_bytes() == name {
                        return Ok(());
                    }
                }
                write(present)
            })?;
            changed.try_for_each(|(_, number)| write_old(number, write))
        })
    }
}

fn name_of(record: &Record) -> &[u8] {
    match record {
        Record::Principal(principal) => principal.name.as_bytes(),
        Record::Policy(policy) => policy.name.as_bytes(),
    }
}

fn only(part: Part, mut record: Record) -> Record {
    match (part, &mut record) {
        (Part::Whole, _) => {}
        (Part::Replicated, Record::Principal(principal)) => {
            principal.counters = Counters::default();
            principal.tl_data.retain(|value| !value.is_local());
        }
        (Part::Replicated, Record::Policy(policy)) => {
            policy.tl_data.retain(|value| !value.is_local());
        }
    }
    record
}
