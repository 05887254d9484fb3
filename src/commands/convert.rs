use std::collections::{BTreeMap, BTreeSet};
use std::io::{BufWriter, IntoInnerError};
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use kreplica_dump::{Format, Header, Losses, Ordered, Patterns, Record, Writer};
use kreplica_migrate::ldif::{self, Aliases, Ldif};

use crate::files::{self, Output};
use crate::report;

/// Convert a dump to another format
///
/// If the new format has no room for some of the data, it says what would be lost and refuses.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # Read a dump as JSON
  kreplica convert --to jsonl realm.dump
  # Take two principals and their policies out of a dump
  kreplica convert --to v7 --match '(alice|bob)@.*' realm.dump two.dump")]
pub struct Convert {
    /// The format to write: b7, r13, v6 (or r18), v7, iprop, ipropx, jsonl or ldif
    #[arg(long, value_name = "FORMAT")]
    to: Target,
    /// Convert even if the new format has no room for some of the data
    #[arg(long)]
    allow_loss: bool,
    /// Keep only the principals whose whole name matches this extended regular expression, and the
    /// policies that they use
    #[arg(long = "match", value_name = "PATTERN")]
    patterns: Vec<String>,
    /// With --to ldif, the directory's existing ldap_kerberos_container_dn [default: a new
    /// cn=krbContainer in the realm's domain]
    #[arg(long, value_name = "DN")]
    ldap_container: Option<String>,
    /// The dump to read, in any format but ldif, or - for standard input
    #[arg(value_name = "IN")]
    input: PathBuf,
    /// The file to write [default: standard output]
    #[arg(value_name = "OUT")]
    output: Option<PathBuf>,
}

#[derive(Clone, Copy)]
enum Target {
    Dump(Format),
    Ldif,
}

impl FromStr for Target {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        if name == "ldif" {
            Ok(Self::Ldif)
        } else {
            name.parse()
                .map(Self::Dump)
                .map_err(|known| format!("{known}, and convert has ldif too"))
        }
    }
}

impl Convert {
    pub fn run(self) -> Result<()> {
        let mut links = BTreeMap::new();
        let note_alias = |record: &Record| {
            if let Record::Principal(alias) = record {
                links.extend(alias.alias_target().map(|target| (alias.name.clone(), target)));
            }
        };
        let mut selection = Selection {
            dump: match self.to {
                Target::Dump(_) => files::read_in_order(&self.input)?,
                Target::Ldif => files::preview_and_read_in_order(&self.input, note_alias)?,
            },
            patterns: Patterns::new(&self.patterns)?,
            policies: BTreeSet::new(),
            kept: 0,
        };
        let output = Output::create(self.output.as_deref())?;
        let mut losses = Losses::default();
        let output = match self.to {
            Target::Dump(format) => {
                let mut writer = Writer::new(output, Header { format, ..selection.dump.header() });
                while selection.advance()? {
                    losses.note(selection.dump.record(), format);
                    if self.allow_loss || losses.is_empty() {
                        writer.write(selection.dump.record())?;
                    }
                }
                self.judge(&format.to_string(), &losses)?;
                writer.finish()?
            }
            Target::Ldif => {
                let aliases = Aliases::new(&links, |name| selection.patterns.matches(name));
                self.write_ldif(&mut selection, aliases, output)?
            }
        };
        files::show_warnings(selection.dump.reader());
        if selection.kept == 0 && !self.patterns.is_empty() {
            report::warn(
                "no principal matched; a pattern must match the whole name, realm included, as in 'alice@.*'",
            );
        }
        output.commit().map(drop)
    }

    fn write_ldif(
        &self,
        selection: &mut Selection,
        aliases: Aliases,
        output: Output,
    ) -> Result<Output> {
        ensure!(selection.advance()?, "there is nothing to write");
        let first = selection.dump.record().clone().into_principal();
        let realm = selection
            .dump
            .master_key()
            .or(first.as_ref())
            .context("the dump has no principal to name the realm")?
            .name
            .realm();
        let mut writer = Ldif::new(
            BufWriter::with_capacity(256 << 10, output),
            &realm,
            self.ldap_container.as_deref(),
            aliases,
        )?;
        let mut losses = Losses::default();
        let mut misfits = Losses::default();
        let mut has_record = true;
        while has_record {
            let record = selection.dump.record();
            if let Some(what) = ldif::loss(record) {
                losses.add(what, record);
            }
            if let Record::Principal(principal) = record
                && let Some(what) = writer.misfit(principal)
            {
                misfits.add(what, record);
            }
            if self.allow_loss || losses.is_empty() {
                writer.write(record)?;
            } else {
                writer.pass_over(record);
            }
            has_record = selection.advance()?;
        }
        for alias in writer.unplaced_aliases() {
            losses.add(
                "the alias (its target is not in the output) by the name",
                &Record::Principal(alias),
            );
        }
        let buffered = writer.finish();
        if let Err(refusal) = self.judge("ldif", &losses) {
            // Dropping a `BufWriter` would write out what it holds, and a refused conversion must
            // not do that.
            drop(buffered.into_parts());
            return Err(refusal);
        }
        if !misfits.is_empty() {
            report::warn(format_args!(
                "OpenLDAP takes only ASCII names of up to 220 bytes, so add with `ldapadd -c`; it will refuse\n{misfits}"
            ));
        }
        Ok(buffered.into_inner().map_err(IntoInnerError::into_error)?)
    }

    fn judge(&self, format: &str, losses: &Losses) -> Result<()> {
        match (losses.is_empty(), self.allow_loss) {
            (true, _) => {}
            (false, true) => report::warn(format_args!("the {format} format dropped:\n{losses}")),
            (false, false) => bail!(
                "the {format} format would drop:\n{losses}\nto convert anyway, add --allow-loss"
            ),
        }
        Ok(())
    }
}

/// The records that `--match` keeps.
struct Selection {
    dump: Ordered<'static>,
    patterns: Patterns,
    policies: BTreeSet<kreplica_dump::PolicyName>,
    kept: u64,
}

impl Selection {
    fn advance(&mut self) -> Result<bool> {
        while self.dump.advance()? {
            let is_kept = match self.dump.record() {
                _ if self.patterns.is_empty() => true,
                Record::Principal(principal) => self.patterns.matches(&principal.name),
                Record::Policy(policy) => self.policies.contains(&policy.name),
            };
            if is_kept {
                if let Record::Principal(principal) = self.dump.record()
                    && !self.patterns.is_empty()
                {
                    self.policies.extend(principal.policy());
                }
                self.kept += 1;
                return Ok(true);
            }
        }
        Ok(false)
    }
}
