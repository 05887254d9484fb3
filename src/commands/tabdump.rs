use std::io::{BufWriter, IntoInnerError};
use std::path::PathBuf;

use anyhow::Result;
use kreplica_dump::{Escaped, Record};
use kreplica_iprop::Kind;
use kreplica_migrate::tabdump::{Style, Table, Tabulator};
use kreplica_store::Order;

use crate::database::Database;
use crate::files::{self, Output};
use crate::report;

/// Write one of the tables of MIT's `kdb5_util tabdump`, from the store or a dump
#[derive(clap::Parser)]
#[command(name = "tabdump")]
#[command(after_help = "Examples:
  # Print every principal's failure count
  kreplica tabdump princ_lockout
  # Write a dump's ticket lifetimes for a spreadsheet
  kreplica tabdump --from realm.dump -c --spreadsheet -o lives.csv princ_tktpolicy")]
pub struct Tabdump {
    #[command(flatten)]
    pub database: Database,
    /// Read this dump instead of the store
    #[arg(long, value_name = "FILE", conflicts_with = "database")]
    from: Option<PathBuf>,
    /// Leave out the line of column names
    #[arg(short = 'H')]
    omit_header: bool,
    /// Separate the fields with commas (CSV) instead of tabs
    #[arg(short = 'c')]
    csv: bool,
    /// Write an empty hex field as nothing, instead of as -1
    #[arg(short = 'e')]
    empty_hex: bool,
    /// Write times, flags and types as numbers
    #[arg(short = 'n')]
    numeric: bool,
    /// Put an apostrophe before names such as =cmd|x, so that a spreadsheet keeps them as text
    #[arg(long)]
    spreadsheet: bool,
    /// The file to write [default: standard output]
    #[arg(short = 'o', value_name = "OUT")]
    output: Option<PathBuf>,
    /// The table to write: alias, keydata, keyinfo, princ_flags, princ_lockout, princ_meta,
    /// princ_stringattrs or princ_tktpolicy
    #[arg(value_name = "TYPE")]
    table: Table,
}

impl Tabdump {
    pub fn run(self) -> Result<()> {
        let Self { omit_header, csv, empty_hex, numeric, spreadsheet, .. } = self;
        let start = || {
            let output =
                BufWriter::with_capacity(256 << 10, Output::create(self.output.as_deref())?);
            anyhow::Ok(Tabulator::new(
                output,
                self.table,
                Style { omit_header, csv, empty_hex, numeric, spreadsheet },
            )?)
        };
        let table = if let Some(file) = &self.from {
            let mut dump = files::read_in_order(file)?;
            let mut table = start()?;
            while dump.advance()? {
                if let Record::Principal(principal) = dump.record() {
                    table.write(principal, dump.master_key())?;
                }
            }
            files::show_warnings(dump.reader());
            table
        } else {
            let snapshot = self.database.open()?.snapshot()?.require_data()?;
            let mut table = start()?;
            let master_key = snapshot
                .principals_starting_with(b"K/M@")?
                .first()
                .map(|name| snapshot.principal(name))
                .transpose()?
                .flatten();
            snapshot.for_each(Kind::Principal, Order::Ascending, |record| match record {
                Record::Principal(principal) => Ok(table.write(principal, master_key.as_ref())?),
                Record::Policy(_) => anyhow::Ok(()),
            })?;
            table
        };
        let (output, formula) = table.finish();
        output.into_inner().map_err(IntoInnerError::into_error)?.commit()?;
        if let Some(text) = formula.filter(|_| csv) {
            report::warn(format_args!(
                "a spreadsheet would run {} as a formula; add --spreadsheet to keep it as text",
                Escaped(&text)
            ));
        }
        Ok(())
    }
}
