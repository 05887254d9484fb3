//! What a command finds on the host, and its ways to ask MIT's library and programs.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context as _, Result, bail, ensure};
use kreplica_kpropd::Config;
use kreplica_krb5::{Context, KdcConfig, Layout};
use kreplica_store::{Error, Role, Store, is_same_store};
use tempfile::NamedTempFile;

use crate::lock::Lock;
use crate::profile::Profile;
use crate::services::{Control, Services};
use crate::settings_file::SettingsFile;
use crate::{files, programs, users};

/// The name of kreplica's database module.
pub(crate) const STORE: &str = "kreplica";

/// Reads a settings file as `serve` does.
pub type ReadSettings = fn(&Path) -> Result<Config>;

/// The options that the commands share.
#[derive(Clone)]
pub struct Options {
    /// The daemon's settings file. Certificates go beside it.
    pub settings: PathBuf,
    /// How to read it.
    pub read_settings: ReadSettings,
    /// The realm, if not the default one.
    pub realm: Option<String>,
    /// The `database_name` that the administrator expects.
    pub database: Option<PathBuf>,
    /// Who stops and starts the services.
    pub control: Control,
}

/// One realm's KDC on this host. No other `init` or `join` runs while it exists.
pub struct Host {
    pub(crate) options: Options,
    pub(crate) realm: String,
    /// The realm's subsection of `[dbmodules]`.
    pub(crate) module: String,
    pub(crate) database: PathBuf,
    pub(crate) kdc_conf: PathBuf,
    pub(crate) stash: PathBuf,
    pub(crate) services: Services,
    pub(crate) lock: Lock,
}

/// A `kdc.conf` that is not in force, for MIT's library and programs to try.
pub(crate) struct Draft {
    pub text: Vec<u8>,
    file: NamedTempFile,
}

impl Host {
    /// Looks at the host, and changes nothing.
    pub fn survey(mut options: Options) -> Result<Self> {
        options.settings = std::path::absolute(&options.settings)?;
        let default = || Path::new(Layout::of_this_host().settings).join("kdc.conf");
        let kdc_conf = std::env::var_os("KRB5_KDC_PROFILE").map_or_else(default, PathBuf::from);
        let kdc_conf = std::path::absolute(kdc_conf)?;
        // MIT's library passes over a file that it may not read.
        files::read(&kdc_conf).context("run this as root")?;
        let context = Context::new(options.realm.as_deref())?;
        let config = KdcConfig::of(&context)?;
        let database = std::path::absolute(config.database_name()?)?;
        if let Some(expected) = options.database.as_ref().filter(|it| !is_same_store(it, &database))
        {
            bail!(
                "the KDC of {} has its database at {}, not at {}; leave out -d, or name the realm \
                 with -r",
                config.realm(),
                database.display(),
                expected.display()
            );
        }
        Ok(Self {
            lock: Lock::take(&database)?,
            services: Services::find(options.control)?,
            realm: config.realm().into(),
            module: config.module().into(),
            stash: std::path::absolute(config.stash_file()?)?,
            database,
            kdc_conf,
            options,
        })
    }

