use std::io::{BufWriter, Write};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use kreplica_migrate::diff::{self, Local};

use crate::files;
use crate::report::Outcome;

/// Show how two dumps differ, field by field
///
/// No keys are shown. It exits 1 if the dumps differ.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # See what has changed since a dump was made
  kreplica dump | kreplica diff realm.dump -")]
pub struct Diff {
    /// Also compare what each KDC keeps for itself: failure counts, login times and other data that
    /// is not replicated
    #[arg(long)]
    include_local: bool,
    /// Print each difference as a JSON object on a line of its own
    #[arg(long)]
    json: bool,
    /// The earlier dump, in any format, or - for standard input
    a: PathBuf,
    /// The later dump, in any format, or - for standard input
    b: PathBuf,
}

impl Diff {
    pub fn run(self) -> Result<Outcome> {
        ensure!(
            !(files::is_standard(&self.a) && files::is_standard(&self.b)),
            "only one of the two can be standard input"
        );
        let mut a = files::read_in_order(&self.a)?;
        let mut b = files::read_in_order(&self.b)?;
        let mut out = BufWriter::new(std::io::stdout().lock());
        let mut differs = false;
        let local = if self.include_local { Local::Included } else { Local::Ignored };
        diff::compare(&mut a, &mut b, local, |difference| {
            differs = true;
            let line = if self.json {
                serde_json::to_string(&difference)?
            } else {
                difference.to_string()
            };
            anyhow::Ok(writeln!(out, "{line}")?)
        })?;
        out.flush()?;
        files::show_warnings(a.reader());
        files::show_warnings(b.reader());
        Ok(Outcome::finding_if(differs))
    }
}
