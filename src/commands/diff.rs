use std::io::{BufWriter, Write};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use kreplica_migrate::diff::{self, Local};

use crate::files;
use crate::report::Outcome;

/// Say how dump B differs from dump A, field by field and without keys; exit 1 if it does
#[derive(clap::Args)]
pub struct Diff {
    /// Compare the counters and negative TL values too
    #[arg(long)]
    include_local: bool,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    /// A dump of any format, or - for standard input
    a: PathBuf,
    /// Another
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
