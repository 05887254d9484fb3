//! Looks for the faults in a host's set-up that most often stop replication. It changes nothing.
//!
//! Where it can, a check does what kprop or kpropd would do, with the same code, so that its
//! verdict is theirs.

mod access;
mod kdcs;
mod keys;
mod links;
mod part;
mod stash;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::Result;
use kreplica_krb5::{Context, KdcConfig, Keytab};
use kreplica_store::{Error, Role, Snapshot, Store};

use self::kdcs::Kdc;
use self::part::Part;
use crate::mit::{self, settings};
use crate::monitoring::status::Status;

/// What to examine. Whatever is `None` is found as MIT's programs find it.
#[allow(missing_docs, reason = "the fields are the options of `kreplica doctor`")]
pub struct Examination {
    pub database_name: Option<PathBuf>,
    pub realm: Option<String>,
    pub keytab: Option<OsString>,
    pub kpropd_acl: Option<PathBuf>,
    pub kadm5_acl: Option<PathBuf>,
    pub admin_server: Option<String>,
    pub iprop_principal: Option<String>,
    pub replicas: Vec<String>,
    pub kprop_port: u16,
}

/// The outcome of one check.
pub enum Verdict {
    /// What was found in order.
    Sound(String),
    /// Why it could not be checked, or need not be.
    Skipped(String),
    /// Something that looks unintended, and does not stop replication.
    Note(String),
    /// Something that needs mending.
    Fault {
        /// What is wrong.
        what: String,
        /// What to do.
        fix: String,
    },
}

impl Verdict {
    fn fault(what: impl ToString, fix: impl ToString) -> Self {
        Self::Fault { what: what.to_string(), fix: fix.to_string() }
    }
}

/// What the checks know about this host.
struct Doctor<'a> {
    asked: &'a Examination,
    context: &'a Context,
    config: KdcConfig<'a>,
    keytab: Keytab<'a>,
    snapshot: Option<Snapshot>,
    status: Option<Status>,
    /// The primary's host name.
    primary: Option<String>,
    has_iprop: bool,
    part: Part,
    kdcs: Vec<Kdc>,
}

impl Examination {
    /// Runs every check.
    pub fn run(&self) -> Result<Vec<Verdict>> {
        let context = &Context::new(self.realm.as_deref())?;
        let config = KdcConfig::of(context)?;
        let name = self.database_name.clone().map_or_else(|| config.database_name(), Ok)?;
        let store = match Store::open(&name) {
            Err(Error::NotFound(_)) => None,
            opened => Some(opened?),
        };
        let status = match &store {
            Some(store) => Some(Status::of(store)?),
            // A daemon may be waiting for its first data.
            None => Status::of_database(&name).ok(),
        };
        let snapshot = store.as_ref().map(Store::snapshot).transpose()?;
        let primary = settings::admin_server(&config, self.admin_server.as_deref())?;
        let has_daemon = status.as_ref().is_some_and(|status| status.daemon_running);
        let doctor = Doctor {
            asked: self,
            context,
            keytab: Keytab::open(context, self.keytab.as_deref())?,
            part: Part::of(self, &config, snapshot.as_ref(), has_daemon, primary.as_deref())?,
            has_iprop: settings::has_iprop(&config)?,
            kdcs: kdcs::find(context)?,
            snapshot,
            status,
            primary,
            config,
        };
        let mut verdicts = Vec::new();
        if doctor.uses_mit_protocols() {
            verdicts.extend(doctor.settings()?);
            verdicts.extend(doctor.keys()?);
            verdicts.extend(doctor.access_lists()?);
            verdicts.extend(doctor.links()?);
        } else {
            verdicts
                .push(Verdict::Skipped("keytab and ACLs: only kprop and iprop need them; if this host feeds stock replicas, \
                 give the daemon's --keytab and --kadm5-acl".into()));
        }
        verdicts.push(doctor.stash()?);
        verdicts.extend(doctor.daemon());
        verdicts.extend(doctor.proponly(&name)?);
        verdicts.extend(doctor.clocks()?);
        Ok(verdicts)
    }
}

impl Doctor<'_> {
    fn uses_mit_protocols(&self) -> bool {
        let is_asked = self.asked.keytab.is_some()
            || !self.asked.replicas.is_empty()
            || self.asked.kadm5_acl.is_some();
        match self.part {
            Part::MitReplica | Part::UnservedPrimary => true,
            Part::Primary => is_asked || self.has_iprop,
            Part::NativeReplica => is_asked,
        }
    }

    fn settings(&self) -> Result<Vec<Verdict>> {
        let fix = "mend that line, and restart kpropd or kadmind";
        let switch = settings::ignored_switch(&self.config)?.map(|what| Verdict::fault(what, fix));
        let times = settings::ignored_times(&self.config)?.into_iter().map(Verdict::Note);
        Ok(switch.into_iter().chain(times).collect())
    }

    /// A stock `kadmind -proponly` serves an update log that the store does not write.
    fn proponly(&self, database_name: &Path) -> Result<Option<Verdict>> {
        let is_reported = self.status.as_ref().is_some_and(|status| {
            status.daemon_running
                && status.problem_codes.iter().any(|code| code == "proponly-kadmind")
        });
        let is_replica =
            self.snapshot.as_ref().is_some_and(|snapshot| snapshot.state().role.is_read_only());
        if is_reported || !(is_replica || part::uses_module(&self.config)?) {
            return Ok(None);
        }
        Ok(mit::find_proponly(database_name, Some(self.config.realm())).map(|process| {
            Verdict::fault(
                format!(
                    "`kadmind -proponly` (process {process}) serves an update log that kreplica \
                     does not write, so its replicas get no changes"
                ),
                "stop it, and feed them by giving this host's daemon --iprop-listen, --keytab and \
                 --kadm5-acl",
            )
        }))
    }

    /// A running daemon knows best whether its upstream can be reached.
    fn daemon(&self) -> Vec<Verdict> {
        let Some(status) = self.status.as_ref().filter(|status| status.daemon_running) else {
            let is_served =
                self.snapshot.as_ref().is_some_and(|it| it.state().role != Role::Standalone);
            let note = "no daemon is running on this store, so only its set-up is checked";
            return is_served.then(|| Verdict::Note(note.into())).into_iter().collect();
        };
        let fix = "see `kreplica status`, and the daemon's log at both ends";
        let problems = status.problems.iter().map(|problem| Verdict::fault(problem, fix));
        problems.chain(status.warnings.iter().cloned().map(Verdict::Note)).collect()
    }
}
