//! Copies the database between one of MIT's modules and the store, and proves each copy.
//!
//! The proof is that MIT's own `kdb5_util`, with the `kdc.conf` that is about to take effect, dumps
//! the same records as before. Dumps are files with no name, so a kill leaves no keys behind.

use std::fs::{self, DirBuilder, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use kreplica_dump::{Format, Ordered, Patterns, Reader, Timestamp};
use kreplica_kpropd::mit::settings::has_iprop;
use kreplica_migrate::diff::{self, Local};
use kreplica_store::{Author, Extent, Guard, LoadOptions, Order, Overwrite, Store, file_path};

use crate::host::{Draft, Host, STORE};
use crate::journal::{Journal, Run, Stage};
use crate::{files, interruption, programs};

/// The endings of the files of db2 and klmdb that hold records, and of those that go with them.
const MIT_DATA: [&str; 3] = ["", ".kadm5", ".mdb"];
const MIT_OTHERS: [&str; 6] =
    [".ok", ".kadm5.lock", ".ulog", ".mdb-lock", ".lockout.mdb", ".lockout.mdb-lock"];

/// A dump in a file with no name.
pub(crate) struct Dump(File);

/// What becomes of `iprop_enable`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Iprop {
    Kept,
    TurnedOff,
}

/// The `kdc.conf` that puts MIT's programs on the store. It fails unless they could then run.
pub(crate) fn draft_for_store(host: &Host, iprop: Iprop) -> Result<Draft> {
    let is_on_store = host.is_on_store()?;
    let draft = host.draft(|profile| {
        if !is_on_store {
            profile.set_library(&host.module, STORE);
        }
        if iprop == Iprop::TurnedOff {
            profile.turn_off("realms", &host.realm, "iprop_enable");
        }
    })?;
    ensure!(draft.library(host)? == STORE, set_elsewhere(host, "db_library"));
    let still_has_iprop = iprop == Iprop::TurnedOff && draft.with_config(host, has_iprop)?;
    ensure!(!still_has_iprop, set_elsewhere(host, "iprop_enable"));
    require_module(host, &draft)?;
    Ok(draft)
}

pub(crate) fn set_elsewhere(host: &Host, setting: &str) -> String {
    format!(
        "{setting} is set in krb5.conf or in an included file; move that line into {}, which is \
         the only file that kreplica edits",
        host.kdc_conf.display()
    )
}

/// Asks the module for a store that is not there. Only a module that has loaded names the path.
fn require_module(host: &Host, draft: &Draft) -> Result<()> {
    let folder = tempfile::tempdir().context("cannot make a temporary folder")?;
    let absent = folder.path().join("absent").display().to_string();
    let mut kdb5_util = host.kdb5_util(Some(draft))?;
    match programs::run(kdb5_util.args(["-x", &format!("dbname={absent}"), "dump"])) {
        Err(error) if !format!("{error:#}").contains(&absent) => Err(error.context(
            "MIT's programs cannot load kreplica's database module; install the one for this \
             release of MIT as kreplica.so, beside MIT's db2.so",
        )),
        _ => Ok(()),
    }
}

/// Copies MIT's database into a new store, and makes `draft` the `kdc.conf`.
pub(crate) fn move_to_store(
    host: &Host,
    draft: &Draft,
    prepare: fn(&Store) -> Result<()>,
) -> Result<()> {
    host.require_no_writer()?;
    let written = last_written(host);
    let dump = Dump::by_mit(host, None)?;
    let store = new_store(host)?;
    dump.load_into(&store)?;
    let missing = kreplica_kpropd::missing_realm_keys(&store.snapshot()?)?;
    ensure!(missing.is_empty(), "the database lacks {}", missing.join(" and "));
    prepare(&store)?;
    interruption::check()?;
    dump.require_equal(&Dump::by_mit(host, Some(draft))?, Local::Included)
        .context("the store differs from the database")?;
    host.require_no_writer()?;
    // A KDC that was left running records logins, which are not worth stopping for.
    if last_written(host) != written {
        dump.require_equal(&Dump::by_mit(host, None)?, Local::Ignored)
            .context("the database was changed during the move; stop whatever writes to it")?;
    }
    switch_to_store(host, draft, &store)
}

/// An empty store. One that the KDC was not using is kept under another name.
pub(crate) fn new_store(host: &Host) -> Result<Store> {
    if !store_files(host).is_empty() {
        let folder = folder_for_old_store(host);
        set_store_aside(host, &folder)?;
        tracing::warn!("a store that the KDC did not use is now in {}", folder.display());
    }
    Journal::reach(host, Stage::Copying)?;
    Ok(Store::open_or_create(&host.database)?)
}

pub(crate) fn switch_to_store(host: &Host, draft: &Draft, store: &Store) -> Result<()> {
    give_to_kdc(host, &store_files(host))?;
    interruption::check()?;
    if let Some(Run::SetUp { before, .. }) = Journal::read(host)?.run {
        before.kdc_conf.require_unchanged()?;
    }
    Journal::reach(host, Stage::Switched(store.state()?.history.head.serial.0))?;
    files::replace(&host.kdc_conf, &draft.text)
}

