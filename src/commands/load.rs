use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};
use kreplica_dump::{Format, Reader};
use kreplica_iprop::Kind;
use kreplica_store::{Author, Error, Extent, Guard, LoadOptions, Overwrite};
use kreplica_store::{Rebuild, Store, Transaction};

use crate::database::Database;
use crate::files;
use crate::report::{self, say};

/// Load a dump into the store
///
/// The store becomes equal to the dump, and is created if it does not exist. Only the records that
/// differ are written and sent to replicas. A load that fails or is killed changes nothing.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # Make the store equal to a dump
  kreplica load realm.dump
  # Add a dump's records, and keep this KDC's failure counts
  kreplica load --update --keep-local realm.dump")]
pub struct Load {
    #[command(flatten)]
    database: Database,
    /// Add the dump's records to the store, and keep the store's other records
    #[arg(long)]
    update: bool,
    /// Keep this KDC's own failure counts, login times and other data that is not replicated.
    /// A load of an iprop or ipropx dump always keeps them
    #[arg(long)]
    keep_local: bool,
    /// Load even if the dump lacks K/M, the realm's krbtgt or more than half of the store's
    /// principals. If the store is damaged, build a new one from the dump
    #[arg(long)]
    force: bool,
    /// The dump to read, in any format, or - for standard input
    file: PathBuf,
}

impl Load {
    pub fn run(self) -> Result<()> {
        let options = LoadOptions {
            extent: extent(self.update, self.force),
            overwrite: if self.keep_local { Overwrite::NOTHING } else { Overwrite::ALL },
        };
        Ok(say!("{}", load(&self.database, &self.file, None, options)?)?)
    }
}

pub fn extent(update: bool, force: bool) -> Extent {
    match (update, force) {
        (true, _) => Extent::Update,
        (false, true) => Extent::Full(Guard::None),
        (false, false) => Extent::Full(Guard::Realm),
    }
}

/// Gives a summary. With `expected`, a dump of another format is refused.
pub fn load(
    database: &Database,
    file: &Path,
    expected: Option<Format>,
    options: LoadOptions,
) -> Result<String> {
    let name = std::path::absolute(database.name()?)?;
    let mut reader = files::read_dump_at_rest(file, name.parent().unwrap_or(&name))?;
    let format = reader.header().format;
    if let Some(expected) = expected.filter(|expected| !(expected.is_iprop() && format.is_iprop()))
    {
        ensure!(format == expected, "{} is in the {format} format, not {expected}", reader.file());
    }
    let is_forced = options.extent == Extent::Full(Guard::None);
    let opened = Store::open_or_create(&name).and_then(|store| {
        if is_forced {
            store.snapshot()?.check()?;
        }
        Ok(store)
    });
    match opened {
        Err(Error::Damaged(cause)) if is_forced => rebuild(&name, &cause, &mut reader, options),
        opened => load_into(opened?.begin(Author::Local)?, &mut reader, options),
    }
}

/// Loads the dump into a new store, which takes the place of one that is damaged.
fn rebuild(
    name: &Path,
    damage: &str,
    reader: &mut Reader<'_>,
    options: LoadOptions,
) -> Result<String> {
    let rebuild = Rebuild::begin(name)?;
    ensure!(
        rebuild.store().state()?.membership.is_none(),
        "the store is damaged ({damage}), and is a member of a cluster; its daemon replaces it from \
         the primary. If no other member is left, move its .kreplica files aside, and load again"
    );
    let summary = load_into(rebuild.store().begin(Author::Local)?, reader, options)?;
    // The replicas would follow the new store, and nobody could log in anywhere.
    let missing = kreplica_kpropd::missing_realm_keys(&rebuild.store().snapshot()?)?;
    ensure!(
        missing.is_empty(),
        "{} lacks {}, so the damaged store is left as it is; use a replica's dump, or add the \
         missing records from a backup",
        reader.file(),
        missing.join(" and ")
    );
    let has_lost_settings = rebuild.old_role().is_none();
    let (store, aside) = rebuild.finish()?;
    report::warn(format_args!(
        "the store was damaged ({damage}), so it was built anew; its old file is {}",
        aside.display()
    ));
    if has_lost_settings {
        report::warn(format_args!(
            "its role and newest settings were lost: start its daemon again, and if the lockout \
             mode should not be `{}`, set it with `kreplica lockout share`",
            store.state()?.sharing.mode
        ));
    }
    Ok(summary)
}

fn load_into(
    mut transaction: Transaction<'_>,
    reader: &mut Reader<'_>,
    options: LoadOptions,
) -> Result<String> {
    let format = reader.header().format;
    let loaded = transaction.load(reader, options);
    // The warnings are shown even if the load fails, because one of them may explain why.
    files::show_warnings(reader);
    let loaded = loaded.map_err(|error| match error {
        Error::WouldRemove { .. } => anyhow!("{error} If it is as you meant it, add --force"),
        _ => error.into(),
    })?;
    let principals = transaction.count(Kind::Principal)?;
    let policies = transaction.count(Kind::Policy)?;
    let serial = transaction.commit()?.history.head.serial;
    if !loaded.missing_policies.is_empty() {
        let names: Vec<_> = loaded.missing_policies.iter().map(ToString::to_string).collect();
        report::warn(format_args!(
            "principals name policies that the dump lacks: {}",
            names.join(", ")
        ));
    }
    if policies > 0 && matches!(format, Format::B7 | Format::R13 | Format::Iprop) {
        report::warn(format_args!(
            "the {format} format has no lockout policy fields, so its policies lock nobody"
        ));
    }
    Ok(format!("{principals} principals and {policies} policies at serial {serial}: {loaded}"))
}
