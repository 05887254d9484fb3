use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io::{self, BufWriter, IsTerminal, Write};

use anyhow::{Context, Result, bail, ensure};
use kreplica_iprop::{Kind, Name};
use kreplica_kpropd::master_key_name;
use kreplica_migrate::diff;
use kreplica_store::{Error, Store, Timeline};
use kreplica_undo::{Applied, Plan};

use crate::database::{self, Database};
use crate::report::{self, say};
use crate::when::{self, WhenArgument};

/// How many records are shown before a question, so that the summary stays near it.
const SHOWN_BEFORE_ASKING: usize = 40;

/// Bring back deleted principals or policies, as they were when they were deleted
///
/// Run it on the primary. If one of them cannot be brought back, none is.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # Bring back a principal, with its password
  kreplica undelete alice
  # Bring back the key that every login needs
  kreplica undelete krbtgt/EXAMPLE.COM")]
pub struct Undelete {
    #[command(flatten)]
    options: Options,
    /// The principals or policies to bring back. The realm may be left out
    #[arg(value_name = "NAME", required = true)]
    names: Vec<OsString>,
}

/// Put records back as they were at an earlier moment
///
/// Run it on the primary. It is one new change, which reaches the replicas like any other, and can
/// itself be undone. Failure counts and locks stay as they are.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # Put one principal back as it was ten minutes ago
  kreplica revert --to '10m ago' alice
  # See what going back to serial 1234 would change
  kreplica revert --to 1234 --all --dry-run")]
pub struct Revert {
    #[command(flatten)]
    options: Options,
    /// The moment to go back to: a serial, a date or time, or a phrase such as "10m ago"
    #[arg(long, value_name = "WHEN")]
    to: WhenArgument,
    /// Put every record back, and remove those that were added since
    #[arg(long, conflicts_with_all = ["names", "policy"])]
    all: bool,
    /// Do not ask before --all. It is needed when there is no terminal to ask on
    #[arg(long)]
    yes: bool,
    /// The principals or policies to put back. The realm may be left out
    #[arg(value_name = "NAME", required_unless_present = "all")]
    names: Vec<OsString>,
}

#[derive(clap::Args)]
struct Options {
    #[command(flatten)]
    database: Database,
    /// The names are those of policies. It is needed only where a principal has the same name
    #[arg(long)]
    policy: bool,
    /// Show what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Consent {
    Given,
    Ask,
    /// There is no terminal to ask on.
    Lacking,
}

impl Undelete {
    pub fn run(self) -> Result<()> {
        let (store, timeline) = self.options.open()?;
        let names = self.options.names(&timeline, &self.names)?;
        let plan = Plan::undelete(&timeline, &names, master_key_name);
        self.options.carry_out(plan, &store, &timeline, Consent::Given)
    }
}

impl Revert {
    pub fn run(self) -> Result<()> {
        let (store, timeline) = self.options.open()?;
        let moment = when::find(self.to, &timeline)?;
        let plan = if self.all {
            Plan::revert_all(&timeline, moment, master_key_name)
        } else {
            let names = self.options.names(&timeline, &self.names)?;
            Plan::revert(&timeline, moment, &names, master_key_name)
        };
        let consent = match self.all && !self.yes {
            false => Consent::Given,
            true if io::stdin().is_terminal() => Consent::Ask,
            true => Consent::Lacking,
        };
        print(format_args!("going back to {}", moment.date))?;
        self.options.carry_out(plan, &store, &timeline, consent)
    }
}

impl Options {
    fn open(&self) -> Result<(Store, Timeline)> {
        let store = self.database.open()?;
        let state = store.state()?;
        let needs_primary = !self.dry_run && state.membership.is_none();
        if let Some(primary) = state.role.primary().filter(|_| needs_primary) {
            return Err(Error::Replica(primary.into()).into());
        }
        let timeline = store.timeline()?;
        ensure!(
            timeline.retention().keep.0 > 0,
            "this host keeps no history, so nothing can be undone here; try a backup, and turn the \
             history on with `kreplica history --keep 30d`"
        );
        Ok((store, timeline))
    }

