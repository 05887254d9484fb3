//! A load is a comparison: it writes, and logs, only what differs from the store.
//!
//! One thread parses and encodes while the calling thread writes. Records may come in any order,
//! because each stored record that the dump names is ticked off by its slot number.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;

use kreplica_dump::{Escaped, Format, PolicyName, Record};
use kreplica_iprop::{Act, Kind, Name, Origin, Replicated};

use crate::kept::Source;
use crate::lmdb::{Image, Order, Place};
use crate::row::Row;
use crate::sorter::{Sorter, Staged};
use crate::stored_row::{require_fit, stored};
use crate::{
    Author, Error, Outcome, Overwrite, Records, Result, Transaction, short_formats, snapshot,
    tables,
};

const BATCH_RECORDS: usize = 2048;
const BATCH_BYTES: usize = 1 << 20;
/// How many policy names are remembered, to warn of those that are missing.
const MAX_POLICIES_NAMED: usize = 4096;

/// How a dump is loaded.
#[derive(Clone, Copy, Debug)]
pub struct LoadOptions {
    /// What becomes of the records that it lacks.
    pub extent: Extent,
    /// Which of its local state is taken. None of an iprop or ipropx dump's ever is.
    pub overwrite: Overwrite,
}

/// What becomes of stored records that a dump lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    /// They stay.
    Update,
    /// They are removed, unless the guard objects.
    Full(Guard),
}

/// What a full load refuses to remove. Dumps have no trailer, so a cut one looks whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guard {
    /// Nothing.
    None,
    /// `K/M`, and the realm's own `krbtgt`.
    RealmKeys,
    /// Those two, and more than half of the principals.
    Realm,
}

/// What a load did, in records of both kinds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LoadReport {
    /// Those that the store lacked.
    pub added: u64,
    /// Those whose replicated part differed.
    pub changed: u64,
    /// Those that the dump lacked.
    pub removed: u64,
    /// Those whose replicated part was the same.
    pub unchanged: u64,
    /// Policies that loaded principals name, and that the store now lacks.
    pub missing_policies: Vec<PolicyName>,
}

impl LoadReport {
    /// Whether the replicated data is as it was.
    pub fn changed_nothing(&self) -> bool {
        self.added + self.changed + self.removed == 0
    }
}

impl std::fmt::Display for LoadReport {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { added, changed, removed, unchanged, .. } = self;
        write!(f, "{added} added, {changed} changed, {removed} removed, {unchanged} unchanged")
    }
}

impl Transaction<'_> {
    /// Brings the store into line with a dump. No record may have been changed before it.
    pub fn load(
        &mut self,
        reader: &mut impl Records,
        mut options: LoadOptions,
    ) -> Result<LoadReport> {
        let format = reader.format();
        if format.is_iprop() {
            options.overwrite = Overwrite::NOTHING;
        }
        if self.kept.source == Source::Updates {
            self.kept.source = Source::Dump;
        }
        match self.log.origin {
            Some(_) => self.set_act(Act::Load),
            None => self.log.origin = Some(Arc::new(Origin::of_daemon(Act::Resync))),
        }
        let keeps_rules = self.author == Author::Upstream && short_formats::is_short(format);
        // Even the primary's own dump would overwrite a replica's counters.
        if options.extent != Extent::Update || !self.state.has_data() {
            self.check_author()?;
        }
        if options.extent != Extent::Update {
            self.require_primary()?;
        }
        if !self.state.has_data() {
            self.log.restart(&self.state);
        }
        if options.extent != Extent::Update {
            // Damage could hide a record from the comparison, which would then leave it in place.
            self.prove_records()?;
        }
        let mut comparison = Comparison::new(self, reader.source(), options)?;
        self.write_behind()?;
        let mut sorter = Sorter::beside(self.files.database.path());
        let mut store = |staged: &mut Staged| {
            if keeps_rules {
                self.complete(&mut staged.replicated, format)?;
            }
            comparison.add(self, staged)
        };
        let policies_named = thread::scope(|scope| {
            let (full, filled) = mpsc::sync_channel(4);
            let (spent, reusable) = mpsc::channel();
            let parser = scope.spawn(move || parse(reader, &full, &reusable));
            for mut batch in filled {
                if !sorter.holds_back(&batch)? {
                    batch.iter_mut().try_for_each(&mut store)?;
                }
                // Fails only once the parser has ended, and needs no more buffers.
                let _ = spent.send(batch);
            }
            let named = parser.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            sorter.finish(store).map(|()| named)
        })?;
        if let Extent::Full(guard) = options.extent {
            comparison.check(&self.writer.base, guard)?;
            Kind::ALL.into_iter().try_for_each(|kind| comparison.sweep(self, kind))?;
        }
        for name in policies_named {
            if stored(&mut self.writer, Kind::Policy, name.as_bytes())?.is_none() {
                comparison.report.missing_policies.push(name);
            }
        }
        Ok(comparison.report)
    }

    /// Gives a record of a short format the lockout rules of the stored one.
    fn complete(&mut self, arriving: &mut Replicated, format: Format) -> Result<()> {
        let can_lack_rules = arriving.name().kind() == Kind::Policy || format == Format::B7;
        if can_lack_rules && let Some(stored) = self.get(arriving.name())? {
            let mut record = arriving.to_record().map_err(Error::Unfit)?;
            short_formats::complete(&mut record, &stored, format);
            arriving.assign(&record);
        }
        Ok(())
    }
}

