use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use kreplica_dump::{Format, Patterns};
use kreplica_store::{Order, Snapshot};

use crate::database::Database;
use crate::files::Output;
use crate::report;

/// Write a dump from a snapshot, delaying nobody
#[derive(clap::Args)]
pub struct Dump {
    #[command(flatten)]
    database: Database,
    /// b7, r13, v6 (or r18), v7, iprop or ipropx
    #[arg(long, default_value = "v7")]
    format: Format,
    /// Where to write it, with FILE.dump_ok beside it [default: standard output]
    file: Option<PathBuf>,
    /// Extended regular expressions on whole names; with any, policies are left out
    #[arg(value_name = "PATTERN")]
    patterns: Vec<String>,
}

impl Dump {
    pub fn run(self) -> Result<()> {
        let (patterns, snapshot) =
            (Patterns::new(&self.patterns)?, self.database.open()?.snapshot()?);
        write(&snapshot, self.file.as_deref(), self.format, &patterns, Order::Ascending)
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
    if let Some(path) = output.commit()? {
        kreplica_dump::mark_dump_ok(&path)
            .with_context(|| format!("cannot write {}.dump_ok", path.display()))?;
    }
    if !losses.is_empty() {
        report::warn(format_args!("the {format} format leaves out:\n{losses}"));
    }
    Ok(())
}