    /// A name is a principal's, unless the store and its history know only a policy by it.
    fn names(&self, timeline: &Timeline, texts: &[OsString]) -> Result<BTreeSet<Name>> {
        let mut readings = Vec::new();
        for text in texts {
            let mut possible = database::possible_names(timeline.snapshot(), text)?;
            possible.retain(|name| !self.policy || name.kind() == Kind::Policy);
            readings.push(possible);
        }
        let all = readings.iter().flatten().cloned().collect();
        let changes = timeline.changes_to(&all, timeline.oldest()?)?;
        let mut names = BTreeSet::new();
        for possible in readings {
            let mut known = Vec::new();
            for name in &possible {
                if changes.of(name).next().is_some() || timeline.snapshot().get(name)?.is_some() {
                    known.push(name);
                }
            }
            let name = known.first().copied().or(possible.first());
            names.insert(name.context("a policy cannot have that name")?.clone());
        }
        Ok(names)
    }

    fn carry_out(
        &self,
        plan: kreplica_undo::Result<Plan<'_>>,
        store: &Store,
        timeline: &Timeline,
        consent: Consent,
    ) -> Result<()> {
        let plan = plan.context("nothing was changed")?;
        let is_asking = consent == Consent::Ask && !self.dry_run;
        show(&plan, timeline, if is_asking { SHOWN_BEFORE_ASKING } else { usize::MAX })?;
        if plan.records() == 0 || self.dry_run {
            return print("nothing was changed");
        }
        match consent {
            Consent::Given => {}
            Consent::Ask => ensure!(report::agrees("Make these changes?")?, "nothing was changed"),
            Consent::Lacking => bail!("nothing was changed; to make these changes, add --yes"),
        }
        let Applied { before, after } = plan.apply(store).map_err(|error| match error {
            kreplica_undo::Error::Store(error) => anyhow::Error::from(error),
            refusal => anyhow::Error::from(refusal).context("nothing was changed"),
        })?;
        Ok(say!("done, at serial {after}; to take this back, revert to serial {before}")?)
    }
}

/// Shows up to `most` records, and sums all of them up.
fn show(plan: &Plan<'_>, timeline: &Timeline, most: usize) -> Result<()> {
    let realm_suffix = diff::realm_suffix(timeline.snapshot().realm()?.as_deref());
    let mut output = BufWriter::new(io::stdout().lock());
    let mut totals = Totals::default();
    for (index, step) in plan.steps().enumerate() {
        let step = step?;
        let key_change = step.key_change();
        totals.returning += u64::from(step.present.is_none());
        totals.removed += u64::from(step.target.is_none());
        totals.changed += u64::from(step.present.is_some() && step.target.is_some());
        if let Some(change) = &key_change {
            totals.passwords += u64::from(change.password_back.is_some());
            totals.keytabs += u64::from(!change.versions_lost.is_empty());
        }
        if index >= most {
            continue;
        }
        let differences = step.differences(&realm_suffix);
        let mut lines: Vec<_> = differences.iter().map(ToString::to_string).collect();
        if let (Some(change), Some(first)) = (key_change, differences.first()) {
            lines.push(format!("{}: {change}", first.label()));
        }
        writeln!(output, "{}", lines.join("\n")).context(UNSHOWN)?;
    }
    output.flush().context(UNSHOWN)?;
    if plan.records() > most {
        print(format_args!("... and {} more records; --dry-run shows all", plan.records() - most))?;
    }
    plan.notices().iter().for_each(report::warn);
    let Totals { returning, changed, removed, passwords, keytabs } = totals;
    print(format_args!(
        "records: {returning} brought back, {changed} changed, {removed} removed; passwords that \
         come back: {passwords}; principals whose keytabs stop working: {keytabs}"
    ))
}

#[derive(Default)]
struct Totals {
    returning: u64,
    changed: u64,
    removed: u64,
    passwords: u64,
    keytabs: u64,
}

const UNSHOWN: &str = "nothing was changed, because the plan could not be shown";

/// A closed pipe is an error here. Exiting 0, as other commands do, would say that the undo was made.
fn print(line: impl std::fmt::Display) -> Result<()> {
    say!("{line}").context(UNSHOWN)
}
