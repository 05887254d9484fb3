//! Looks for the faults in a host's set-up that most often stop replication. It changes no
//! data and no setting.
//!
//! Where it can, a check does what kprop or kpropd would do, with the same code, so that its
//! verdict is theirs.

mod access;
mod boot;
mod clocks;
mod cluster;
mod examination;
mod kdcs;
mod keys;
mod knowledge;
mod links;
mod module;
mod part;
mod stash;
mod verdict;

use std::path::PathBuf;

use anyhow::Result;
use kreplica_krb5::{Context, KdcConfig, Keytab};
use kreplica_store::{Error, Store, is_same_store};

pub use self::examination::Examination;
pub use self::kdcs::probe as probe_kdc;
use self::knowledge::Doctor;
use self::part::Part;
pub use self::verdict::Verdict;
use crate::mit::settings;
use crate::monitoring::status::Status;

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
            let why = "keytab and ACLs: only kprop and iprop need them; if this host feeds stock \
                replicas, give the daemon's --keytab and --kadm5-acl";
            verdicts.push(Verdict::Skipped(why.into()));
        }
        verdicts.extend(doctor.module()?);
        verdicts.push(doctor.stash()?);
        // The units serve the store that kdc.conf names, and no other.
        let is_usual_store = |usual: PathBuf| is_same_store(&usual, &name);
        if settings::uses_module(&doctor.config)?
            && doctor.config.database_name().is_ok_and(is_usual_store)
        {
            verdicts.extend(doctor.services());
        }
        verdicts.extend(doctor.cluster());
        verdicts.extend(doctor.health());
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
            Part::Primary | Part::Member => is_asked || self.has_iprop,
            Part::NativeReplica => is_asked,
        }
    }

    fn settings(&self) -> Result<Vec<Verdict>> {
        let is_in_status = self.status.as_ref().is_some_and(|status| {
            status.problem_codes.iter().any(|code| code == "setting-ignored")
        });
        let switch = settings::ignored_switch(&self.config)?.filter(|_| !is_in_status);
        let fix = "mend that line, and restart kpropd or kadmind";
        let switch = switch.map(|what| Verdict::fault(what, fix));
        let times = settings::ignored_times(&self.config)?.into_iter().map(Verdict::Note);
        Ok(switch.into_iter().chain(times).collect())
    }

    /// Each problem of status is a fault, and each warning a note. A host that is still being set
    /// up has no store, or one that has only been loaded, and status expects no daemon of it.
    fn health(&self) -> Vec<Verdict> {
        let Some(status) = &self.status else { return Vec::new() };
        let fix = "do as that says, and see `kreplica status` and the daemon's log at both ends";
        let problems = status.problems.iter().map(|problem| Verdict::fault(problem, fix));
        problems.chain(status.warnings.iter().cloned().map(Verdict::Note)).collect()
    }
}