/// Parses the dump and sends its records in batches. Gives the names of the policies that its
/// principals refer to.
fn parse(
    reader: &mut impl Records,
    full: &SyncSender<Vec<Staged>>,
    reusable: &Receiver<Vec<Staged>>,
) -> Result<BTreeSet<PolicyName>> {
    let mut policies = BTreeSet::new();
    loop {
        let mut batch = reusable.try_recv().unwrap_or_default();
        // Buffers that once held a large record are not kept for the whole load.
        batch.retain(|staged| staged.replicated.body().len() + staged.local.tagged.len() < 4096);
        let mut count = 0;
        let mut bytes = 0;
        while count < BATCH_RECORDS && bytes < BATCH_BYTES {
            let Some(record) = reader.next_record()? else { break };
            if count == batch.len() {
                batch.push(Staged::default());
            }
            if let Record::Principal(principal) = record
                && policies.len() < MAX_POLICIES_NAMED
            {
                policies.extend(principal.policy());
            }
            let staged = &mut batch[count];
            staged.replicated.assign(record);
            staged.local.assign(record);
            staged.line = reader.line();
            // Checked here, because the sorter holds a name of each run in memory.
            require_fit(staged.replicated.name())
                .map_err(|error| kreplica_dump::Error::at(reader.source(), staged.line, error))?;
            bytes += staged.replicated.body().len() + staged.local.tagged.len();
            bytes += staged.replicated.name().as_bytes().len();
            count += 1;
        }
        batch.truncate(count);
        if count == 0 || full.send(batch).is_err() {
            return Ok(policies);
        }
    }
}

struct Comparison {
    file: String,
    overwrite: Overwrite,
    report: LoadReport,
    /// Slots from this one on were given during the load.
    first_new_slot: u32,
    /// A bit for each older slot, set when the dump names its record.
    seen: Vec<u64>,
    tables: [TableProgress; 2],
    principals_before: u64,
}

/// How far the comparison has come with the records of one kind.
struct TableProgress {
    /// The greatest stored name.
    last_name: Vec<u8>,
    /// How many stored records the dump has not named yet.
    unnamed: u64,
}

impl Comparison {
    fn new(transaction: &Transaction<'_>, file: &str, options: LoadOptions) -> Result<Self> {
        let table = |kind| -> Result<_> {
            let last = transaction.writer.last_key(tables::of(kind))?;
            Ok(TableProgress {
                last_name: last.unwrap_or_default().to_vec(),
                unnamed: transaction.count(kind)?,
            })
        };
        let first_new_slot = transaction.state.next_slot;
        Ok(Self {
            file: file.into(),
            overwrite: options.overwrite,
            report: LoadReport::default(),
            first_new_slot,
            principals_before: transaction.count(Kind::Principal)?,
            seen: vec![0; first_new_slot.div_ceil(64) as usize],
            tables: [table(Kind::Principal)?, table(Kind::Policy)?],
        })
    }

