use std::fmt;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use kreplica_backup::{Backup, Catalogue, Realm};
use kreplica_dump::{Key, Position, Record};
use kreplica_iprop::{Kind, Name, When};
use kreplica_store::{Author, Error, Extent, Guard, LoadOptions, LoadReport, Overwrite};
use kreplica_store::{Rebuild, State, Store, Transaction, file_path};

use crate::backup_source::{Keys, Place};
use crate::database::Database;
use crate::report::{self, say};
use crate::when::WhenArgument;

/// Rebuild the store from a backup, at its last commit or at an earlier moment
///
/// The backup is one that `kreplica serve --backup` wrote. A restore that fails or is killed
/// changes nothing. The stash file is not in a backup, and must be put back separately.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # Make a new store, at the last commit
  kreplica restore -d restored --identity backup.key /var/backups/kreplica
  # Put the primary's store back to serial 1. The replicas follow
  kreplica restore --force --at 1 --identity backup.key /var/backups/kreplica")]
pub struct Restore {
    #[command(flatten)]
    database: Database,
    #[command(flatten)]
    keys: Keys,
    /// The moment to restore: a serial, a date or time, or a phrase such as "10m ago"
    /// [default: the last commit]
    #[arg(long, value_name = "WHEN")]
    at: Option<WhenArgument>,
    /// Replace the records of a store that exists, as one change that replicates. If the store is
    /// damaged, build a new one
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    place: Place,
}

/// What a restore put in a store.
pub struct Summary {
    position: Position,
    principals: u64,
    policies: u64,
    /// Each version, with how many principals have their keys under it.
    master_key_versions: Vec<(u16, u64)>,
    lockout_mode: String,
    changes: LoadReport,
    state: State,
}

/// What is in the place of the store.
enum Existing {
    Nothing,
    Sound(Store),
    Damaged(String),
}

impl Restore {
    pub fn run(self) -> Result<()> {
        let name = std::path::absolute(self.database.name()?)?;
        let identities = self.keys.read()?;
        let location = self.place.open()?;
        let existing = existing(&name, self.force)?;
        let catalogue = Catalogue::read(&location)?;
        let host = catalogue.only_host()?;
        let scratch = name.parent().unwrap_or(&name);
        ensure!(scratch.is_dir(), "there is no folder {}; make it first", scratch.display());
        let backup = Backup { location: &location, host, identities: &identities, scratch };
        let at = self.at.map(WhenArgument::moment);
        let summary = match &existing {
            Existing::Nothing => into_new_store(&backup, at, &name)?,
            Existing::Sound(store) => with_warnings(&backup, at, |realm| replace(store, realm))?,
            Existing::Damaged(cause) => {
                with_warnings(&backup, at, |realm| rebuild(&name, cause, realm))?
            }
        };
        say!("restored {summary}")?;
        say!("{}", summary.master_keys())?;
        if let Existing::Sound(_) = existing {
            let serial = summary.state.history.head.serial;
            return Ok(say!("the store is now at serial {serial}: {}", summary.changes)?);
        }
        if summary.lockout_mode != summary.state.sharing.mode.to_string() {
            let mode = summary.lockout_mode.escape_debug();
            report::warn(format_args!(
                "the lockout mode was `{mode}` when the backup last saw it; to have that again, run \
                 `kreplica lockout share {mode}`"
            ));
        }
        Ok(())
    }
}

/// Makes a store at the backup's own position, so that replicas at that position follow it.
pub fn into_new_store(backup: &Backup<'_>, at: Option<When>, name: &Path) -> Result<Summary> {
    let files = ["", "-lock", "-counters"].map(|suffix| file_path(name, suffix));
    let made: Vec<_> = files.iter().filter(|path| path.symlink_metadata().is_err()).collect();
    let restored = with_warnings(backup, at, |realm| {
        let store = Store::open_or_create(name)?;
        let summary = fill(&store, realm, Overwrite::ALL)?;
        for name in kreplica_kpropd::missing_realm_keys(&store.snapshot()?)? {
            report::warn(format_args!(
                "the realm had no {name} at that moment, so no KDC can use this store; restore an \
                 earlier one with --at and --force"
            ));
        }
        Ok(summary)
    });
    // Files that nothing was committed to count as no store, so one that stays does no harm.
    if restored.is_err() && matches!(Store::open(name), Err(Error::NotFound(_))) {
        for path in made {
            let _ = std::fs::remove_file(path);
        }
    }
    restored
}

fn with_warnings(
    backup: &Backup<'_>,
    at: Option<When>,
    load: impl FnMut(&mut Realm) -> Result<Summary>,
) -> Result<Summary> {
    let restored = backup.restore(at, load)?;
    restored.warnings.iter().for_each(report::warn);
    Ok(restored.loaded)
}

fn existing(name: &Path, is_forced: bool) -> Result<Existing> {
    let checked = Store::open(name).and_then(|store| {
        if is_forced {
            store.snapshot()?.check()?;
        }
        Ok(store)
    });
    let existing = match checked {
        Err(Error::NotFound(_)) => return Ok(Existing::Nothing),
        Err(Error::Damaged(cause)) => Existing::Damaged(cause),
        checked => Existing::Sound(checked?),
    };
    if let Existing::Sound(store) = &existing {
        refuse_replica(&store.state()?)?;
    }
    ensure!(
        is_forced,
        "there is a store at {} already; to replace its records, add --force, or to restore beside \
         it, give another place with -d",
        name.display()
    );
    Ok(existing)
}

