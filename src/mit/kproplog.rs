use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::ArgAction;
use kreplica_dump::{Position, Record, Serial};
use kreplica_iprop::mit::MitUpdate;
use kreplica_iprop::mit::ulog::{self, Entry, Header};
use kreplica_iprop::{Change, Update};
use kreplica_store::{Snapshot, Store, file_path};
use rustix::fs::{FlockOperation, fcntl_lock};

use super::ulog_text::{self, Detail};
use crate::database::Database;

/// Show or reset the update log, as MIT's kproplog does
///
/// It shows the store's log if the realm has a store, and otherwise the realm's iprop_logfile. It
/// exits 1 on any failure.
#[derive(clap::Parser)]
#[command(name = "kproplog", version, disable_help_flag = true, args_override_self = true)]
#[command(after_help = "Examples:
  # Show the last five changes
  kreplica kproplog -e 5
  # On a replica, ask for a full resync
  kreplica kproplog -R")]
pub struct Kproplog {
    /// Show only the log's summary, with its first and last serials
    #[arg(short = 'h')]
    header_only: bool,
    /// Show the names of each update's attributes. Given twice, show their values too, but no keys
    #[arg(short = 'v', action = ArgAction::Count)]
    verbose: u8,
    /// Show only the last NUM entries
    #[arg(short = 'e', value_name = "NUM", default_value_t = 0, hide_default_value = true)]
    entries: u32,
    /// Reset the store's log. If this host is a replica, it then takes a full resync. The
    /// replicas that follow this host may take one too
    #[arg(short = 'R')]
    reset: bool,
    #[command(flatten)]
    database: Database,
    /// An MIT .ulog file to show instead of the realm's log
    #[arg(conflicts_with = "database")]
    file: Option<PathBuf>,
    /// Print this command's help
    #[arg(long, action = ArgAction::Help)]
    help: Option<bool>,
}

impl Kproplog {
    pub fn run(self) -> Result<()> {
        let mut out = BufWriter::new(std::io::stdout().lock());
        let mit_log = self.mit_log()?;
        let name = mit_log
            .clone()
            .map_or_else(|| self.database.name().map(|name| file_path(&name, "")), Ok)?;
        writeln!(out, "\nKerberos update log ({})", name.display())?;
        match (mit_log, self.reset) {
            (Some(_), true) => bail!("this is MIT's own log; reset it with the stock kproplog -R"),
            (Some(path), false) => {
                self.show_file(&path, &mut out).with_context(|| path.display().to_string())?
            }
            (None, true) => {
                self.database.open()?.reset_log()?;
                writeln!(out, "Reinitialized the ulog.")?;
            }
            (None, false) => self.show_store(&self.database.open()?.snapshot()?, &mut out)?,
        }
        Ok(out.flush()?)
    }

    /// `None` stands for the store's log.
    fn mit_log(&self) -> Result<Option<PathBuf>> {
        if self.file.is_some() || self.database.name.is_some() {
            return Ok(self.file.clone());
        }
        self.database.with_config(|config| {
            let name = config.database_name();
            if name.as_ref().is_ok_and(|name| Store::open(name).is_ok()) {
                return Ok(None);
            }
            let beside = || name.map(|name| name.with_added_extension("ulog"));
            Ok(Some(config.realm_path("iprop_logfile")?.map_or_else(beside, Ok)?))
        })
    }

