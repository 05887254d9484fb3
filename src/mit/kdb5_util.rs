//! `dump`, `load` and `tabdump` with MIT's flags, whose single dashes and free order no parser library takes.

use std::ffi::OsString;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use clap::{Arg, Command, Parser};
use kreplica_dump::{Format, Patterns, Reader, Record};
use kreplica_iprop::Kind;
use kreplica_iprop::mit::MitUpdate;
use kreplica_store::{Backlog, LoadOptions, Order, Overwrite, Snapshot};

use crate::commands::tabdump::Tabdump;
use crate::commands::{dump, load};
use crate::database::Database;
use crate::report;

const USAGE: &str = "usage: kdb5_util [-r REALM] [-d DB] [-x dbname=DB] COMMAND
  dump [-b7 | -r13 | -r18 | -i[N]] [-c] [-verbose] [-rev] [FILE [PATTERN...]]
  load [-b7 | -r13 | -r18 | -i] [-update] [-force] [-verbose] FILE
  tabdump [-H] [-c] [-e] [-n] [-o FILE] TABLE";

const FLAGS_AND_EXAMPLES: &str = "\
Flags of dump and load:
  -b7, -r13, -r18  Write that older format, or refuse to load any other
  -i, -i1          Write the iprop or the ipropx format, or refuse to load any other
  -c               With -i, keep FILE if a replica that loads it can still catch up by iprop
  -rev             Dump the records in reverse order
  -update          Add the dump's records to the store, and keep the store's other records
  -force           Load even if the dump lacks K/M, krbtgt or most of the store's principals
  -verbose         Print the name of each principal

Examples:
  # Dump the store in the format of MIT 1.8
  kreplica kdb5_util dump -r18 old.dump
  # Add a dump's records to the store
  kreplica kdb5_util load -update realm.dump";

/// Describes the command for `--help` and the man page. [`run`] reads the arguments itself.
pub fn help() -> Command {
    const ABOUT: &str = "Dump or load the store, as MIT's kdb5_util does";
    let (_, forms) = USAGE.split_once('\n').unwrap_or_default();
    let option = |short, value| Arg::new(value).short(short).value_name(value);
    Command::new("kdb5_util")
        .about(ABOUT)
        .long_about(format!(
            "{ABOUT}\n\nFor any other command, use MIT's own kdb5_util, which works on the store too. \
             MIT's flags that find the master key are ignored. `kreplica help tabdump` explains the \
             flags of tabdump. It exits 1 on any failure."
        ))
        .disable_help_flag(true)
        .arg(option('r', "REALM").help("The realm to look up in kdc.conf [default: the default realm]"))
        .arg(option('d', "DB").help("The realm's database_name [default: from kdc.conf]"))
        .arg(option('x', "DB_ARG").help("An argument for the database. The only one is dbname=DB"))
        .arg(Arg::new("COMMAND").required(true).help("dump, load or tabdump, and then its flags"))
        .after_help(format!("Forms of COMMAND:\n{forms}\n\n{FLAGS_AND_EXAMPLES}"))
}

pub fn run(arguments: &[OsString]) -> Result<()> {
    crate::logging::warnings();
    let mut database = Database::default();
    let mut rest = Vec::new();
    let mut arguments = arguments.iter();
    while let Some(argument) = arguments.next() {
        let mut value =
            || arguments.next().with_context(|| format!("{} needs a value", argument.display()));
        match argument.to_str() {
            Some("-r") => database.realm = Some(value()?.to_string_lossy().into()),
            Some("-d") => database.name = Some(value()?.into()),
            Some("-x") => database.take_argument(value()?)?,
            // These options say where the master key is, and no command here needs it.
            Some("-k" | "-kv" | "-M" | "-P" | "-sf") => value().map(drop)?,
            Some("-m") => {}
            Some("--help") => return Ok(help().print_long_help()?),
            _ => rest.push(argument.clone()),
        }
    }
    let (command, rest) = rest.split_first().context(USAGE)?;
    match command.to_str() {
        Some("dump") => run_dump(&database, &Flags::parse(rest, &["-c", "-rev", "-recurse"])?),
        Some("load") => {
            run_load(&database, &Flags::parse(rest, &["-update", "-hash", "-force", "--force"])?)
        }
        Some("tabdump") => {
            let mut tabdump = Tabdump::try_parse_from([command].into_iter().chain(rest))?;
            tabdump.database = database;
            tabdump.run()
        }
        _ => bail!(
            "`{}` is left to MIT's own kdb5_util, which works on the store once kdc.conf has db_library = kreplica\n{USAGE}",
            command.display()
        ),
    }
}

