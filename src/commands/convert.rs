use std::path::PathBuf;

use anyhow::{Result, bail};
use kreplica_dump::{Format, Header, Losses, Writer};

use crate::files::{self, Output};
use crate::report;

/// Write a dump in another format, refusing if that would drop anything
#[derive(clap::Args)]
pub struct Convert {
    /// b7, r13, v6 (or r18), v7, iprop or ipropx
    #[arg(long, value_name = "FORMAT")]
    to: Format,
    /// Go on even if the format has no room for something
    #[arg(long)]
    allow_loss: bool,
    /// A dump of any format, or - for standard input
    #[arg(value_name = "IN")]
    input: PathBuf,
    /// Where to write it [default: standard output]
    #[arg(value_name = "OUT")]
    output: Option<PathBuf>,
}

impl Convert {
    pub fn run(self) -> Result<()> {
        let (mut reader, format) = (files::read_dump(&self.input)?, self.to);
        let mut writer = Writer::new(
            Output::create(self.output.as_deref())?,
            Header { format, ..reader.header() },
        );
        let mut losses = Losses::default();
        while let Some(record) = reader.next_record()? {
            losses.note(record, format);
            if self.allow_loss || losses.is_empty() {
                writer.write(record)?;
            }
        }
        files::show_warnings(&reader);
        if !losses.is_empty() {
            if !self.allow_loss {
                bail!(
                    "the {format} format would drop:\n{losses}\nto convert anyway, add --allow-loss"
                );
            }
            report::warn(format_args!("the {format} format dropped:\n{losses}"));
        }
        writer.finish()?.commit().map(drop)
    }
}
