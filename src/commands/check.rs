use std::io::{BufWriter, Write};
use std::path::PathBuf;

use anyhow::Result;
use kreplica_dump::{Error, Timestamp};
use kreplica_migrate::census::{Census, Group, Summary};
use serde_json::json;

use crate::files;
use crate::report::Outcome;

/// Report every fault in a dump, and sum up its realm; exit 1 if it has faults
#[derive(clap::Args)]
pub struct Check {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// A dump of any format, or - for standard input
    file: PathBuf,
}

impl Check {
    pub fn run(self) -> Result<Outcome> {
        let (mut dump, mut census) =
            (files::read_in_order(&self.file)?, Census::new(Timestamp::now()));
        let (mut out, mut faults) = (BufWriter::new(std::io::stdout().lock()), 0u64);
        // Faults are written as they are found, because there may be millions.
        write!(out, "{}", if self.json { "{\n  \"faults\": [" } else { "" })?;
        loop {
            match dump.advance() {
                Ok(true) => census.add(dump.record())?,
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
        }
        let (summary, format) = (census.finish()?, dump.header().format.to_string());
        if self.json {
            let mut rest = json!({"warnings": warnings, "format": format});
            rest.as_object_mut()
                .into_iter()
                .zip(json!(summary).as_object())
                .for_each(|(rest, summary)| rest.extend(summary.clone()));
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
        write!(out, "{}\n    {object}", if earlier > 0 { "," } else { "" })
    }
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