#[derive(Default)]
struct Flags<'a> {
    format: Option<Format>,
    switches: Vec<&'a str>,
    operands: &'a [OsString],
}

impl<'a> Flags<'a> {
    fn parse(arguments: &'a [OsString], switches: &[&str]) -> Result<Self> {
        let mut flags = Self { operands: arguments, ..Self::default() };
        while let Some(flag) = flags
            .operands
            .first()
            .and_then(|flag| flag.to_str())
            .filter(|flag| flag.len() > 1 && flag.starts_with('-'))
        {
            match flag {
                "-b7" | "-r13" | "-r18" => flags.format = Some(flag[1..].parse()?),
                "-i" | "-i0" => flags.format = Some(Format::Iprop),
                _ if flag
                    .strip_prefix("-i")
                    .is_some_and(|version| version.parse::<u32>().is_ok()) =>
                {
                    flags.format = Some(Format::Ipropx)
                }
                _ if flag == "-verbose" || switches.contains(&flag) => flags.switches.push(flag),
                "-mkey_convert" | "-new_mkey_file" => {
                    bail!("{flag} needs the master key; use MIT's own kdb5_util")
                }
                _ => bail!("there is no flag {flag}\n{USAGE}"),
            }
            flags.operands = &flags.operands[1..];
        }
        Ok(flags)
    }

    fn has(&self, switch: &str) -> bool {
        self.switches.contains(&switch)
    }
}

fn run_dump(database: &Database, flags: &Flags<'_>) -> Result<()> {
    let format = flags.format.unwrap_or(Format::V7);
    let file = flags.operands.first().map(Path::new);
    let patterns =
        Patterns::new(flags.operands.iter().skip(1).map(|pattern| pattern.to_string_lossy()))?;
    let snapshot = database.open()?.snapshot()?;
    if let Some(file) = file.filter(|_| flags.has("-c")) {
        ensure!(format.is_iprop(), "-c is for iprop dumps only");
        if is_still_usable(&snapshot, file, format)? {
            return Ok(());
        }
    }
    let order = if flags.has("-rev") { Order::Descending } else { Order::Ascending };
    dump::write(&snapshot, file, format, &patterns, order)?;
    if flags.has("-verbose") {
        snapshot.for_each(Kind::Principal, order, |record| {
            if matches!(record, Record::Principal(principal) if patterns.matches(&principal.name)) {
                announce(record);
            }
            anyhow::Ok(())
        })?;
    }
    Ok(())
}

/// Whether a stock replica that loads this older dump can catch up by iprop.
fn is_still_usable(snapshot: &Snapshot, file: &Path, format: Format) -> Result<bool> {
    let header = Reader::open(file).ok().map(|reader| reader.header());
    let Some(mut position) =
        header.filter(|header| header.format == format).map(|header| header.position)
    else {
        return Ok(false);
    };
    loop {
        let Backlog::Updates(updates) = snapshot.updates_after(position, 1 << 20)? else {
            return Ok(false);
        };
        match updates.last() {
            _ if updates.iter().any(|update| MitUpdate::express(update).is_none()) => {
                return Ok(false);
            }
            Some(last) => position = last.position,
            None => return Ok(true),
        }
    }
}

fn run_load(database: &Database, flags: &Flags<'_>) -> Result<()> {
    let [file] = flags.operands else { bail!("load takes one file\n{USAGE}") };
    let file = Path::new(file);
    let extent = load::extent(flags.has("-update"), flags.has("-force") || flags.has("--force"));
    load::load(database, file, flags.format, LoadOptions { extent, overwrite: Overwrite::ALL })?;
    if flags.has("-verbose") && file.is_file() {
        Reader::open(file)?.try_for_each(|record| record.map(|record| announce(&record)))?;
    }
    Ok(())
}

fn announce(record: &Record) {
    match record {
        Record::Principal(principal) => report::note(&principal.name),
        Record::Policy(policy) => report::note(format_args!("created policy {}", policy.name)),
    }
}