fn refuse_replica(state: &State) -> Result<()> {
    let Some(primary) = state.role.primary() else { return Ok(()) };
    ensure!(
        state.membership.is_none(),
        "this member is not its cluster's primary; restore on the primary, which `kreplica cluster \
         status` names, and this host follows. If no member can become the primary, run `kreplica \
         cluster force-primary` here first"
    );
    bail!(
        "this store is a read-only replica; restore on the primary, {primary}, and this host \
         follows. If the primary is lost, run `kreplica promote` here first"
    )
}

/// Loads a store that has no records, and gives it the backup's position.
fn fill(store: &Store, realm: &mut Realm, overwrite: Overwrite) -> Result<Summary> {
    let mut transaction = store.begin(Author::Local)?;
    ensure!(!transaction.state().has_data(), "another program has made the store meanwhile");
    transaction.adopt_position(realm.position());
    let options = LoadOptions { extent: Extent::Full(Guard::None), overwrite };
    let changes = transaction.load(realm, options)?;
    Summary::commit(transaction, realm, changes)
}

/// An ordinary load, which replicates and can be undone.
fn replace(store: &Store, realm: &mut Realm) -> Result<Summary> {
    let own_realm = store.snapshot()?.realm()?;
    let master = own_realm.map(|it| Name::Principal(kreplica_kpropd::master_key_name(&it)));
    let mut transaction = store.begin(Author::Local)?;
    let before = transaction.state().history.head.serial;
    let held = newest_key(&mut transaction, master.as_ref())?;
    let options =
        LoadOptions { extent: Extent::Full(Guard::RealmKeys), overwrite: Overwrite::NOTHING };
    let changes = transaction.load(realm, options).map_err(|error| match error {
        Error::WouldRemove { what, .. } => anyhow!(
            "the backup lacks {what} at {}, so nobody could log in; choose another moment with \
             --at, or if the backup is another realm's, another place with -d",
            realm.position()
        ),
        _ => error.into(),
    })?;
    let restored = newest_key(&mut transaction, master.as_ref())?;
    // The stash files have moved on with the store, and no KDC could open the older `K/M`.
    if let (Some(held), Some(restored)) = (&held, &restored) {
        ensure!(
            held.kvno <= restored.kvno,
            "the store has master key version {}, and the backup has only version {} at {}, so no \
             KDC could start with today's stash file; choose a later moment with --at, or restore \
             beside the store with -d. If a wrong load brought the store's master key, undo that \
             with `kreplica revert` first",
            held.kvno,
            restored.kvno,
            realm.position()
        );
    }
    let summary = Summary::commit(transaction, realm, changes)?;
    if held != restored {
        report::warn(format_args!(
            "the backup's master key is not the one that the store had, so the stash file of every \
             KDC must hold the backup's, or that KDC cannot start; to take this restore back, run \
             `kreplica revert --to {before} --all`"
        ));
    }
    Ok(summary)
}

/// The newest key of the master key principal, which is the one that a stash file must hold.
fn newest_key(transaction: &mut Transaction<'_>, master: Option<&Name>) -> Result<Option<Key>> {
    let Some(master) = master else { return Ok(None) };
    let principal = transaction.get(master)?.and_then(Record::into_principal);
    Ok(principal.and_then(|it| it.keys.iter().max_by_key(|key| key.kvno).cloned()))
}

/// Builds a new store, which takes the place of one that is damaged.
fn rebuild(name: &Path, damage: &str, realm: &mut Realm) -> Result<Summary> {
    let rebuild = Rebuild::begin(name)?;
    refuse_replica(&rebuild.store().state()?)?;
    let summary = fill(rebuild.store(), realm, Overwrite::NOTHING)?;
    let missing = kreplica_kpropd::missing_realm_keys(&rebuild.store().snapshot()?)?;
    ensure!(
        missing.is_empty(),
        "the backup lacks {} at {}, so the damaged store is left as it is; choose another moment \
         with --at",
        missing.join(" and "),
        realm.position()
    );
    let has_lost_role = rebuild.old_role().is_none();
    let (_, aside) = rebuild.finish().context("cannot put the new store in place")?;
    report::warn(format_args!(
        "the store was damaged ({damage}), so it was built anew; its old file is {}",
        aside.display()
    ));
    if has_lost_role {
        report::warn("its role and newest settings were lost, so start its daemon again");
    }
    Ok(summary)
}

impl Summary {
    /// Which stash file the records need, in words.
    pub fn master_keys(&self) -> String {
        let each = self.master_key_versions.iter();
        let each = each.map(|(version, count)| format!("version {version} ({count} principals)"));
        match each.collect::<Vec<_>>().join(" and ") {
            versions if versions.is_empty() => "no principal has keys".into(),
            versions => format!("it needs master key {versions}, from the realm's stash file"),
        }
    }

    fn commit(transaction: Transaction<'_>, realm: &Realm, changes: LoadReport) -> Result<Self> {
        Ok(Self {
            position: realm.position(),
            principals: transaction.count(Kind::Principal)?,
            policies: transaction.count(Kind::Policy)?,
            master_key_versions: realm.master_key_versions().clone().into_iter().collect(),
            lockout_mode: realm.lockout_mode().into(),
            changes,
            state: transaction.commit()?,
        })
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { principals, policies, position, .. } = self;
        write!(f, "{principals} principals and {policies} policies as of {position}")
    }
}
