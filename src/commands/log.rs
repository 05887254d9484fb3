use std::io::{BufWriter, Write};

use anyhow::{Context, Result};
use kreplica_dump::{Escaped, Serial};
use kreplica_iprop::Change;
use kreplica_store::Author;

use crate::database::Database;
use crate::report::say;
use crate::size::Size;

/// List the changes in the update log, or set the log's size
///
/// The oldest change comes first, and no keys are shown. A replica that needs a change that has left
/// the log takes a full resync.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # List the latest changes
  kreplica log | tail
  # Keep a gigabyte of changes
  kreplica log --set-limit 1G")]
pub struct Log {
    #[command(flatten)]
    database: Database,
    /// Print each change as a JSON object on a line of its own
    #[arg(long)]
    json: bool,
    /// Set the log's size, such as 256M, instead of listing it. Past that size, the oldest changes
    /// are dropped
    #[arg(long, value_name = "SIZE", conflicts_with = "json")]
    set_limit: Option<Size>,
}

impl Log {
    pub fn run(self) -> Result<()> {
        let store = self.database.open()?;
        if let Some(Size(limit)) = self.set_limit {
            let mut transaction = store.begin(Author::Upkeep)?;
            transaction.set_log_limit(limit);
            return Ok(say!(
                "the log holds {} of at most {limit} bytes",
                transaction.commit()?.log_bytes
            )?);
        }
        let snapshot = store.snapshot()?;
        let mut output = BufWriter::new(std::io::stdout().lock());
        let history = snapshot.state().history;
        if history.floor == history.head && !self.json {
            crate::report::note(format_args!(
                "the log has no entries; it starts after {}",
                history.floor
            ));
        }
        for serial in history.floor.serial.0..history.head.serial.0 {
            let update = snapshot.update(Serial(serial + 1))?.context("the log lacks an entry")?;
            let position = update.position;
            let name = update.change.name();
            let kind = name.kind();
            let name = Escaped(name.as_bytes());
            let action = match update.change {
                Change::Put(_) => "put",
                Change::Delete(_) => "delete",
            };
            if self.json {
                let entry = serde_json::json!({
                    "serial": position.serial.0,
                    "time": position.seconds.0,
                    "microseconds": position.microseconds,
                    "action": action,
                    "kind": kind.to_string(),
                    "name": name.to_string(),
                });
                writeln!(output, "{entry}")?;
            } else {
                writeln!(
                    output,
                    "{:>8}  {}  {action:6}  {kind:9}  {name}",
                    position.serial, position.seconds
                )?;
            }
        }
        Ok(output.flush()?)
    }
}