    fn has_seen(&self, slot: u32) -> bool {
        slot >= self.first_new_slot || self.seen[slot as usize / 64] & (1 << (slot % 64)) != 0
    }

    fn add(&mut self, transaction: &mut Transaction<'_>, staged: &Staged) -> Result<()> {
        let name = staged.replicated.name();
        let last = &mut self.tables[name.kind() as usize].last_name;
        let place = if name.as_bytes() > last.as_slice() { Place::Last } else { Place::Anywhere };
        if place == Place::Last {
            name.as_bytes().clone_into(last);
        }
        let (outcome, slot) =
            transaction.put_parts(&staged.replicated, &staged.local, self.overwrite, place)?;
        match outcome {
            Outcome::Added => self.report.added += 1,
            Outcome::Unchanged if self.has_seen(slot) => {}
            _ if self.has_seen(slot) => {
                let cause = format!(
                    "{name} is here a second time, with other contents; delete one of the two lines"
                );
                return Err(kreplica_dump::Error::at(&self.file, staged.line, cause).into());
            }
            _ => {
                self.seen[slot as usize / 64] |= 1 << (slot % 64);
                let unnamed = &mut self.tables[name.kind() as usize].unnamed;
                *unnamed = unnamed.saturating_sub(1);
                match outcome {
                    Outcome::Changed => self.report.changed += 1,
                    _ => self.report.unchanged += 1,
                }
            }
        }
        Ok(())
    }

    /// Fails if the load would remove something that `guard` protects. `before` is the store as the
    /// load found it.
    fn check(&self, before: &Image, guard: Guard) -> Result<()> {
        let mut lacking = Vec::new();
        if let Some(realm) = snapshot::realm(before)?.filter(|_| guard != Guard::None) {
            let master_key = [b"K/M@", &realm[..]].concat();
            let krbtgt = [b"krbtgt/", &realm[..], b"@", &realm].concat();
            for name in [master_key, krbtgt] {
                let is_named = |value: &[u8]| self.is_named(&name, value);
                if before.get(&tables::PRINCIPALS, &name, is_named)? == Some(false) {
                    lacking.push(Escaped(&name).to_string());
                }
            }
        }
        let unnamed = self.tables[Kind::Principal as usize].unnamed;
        let what = if !lacking.is_empty() {
            lacking.join(" and ")
        } else if guard == Guard::Realm && unnamed * 2 > self.principals_before {
            self.for_each_unnamed(before, Kind::Principal, |name| {
                if lacking.len() < 3 {
                    lacking.push(name.to_string());
                }
                Ok(())
            })?;
            format!(
                "{unnamed} of the {} principals ({}{})",
                self.principals_before,
                lacking.join(", "),
                if unnamed > 3 { ", ..." } else { "" }
            )
        } else {
            return Ok(());
        };
        Err(Error::WouldRemove { file: self.file.clone(), what })
    }

    /// Removes the stored records that the dump did not name.
    fn sweep(&mut self, transaction: &mut Transaction<'_>, kind: Kind) -> Result<()> {
        let unnamed = self.tables[kind as usize].unnamed;
        if unnamed > 0 {
            let before = transaction.writer.base.clone();
            self.for_each_unnamed(&before, kind, |name| transaction.delete(&name).map(drop))?;
            self.report.removed += unnamed;
        }
        Ok(())
    }

    fn for_each_unnamed(
        &self,
        before: &Image,
        kind: Kind,
        mut visit: impl FnMut(Name) -> Result<()>,
    ) -> Result<()> {
        before.for_each(&[tables::of(kind)], Order::Ascending, |_, name, value| {
            if self.is_named(name, value)? {
                return Ok(());
            }
            visit(Name::parse(kind, name).map_err(Error::damaged)?)
        })
    }

    fn is_named(&self, name: &[u8], value: &[u8]) -> Result<bool> {
        Ok(self.has_seen(Row::decode(name, value)?.header.slot))
    }
}
