use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io::{BufWriter, Write};

use anyhow::Result;
use kreplica_dump::Escaped;
use kreplica_iprop::{Act, Origin};
use kreplica_lockout::Seconds;
use kreplica_store::{Author, Error, Moment, Retention, Store, Timeline};
use kreplica_undo::{Listed, Listing};

use crate::database::{self, Database};
use crate::report::{self, say};
use crate::size::Size;
use crate::when::WhenArgument;

/// Show what was changed, when and by whom, or set how long that is kept
///
/// The oldest change comes first, and no keys are shown. Every host keeps a history of its own.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # See what happened in the last hour
  kreplica history --since '1h ago'
  # See every change to one principal
  kreplica history alice
  # Keep a week of history on this host
  kreplica history --keep 7d")]
pub struct History {
    #[command(flatten)]
    database: Database,
    /// Show only the changes after this serial, date or time, or phrase such as "10m ago"
    #[arg(long, value_name = "WHEN")]
    since: Option<WhenArgument>,
    /// Print each change as a JSON object on a line of its own
    #[arg(long)]
    json: bool,
    /// Set how long this host keeps replaced records, and with them old keys. It is 30d until it is
    /// set, and 0 keeps none
    #[arg(long, value_name = "TIME", value_parser = crate::keep::parse, conflicts_with_all = ["since", "json", "names"])]
    keep: Option<Seconds>,
    /// Set the history's size, which is 1G until it is set. Past that size, the oldest changes are
    /// dropped. A very large load gets room beyond it
    #[arg(long, value_name = "SIZE", conflicts_with_all = ["since", "json", "names"])]
    set_limit: Option<Size>,
    /// Show only the principals and policies with these names. The realm may be left out
    #[arg(value_name = "NAME")]
    names: Vec<OsString>,
}

impl History {
    pub fn run(self) -> Result<()> {
        let store = self.database.open()?;
        if self.keep.is_some() || self.set_limit.is_some() {
            return self.set_retention(&store);
        }
        let timeline = store.timeline()?;
        let mut names = BTreeSet::new();
        for text in &self.names {
            names.extend(database::possible_names(timeline.snapshot(), text)?);
        }
        let since = self.start(&timeline)?;
        let mut output = BufWriter::new(std::io::stdout().lock());
        let mut is_empty = true;
        for listed in Listing::new(&timeline, since, &names)?.iter() {
            is_empty = false;
            if self.json {
                writeln!(output, "{}", json(&listed?))?;
            } else {
                write_lines(&mut output, &listed?)?;
            }
        }
        if is_empty && !self.json {
            report::note(format_args!("no changes after {}; {}", since.date, kept(&timeline)?));
        }
        Ok(output.flush()?)
    }

    fn start(&self, timeline: &Timeline) -> Result<Moment> {
        match self.since.map(|since| timeline.moment(since.start())) {
            Some(Err(Error::NotRetained { oldest, .. })) => {
                report::note(format_args!("this host's history goes back only to {oldest}"));
                Ok(timeline.oldest()?)
            }
            moment => Ok(moment.unwrap_or_else(|| timeline.oldest())?),
        }
    }

    fn set_retention(&self, store: &Store) -> Result<()> {
        let mut transaction = store.begin(Author::Upkeep)?;
        let old = transaction.retention();
        transaction.set_retention(Retention {
            keep: self.keep.unwrap_or(old.keep),
            limit: self.set_limit.map_or(old.limit, |size| size.0),
        })?;
        if transaction.commit()?.has_data() {
            say!("{}", kept(&store.timeline()?)?)?;
        }
        Ok(())
    }
}

fn kept(timeline: &Timeline) -> Result<String> {
    let Retention { keep, limit } = timeline.retention();
    if keep.0 == 0 {
        return Ok("this host keeps no history, so nothing can be undone here".into());
    }
    Ok(format!(
        "this host keeps {keep} of history, within {limit} bytes; it has {} bytes, which go back to {}",
        timeline.bytes(),
        timeline.oldest()?.date
    ))
}

fn write_lines(output: &mut impl Write, listed: &Listed) -> std::io::Result<()> {
    let serial = listed.date.position.serial;
    let time = listed.date.time.seconds();
    let author = listed.author.as_deref().unwrap_or("unknown");
    let means = listed.origin.as_ref().map(means).map(|means| format!(" ({means})"));
    let means = means.unwrap_or_default();
    for difference in &listed.differences {
        writeln!(output, "{serial:>8}  {time}  {author}{means}  {difference}")?;
    }
    Ok(())
}

fn means(origin: &Origin) -> String {
    match origin.act {
        Act::Edit => origin.program.clone(),
        Act::Load | Act::Undo => format!("{} {}", origin.program, origin.act),
        Act::Resync => "full resync".into(),
        Act::Rewind => "undone in a failover".into(),
        Act::Repair => "verify --repair".into(),
    }
}

fn json(listed: &Listed) -> serde_json::Value {
    let fields = listed.differences.iter().filter(|it| it.field.is_some()).map(|it| {
        serde_json::json!({ "field": it.field, "change": it.change, "from": it.from, "to": it.to })
    });
    let of_whole = listed.differences.iter().find(|it| it.field.is_none());
    let position = listed.date.time.with_serial(listed.date.position.serial);
    let origin = listed.origin.as_ref();
    serde_json::json!({
        "serial": position.serial.0,
        "time": position.seconds.0,
        "microseconds": position.microseconds,
        "kind": listed.name.kind().to_string(),
        "name": Escaped(listed.name.as_bytes()).to_string(),
        "change": of_whole.map_or("changed", |it| it.change),
        "by": listed.author,
        "act": origin.map(|origin| origin.act.to_string()),
        "program": origin.map(|origin| &origin.program).filter(|name| !name.is_empty()),
        "fields": fields.collect::<Vec<_>>(),
    })
}