    fn show_file(&self, path: &Path, out: &mut impl Write) -> Result<()> {
        let file = File::open(path)?;
        fcntl_lock(&file, FlockOperation::LockShared)?;
        let read = |offset: u64, length: usize| {
            let mut bytes = vec![0; length];
            file.read_at(&mut bytes, offset).map(|count| bytes[..count].to_vec())
        };
        let header = Header::decode(&read(0, ulog::HEADER_BYTES)?)?;
        // Only kdc.conf says how many blocks the ring has, so the serial of each block is read from
        // the block itself.
        let mut offsets = BTreeMap::new();
        for offset in
            (ulog::HEADER_BYTES as u64..file.metadata()?.len()).step_by(header.block_bytes.into())
        {
            if let Some(Position { serial, seconds, microseconds }) =
                Entry::position_in(&read(offset, 16)?)
            {
                // A reset leaves older blocks of the same serial behind.
                let newest = offsets.entry(serial).or_default();
                *newest = (seconds, microseconds, offset).max(*newest);
            }
        }
        let shown =
            self.choose(header.first.serial, header.last.serial).filter(|_| header.count > 0);
        let entries = shown.map(|serial| {
            let (_, _, offset) =
                offsets.get(&serial).with_context(|| format!("the entry {serial} is missing"))?;
            Ok(Entry::decode(&read(*offset, header.block_bytes.into())?)?)
        });
        // The lock holds kadmind up, so it is given up before anything waits on the output.
        let entries: Vec<Result<Entry>> = entries
            .scan(true, |is_sound, entry: Result<_>| {
                std::mem::replace(is_sound, entry.is_ok()).then_some(entry)
            })
            .collect();
        drop(file);
        ulog_text::header(out, &header)?;
        for entry in entries {
            ulog_text::entry(out, &entry?, self.detail())?;
        }
        Ok(writeln!(out)?)
    }

    /// A replica of a stock primary shows that primary's serials, which is what scripts compare.
    fn show_store(&self, snapshot: &Snapshot, out: &mut impl Write) -> Result<()> {
        let history = snapshot.state().history;
        let mit_position = snapshot.state().mit_position;
        let update = |serial| snapshot.update(serial)?.context("the log lacks an entry");
        let mut before = history.floor.serial;
        if mit_position.is_some() {
            // Entries from before the last push have no place among the primary's serials.
            let mut newer =
                mit_position.map(|position| Serial(position.serial.0.saturating_add(1)));
            let floor = before;
            before = history.head.serial;
            while before > floor
                && let Some(origin) =
                    update(before)?.mit_position.filter(|origin| Some(origin.serial) < newer)
            {
                newer = Some(origin.serial);
                before.0 -= 1;
            }
        }
        let shown_as = |update: &Update| {
            update.mit_position.filter(|_| mit_position.is_some()).unwrap_or(update.position)
        };
        let last = mit_position.unwrap_or(history.head);
        let count = history.head.serial.0 - before.0;
        let first = if count == 0 { last } else { shown_as(&update(Serial(before.0 + 1))?) };
        ulog_text::header(
            out,
            &Header { version: 1, state: 1, block_bytes: 2048, count: count.max(1), first, last },
        )?;
        if count == 0 && !self.header_only && last != Position::default() {
            ulog_text::entry(out, &Entry { position: last, size: 0, update: None }, self.detail())?;
        }
        for serial in self.choose(Serial(before.0.saturating_add(1)), history.head.serial) {
            let update = update(serial)?;
            let position = shown_as(&update);
            let principal = match &update.change {
                Change::Put(record) => Record::into_principal(record.to_record()?),
                Change::Delete(_) => None,
            };
            match MitUpdate::describe(&update, principal.as_ref()) {
                Some(update) => ulog_text::entry(
                    out,
                    &Entry { position, size: update.encode().len() as u32, update: Some(update) },
                    self.detail(),
                )?,
                None => ulog_text::policy_entry(out, position, &update.change)?,
            }
        }
        Ok(writeln!(out)?)
    }

    fn choose(&self, first: Serial, last: Serial) -> impl Iterator<Item = Serial> + use<> {
        let skipped = if self.entries == 0 { 0 } else { last.0.saturating_sub(self.entries) };
        (first.0.max(skipped + 1)..=last.0)
            .take(if self.header_only { 0 } else { usize::MAX })
            .map(Serial)
    }

    fn detail(&self) -> Detail {
        match self.verbose {
            0 => Detail::Count,
            1 => Detail::Names,
            _ => Detail::Values,
        }
    }
}
