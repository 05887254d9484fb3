use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use kreplica_dump::{Format, Losses, Patterns};
use kreplica_store::{Error, Order, Salvage, Snapshot};

use crate::database::Database;
use crate::files::Output;
use crate::report::{self, Outcome};
use crate::when::{self, WhenArgument};

/// Write a dump of the store
///
/// The dump shows the store at one moment. Logins and changes go on while it is written.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # Back the database up
  kreplica dump backup.dump
  # Dump one principal
  kreplica dump alice.dump 'alice@.*'
  # Dump the realm as it was yesterday
  kreplica dump --at '1d ago' old.dump")]
pub struct Dump {
    #[command(flatten)]
    database: Database,
    /// The dump format: b7, r13, v6 (or r18), v7, iprop or ipropx
    #[arg(long, default_value = "v7")]
    format: Format,
    /// If the store is damaged, save every sound record, list what is damaged, and exit 1
    #[arg(long)]
    salvage: bool,
    /// Dump the store as it was at this serial, date or time, or phrase such as "10m ago"
    #[arg(long, value_name = "WHEN", conflicts_with = "salvage")]
    at: Option<WhenArgument>,
    /// The file to write. FILE.dump_ok is written too, for kprop [default: standard output]
    file: Option<PathBuf>,
    /// Dump only the principals whose whole name matches one of these extended regular expressions,
    /// and no policies
    #[arg(value_name = "PATTERN")]
    patterns: Vec<String>,
}

impl Dump {
    pub fn run(self) -> Result<Outcome> {
        let patterns = Patterns::new(&self.patterns)?;
        let dumped = self.dump(&patterns);
        if let Err(error) = &dumped
            && let Some(Error::Damaged(_)) = error.downcast_ref()
        {
            kreplica_store::request_check(&self.database.name()?);
            if self.salvage {
                return self.salvage(&patterns).map(|()| Outcome::Finding);
            }
        }
        dumped.map(|()| Outcome::Success)
    }

    fn dump(&self, patterns: &Patterns) -> Result<()> {
        let store = self.database.open()?;
        if let Some(at) = self.at {
            let timeline = store.timeline()?;
            let moment = when::find(at, &timeline)?;
            let output = Output::create(self.file.as_deref())?;
            let (output, losses) = timeline.write_dump(moment, output, self.format, patterns)?;
            return finish(output, &losses, self.format);
        }
        let snapshot = store.snapshot()?;
        if self.salvage {
            // Before anything is written, because standard output cannot start again.
            snapshot.check()?;
        }
        write(&snapshot, self.file.as_deref(), self.format, patterns, Order::Ascending)
    }

    /// It writes no `FILE.dump_ok`, so that kprop does not send what may lack records.
    fn salvage(&self, patterns: &Patterns) -> Result<()> {
        ensure!(
            !self.format.is_iprop(),
            "what is salvaged has no position in the log, so it cannot be in the {} format",
            self.format
        );
        let salvage = Salvage::of(&self.database.name()?)?;
        for damage in salvage.damage() {
            report::note(format_args!("damaged: {damage}"));
        }
        for name in salvage.doubtful() {
            report::note(format_args!(
                "saved, but it may have been changed or deleted since: {name}"
            ));
        }
        let found = salvage.found();
        let summary = match salvage.expected() {
            Some(expected) if expected == found && salvage.match_sums() == Some(false) => {
                format!(
                    "{found} records are sound, but some may be old copies, and nothing shows which"
                )
            }
            Some(expected) => format!("{found} of the store's {expected} records are sound"),
            None => format!("{found} records are sound; how many the store had is not known"),
        };
        let output = Output::create(self.file.as_deref())?;
        if let Some(path) = salvage.write_dump(output, self.format, patterns)?.commit()? {
            // A marker left by an earlier dump must not let kprop send this salvaged one. Usually
            // there is none.
            let _ = std::fs::remove_file(path.with_added_extension("dump_ok"));
        }
        report::note(summary);
        Ok(())
    }
}

pub fn write(
    snapshot: &Snapshot,
    file: Option<&Path>,
    format: Format,
    patterns: &Patterns,
    order: Order,
) -> Result<()> {
    ensure!(
        snapshot.state().has_data(),
        "this replica has no data until its first full resync ends"
    );
    let (output, losses) = snapshot.write_dump(Output::create(file)?, format, patterns, order)?;
    finish(output, &losses, format)
}

fn finish(output: Output, losses: &Losses, format: Format) -> Result<()> {
    if let Some(path) = output.commit()? {
        kreplica_dump::mark_dump_ok(&path)
            .with_context(|| format!("cannot write {}.dump_ok", path.display()))?;
    }
    if !losses.is_empty() {
        report::warn(format_args!("the {format} format leaves out:\n{losses}"));
    }
    Ok(())
}