/// The KDC runs as the owner of its database, or of the folder if it has none yet.
pub(crate) fn give_to_kdc(host: &Host, paths: &[PathBuf]) -> Result<()> {
    let old = mit_files(host, &[".ok", ".mdb"]).pop();
    let owned = old.as_deref().or(host.database.parent());
    let owner = owned.and_then(|path| path.metadata().ok());
    // Only root can give files away.
    let is_root = rustix::process::geteuid().is_root();
    owner.filter(|_| is_root).map_or(Ok(()), |owner| files::give(paths, &owner))
}

/// Copies the store into the module that `draft` names. `kdc.conf` is left to the caller.
pub(crate) fn copy_back(host: &Host, store: &Store, draft: &Draft) -> Result<()> {
    host.require_no_writer()?;
    let snapshot = store.snapshot()?;
    let dump = Dump::empty(host)?;
    snapshot.write_dump(&dump.0, Format::V7, &Patterns::default(), Order::Ascending)?;
    let mut load = host.kdb5_util(Some(draft))?;
    load.arg("load").stdin(dump.reopen()?).arg("/dev/stdin").stdout(host.lock.share()?);
    programs::run(&mut load).context("cannot load the store's data").inspect_err(|_| {
        // db2's temporary database holds keys. One that stays is replaced by the next load.
        let temporary = files::family(&host.database, |ending| ending.starts_with(b"~"));
        temporary.iter().for_each(|file| drop(files::remove(file)));
    })?;
    dump.require_equal(&Dump::by_mit(host, Some(draft))?, Local::Included)
        .context("the database differs from the store")?;
    if let Ok(owner) = file_path(&host.database, "").metadata() {
        files::give(&mit_files(host, &[&MIT_DATA[..], &MIT_OTHERS].concat()), &owner)?;
    }
    host.require_no_writer()?;
    let head = snapshot.state().history.head;
    drop(snapshot);
    ensure!(store.state()?.history.head == head, "the store was changed meanwhile; try again");
    Ok(())
}

/// A name for [`set_store_aside`] that is not taken.
pub(crate) fn folder_for_old_store(host: &Host) -> PathBuf {
    let name = |time: u32| file_path(&host.database, &format!(".old-{time}"));
    let mut time = Timestamp::now().0;
    while name(time).exists() {
        time = time.wrapping_add(1);
    }
    name(time)
}

/// Moves the store's files into a folder, under the same names. It may be repeated.
pub(crate) fn set_store_aside(host: &Host, folder: &Path) -> Result<()> {
    for file in store_files(host) {
        let attempt = || {
            DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
            fs::rename(&file, folder.join(file.file_name().unwrap_or_default()))
        };
        attempt().with_context(|| format!("cannot move {} aside", file.display()))?;
    }
    Ok(())
}

impl Dump {
    /// What `kdb5_util` dumps with `draft`, or with the `kdc.conf` that is in force.
    pub fn by_mit(host: &Host, draft: Option<&Draft>) -> Result<Self> {
        let dump = Self::empty(host)?;
        programs::run(host.kdb5_util(draft)?.arg("dump").stdout(dump.0.try_clone()?))
            .context("cannot dump the database")?;
        // kdb5_util does not notice that its output is cut short.
        let room = rustix::fs::fstatvfs(&dump.0)?;
        ensure!(
            room.f_bavail > 0,
            "the disk of {} is full; it needs room for the store and for two dumps",
            host.database.display()
        );
        Ok(dump)
    }

    pub fn load_into(&self, store: &Store) -> Result<()> {
        let options = LoadOptions { extent: Extent::Full(Guard::None), overwrite: Overwrite::ALL };
        let mut transaction = store.begin(Author::Local)?;
        transaction.load(&mut self.reader()?, options)?;
        Ok(transaction.commit().map(drop)?)
    }

    /// The file, with an offset of its own.
    pub fn reopen(&self) -> Result<File> {
        Ok(File::open(format!("/proc/self/fd/{}", self.0.as_raw_fd()))?)
    }

    fn empty(host: &Host) -> Result<Self> {
        let folder = host.database.parent().unwrap_or(&host.database);
        let file = tempfile::tempfile_in(folder);
        file.map(Self).with_context(|| format!("cannot write in {}", folder.display()))
    }

    fn reader(&self) -> Result<Reader<'static>> {
        Ok(Reader::new(self.reopen()?, "the dump")?)
    }

    fn require_equal(&self, other: &Self, local: Local) -> Result<()> {
        let in_order = |dump: &Self| anyhow::Ok(Ordered::surveyed(dump.reader()?, dump.reader()?));
        diff::compare(&mut in_order(self)?, &mut in_order(other)?, local, |difference| {
            bail!("{difference}")
        })
    }
}

fn store_files(host: &Host) -> Vec<PathBuf> {
    let mut files = kreplica_store::file_paths(&host.database);
    files.retain(|file| file.symlink_metadata().is_ok());
    files
}

fn mit_files(host: &Host, endings: &[&str]) -> Vec<PathBuf> {
    files::family(&host.database, |ending| endings.iter().any(|it| it.as_bytes() == ending))
}

fn last_written(host: &Host) -> Vec<Option<SystemTime>> {
    let time = |file: &PathBuf| file.metadata().and_then(|facts| facts.modified()).ok();
    mit_files(host, &[".ok", ".kadm5", ".mdb"]).iter().map(time).collect()
}