    /// Reads the Kerberos settings as they are now.
    pub(crate) fn with_config<T>(
        &self,
        read: impl FnOnce(&Context, &KdcConfig<'_>) -> Result<T>,
    ) -> Result<T> {
        let context = Context::new(Some(&self.realm))?;
        read(&context, &KdcConfig::of(&context)?)
    }

    /// The database module that MIT's programs would load now.
    pub(crate) fn library(&self) -> Result<String> {
        self.with_config(|_, config| library(config))
    }

    pub(crate) fn is_on_store(&self) -> Result<bool> {
        Ok(self.library()? == STORE)
    }

    /// `None` if there is none.
    pub(crate) fn store(&self) -> Result<Option<Store>> {
        match Store::open(&self.database) {
            Err(Error::NotFound(_)) => Ok(None),
            opened => Ok(Some(opened?)),
        }
    }

    /// Fails if a store that has been served has data, although `kdc.conf` does not name it. Either
    /// database could then be the newer one.
    pub(crate) fn require_one_database(&self, was_moved: bool) -> Result<()> {
        let Some(store) = self.store()? else { return Ok(()) };
        let state = store.state()?;
        let was_in_use = state.has_data() && (was_moved || state.role != Role::Standalone);
        ensure!(
            !was_in_use || self.is_on_store()?,
            "{} names {}, but this host has been on the store, which was last changed at {} and \
             may have the newer data. To keep the store's, set `db_library = {STORE}` again. To \
             keep the other, move {}* to another folder. Then run this again",
            self.kdc_conf.display(),
            self.library()?,
            state.history.head.seconds,
            kreplica_store::file_path(&self.database, "").display()
        );
        Ok(())
    }

    /// Whether one of MIT's own modules has a database here.
    pub(crate) fn has_database_of(&self, library: &str) -> Result<bool> {
        match library {
            "db2" => Ok(self.database.with_added_extension("ok").exists()),
            "klmdb" => Ok(self.database.with_added_extension("mdb").exists()),
            _ => bail!(
                "the database module is {library}, and only db2 and klmdb can be moved and moved \
                 back; see \"Set up by hand\" in the manual's install.md"
            ),
        }
    }

    /// `kdc.conf` after an edit.
    pub(crate) fn draft(&self, edit: impl FnOnce(&mut Profile)) -> Result<Draft> {
        let mut profile = Profile::new(&files::read(&self.kdc_conf)?.unwrap_or_default());
        edit(&mut profile);
        Draft::of(profile.text())
    }

    /// `kdb5_util` for this realm. It keeps the host locked even if this process is killed.
    pub(crate) fn kdb5_util(&self, draft: Option<&Draft>) -> Result<Command> {
        let mut command = programs::command("kdb5_util");
        command.arg("-r").arg(&self.realm).stdin(self.lock.share()?);
        command.envs(draft.map(|draft| ("KRB5_KDC_PROFILE", draft.file.path())));
        Ok(command)
    }

    /// Fails if a process that could change the database has it open. A KDC that the administrator
    /// looks after may stay.
    pub(crate) fn require_no_writer(&self) -> Result<()> {
        let mut users = users::of(&self.database);
        users.retain(|user| self.services.are_controlled() || !user.is_kdc());
        let Some(user) = users.first() else { return Ok(()) };
        bail!("{user} has the database open, and its changes would be lost; stop it first")
    }

    /// The folder of the certificates.
    pub(crate) fn tls(&self) -> PathBuf {
        self.options.settings.with_file_name("tls")
    }

    /// The settings file, with what the daemon needs to find this realm's store.
    pub(crate) fn settings_file(&self) -> Result<SettingsFile> {
        let mut file = SettingsFile::read(&self.options.settings)?;
        let default_realm = Context::new(None)?.realm().ok();
        // A file that is in use keeps its realm, and is refused if that is another.
        let path = &self.options.settings;
        let is_unused = !path.exists() || kreplica_kpropd::read_lines(path)?.is_empty();
        if is_unused && default_realm.as_ref() != Some(&self.realm) {
            file.set("realm", &self.realm);
        }
        Ok(file)
    }

    /// What the daemon would make of these settings. They must be for this realm's store.
    pub(crate) fn read_settings(&self, file: &SettingsFile) -> Result<Config> {
        let name = self.options.settings.display();
        let draft = Draft::of(file.text().into())?;
        if kreplica_kpropd::read_lines(draft.file.path())?.is_empty() {
            return Ok(Config { database_name: self.database.clone(), ..Config::default() });
        }
        let config = (self.options.read_settings)(draft.file.path()).map_err(|error| {
            let draft_name = draft.file.path().to_string_lossy();
            anyhow::anyhow!(format!("{error:#}").replace(&*draft_name, &name.to_string()))
        })?;
        ensure!(
            is_same_store(&config.database_name, &self.database),
            "{name} is for the store at {}, but the KDC of {} uses {}; give another file with \
             --config, or if no daemon uses this one, set `realm` in it",
            config.database_name.display(),
            self.realm,
            self.database.display()
        );
        Ok(config)
    }
}

impl Draft {
    pub fn of(text: Vec<u8>) -> Result<Self> {
        let mut file = NamedTempFile::new().context("cannot make a temporary file")?;
        file.write_all(&text).context("cannot write a temporary file")?;
        Ok(Self { text, file })
    }

    /// Reads the Kerberos settings as they would be with this `kdc.conf`.
    pub fn with_config<T>(
        &self,
        host: &Host,
        read: impl FnOnce(&KdcConfig<'_>) -> Result<T>,
    ) -> Result<T> {
        read(&KdcConfig::of(&Context::with_kdc_conf(self.file.path(), &host.realm)?)?)
    }

    pub fn library(&self, host: &Host) -> Result<String> {
        self.with_config(host, library)
    }
}

fn library(config: &KdcConfig<'_>) -> Result<String> {
    Ok(config.library()?)
}
