use std::io::{BufWriter, Write};
use std::path::PathBuf;

use anyhow::Result;
use kreplica_dump::{Error, Ordered, Timestamp};
use kreplica_iprop::Name;
use kreplica_migrate::census::{Census, Group, Summary};
use kreplica_migrate::flaws::{Flaw, Inspector};
use serde_json::{Value, json};

use crate::files;
use crate::report::Outcome;

/// List every fault in a dump, and sum up its realm
///
/// A fault is a line that cannot be read, or a record that a KDC or kadmin cannot use. It exits 1 if
/// the dump has a fault.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # Check a dump before loading it
  kreplica check realm.dump")]
pub struct Check {
    /// Print the faults and the summary as one JSON object
    #[arg(long)]
    json: bool,
    /// The dump to read, in any format, or - for standard input
    file: PathBuf,
}

impl Check {
    pub fn run(self) -> Result<Outcome> {
        let now = Timestamp::now();
        let mut dump = files::read_in_order(&self.file)?;
        let mut census = Census::new(now);
        let mut inspector = Inspector::new(now);
        let mut out = BufWriter::new(std::io::stdout().lock());
        let mut faults = 0u64;
        // Faults are written as they are found, because there may be millions.
        write!(out, "{}", if self.json { "{\n  \"faults\": [" } else { "" })?;
        loop {
            match dump.advance() {
                Ok(true) => {
                    census.add(dump.record())?;
                    for flaw in inspector.inspect(dump.record(), dump.master_key()) {
                        self.write_flaw(&mut out, &dump, &flaw, faults)?;
                        faults += 1;
                    }
                }
                Ok(false) => break,
                Err(error) if error.line().is_none() => return Err(error.into()),
                Err(fault) => {
                    self.write_fault(&mut out, &fault, faults)?;
                    faults += 1;
                }
            }
        }
        let mut warnings: Vec<_> =
            dump.reader().warnings().iter().map(ToString::to_string).collect();
        if dump.master_key().is_none() {
            warnings.push("there is no K/M, so this is not a whole realm".into());
        } else if !inspector.has_seen_krbtgt() {
            warnings.push("the realm has no krbtgt, so this is not a whole realm".into());
        }
        let summary = census.finish()?;
        let format = dump.header().format.to_string();
        if self.json {
            let mut rest = json!({"warnings": warnings, "format": format});
            if let Some(rest) = rest.as_object_mut()
                && let Value::Object(summary) = json!(summary)
            {
                rest.extend(summary);
            }
            writeln!(out, "],{}", format!("{rest:#}").trim_start_matches('{'))?;
        } else {
            warnings.iter().try_for_each(|warning| writeln!(out, "warning: {warning}"))?;
            writeln!(
                out,
                "{format} dump: {} principals, {} policies, {faults} faults",
                summary.principals, summary.policies
            )?;
            write_summary(&mut out, &summary)?;
        }
        out.flush()?;
        Ok(Outcome::finding_if(faults > 0))
    }

    fn write_fault(
        &self,
        out: &mut impl Write,
        fault: &Error,
        earlier: u64,
    ) -> std::io::Result<()> {
        if !self.json {
            return writeln!(out, "{fault}");
        }
        let object = json!({"line": fault.line(), "field": fault.field(), "cause": fault.cause()});
        write_item(out, &object, earlier)
    }

    /// Writes a flaw of the record that `dump` has reached.
    fn write_flaw(
        &self,
        out: &mut impl Write,
        dump: &Ordered<'_>,
        flaw: &Flaw,
        earlier: u64,
    ) -> std::io::Result<()> {
        let name = Name::of(dump.record()).to_string();
        let line = dump.line();
        let field = &flaw.field;
        let cause = format!("{}; {}", flaw.cause, flaw.remedy);
        if !self.json {
            return writeln!(out, "{}:{line}: {name}: {field}: {cause}", dump.reader().file());
        }
        let object = json!({"line": line, "name": name, "field": field, "cause": cause});
        write_item(out, &object, earlier)
    }
}

fn write_item(out: &mut impl Write, fault: &Value, earlier: u64) -> std::io::Result<()> {
    write!(out, "{}\n    {fault}", if earlier > 0 { "," } else { "" })
}

fn write_summary(out: &mut impl Write, summary: &Summary) -> std::io::Result<()> {
    for (enctype, count) in &summary.enctypes {
        writeln!(out, "with {enctype} keys: {count}")?;
    }
    let mut group = |label: &str, group: &Group| {
        let names = &group.names[..group.names.len().min(5)];
        let more = if group.count > names.len() as u64 { ", ..." } else { "" };
        if names.is_empty() {
            writeln!(out, "{label}: 0")
        } else {
            writeln!(out, "{label}: {} ({}{more})", group.count, names.join(", "))
        }
    };
    group("with only weak keys", &summary.only_weak_keys)?;
    group("expired", &summary.expired)?;
    group("with an expired password", &summary.expired_passwords)?;
    group("locked out", &summary.locked)?;
    for (policy, users) in &summary.missing_policies {
        group(&format!("with the missing policy {policy}"), users)?;
    }
    for (policy, users) in &summary.lockout_without_preauth {
        group(
            &format!("never locked by the policy {policy}, for lack of requires_preauth"),
            users,
        )?;
    }
    Ok(())
}
