//! Makes a run of `init` or `join` all or nothing.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use kreplica_dump::Timestamp;
use kreplica_store::{Store, file_path};
use zeroize::Zeroizing;

use crate::files::{self, Bytes, Saved};
use crate::host::{Draft, Host, STORE};
use crate::journal::{Before, Goal, Journal, Run, Stage};
use crate::plan::{Ending, Plan};
use crate::{startup, transfer};

/// The flags of `kreplica-kpropd.service`.
pub(crate) const KPROPD_FLAGS: &str = "/etc/default/kreplica-kpropd";

pub(crate) const PUT_BACK: &str = "this host has been put back as it was";

/// The plan that deals with an earlier `init` or `join` that was cut off.
///
/// A host that had reached the store may have been in use ever since, so that run is finished.
pub fn interrupted_run(host: &Host) -> Result<Option<Plan<'_>>> {
    let mut plan = Plan::new("An earlier init or join was cut off.");
    match Journal::read(host)?.run {
        None => return Ok(None),
        Some(Run::Undo { .. }) => {
            bail!("an earlier `kreplica init --undo` was cut off; run it again first")
        }
        Some(Run::SetUp { goal, stage, .. }) if has_arrived(host, stage)? => {
            plan.step("finish it, by starting the services", move || {
                startup::start(host, &startup::as_far_as_possible(host, goal.services))
            });
            plan.end_with(|| commit(host).map(Ending::with));
        }
        Some(Run::SetUp { .. }) => {
            plan.step("put this host back as it was before that", || put_back(host));
            plan.end_with(|| Ok(Ending::with(vec![PUT_BACK.into()])));
        }
    }
    Ok(Some(plan))
}

pub(crate) fn has_arrived(host: &Host, stage: Stage) -> Result<bool> {
    Ok(matches!(stage, Stage::Switched(_)) && host.is_on_store()?)
}

impl Before {
    /// The host as it is now. `settings` are the files that the run may write besides the daemon's
    /// settings and `secrets`.
    pub(crate) fn of(
        host: &Host,
        draft: &Draft,
        mut settings: Vec<Saved>,
        secrets: &[PathBuf],
    ) -> Result<Self> {
        settings.insert(0, Saved::text(&host.options.settings)?);
        Ok(Self {
            library: host.library()?,
            kdc_conf: Saved::text(&host.kdc_conf)?,
            new_kdc_conf: Bytes(draft.text.clone()),
            services: host.services.states()?,
            settings,
            secrets: secrets.iter().map(|path| Saved::secret(path)).collect(),
        })
    }
}

/// Has the plan record `before` first, and go back to it after a failure.
pub(crate) fn guard<'a>(plan: &mut Plan<'a>, host: &'a Host, before: Before, goal: Goal) {
    plan.begin_with(move || {
        before.settings.iter().chain([&before.kdc_conf]).try_for_each(Saved::require_unchanged)?;
        // A second name from an earlier run must not be taken for this run's.
        before.secrets.iter().try_for_each(Saved::secure)?;
        let run = Run::SetUp { before: Box::new(before), goal, stage: Stage::Preparing };
        Journal::change(host, |journal| journal.run = Some(run))
    });
    plan.recover_with(|| put_back(host).map(|()| PUT_BACK.into()));
}

/// Ends a guarded run whose host is on the store, and gives what the administrator should know.
pub(crate) fn commit(host: &Host) -> Result<Vec<String>> {
    let mut secrets = Vec::new();
    Journal::change(host, |journal| secrets = journal.settle())?;
    let mut advice = Vec::new();
    for secret in secrets {
        let backup = secret.backup();
        let read = |path| files::read(path).map(|bytes| bytes.map(Zeroizing::new));
        let old = if secret.path == host.stash { read(&backup)? } else { None };
        if old.is_some() && old != read(&host.stash)? {
            let kept = host.stash.with_added_extension(format!("old-{}", Timestamp::now().0));
            std::fs::rename(&backup, &kept).with_context(|| backup.display().to_string())?;
            advice.push(format!("the stash file that was here is now {}", kept.display()));
        }
        secret.release()?;
    }
    Ok(advice)
}

/// It may be cut off and repeated.
pub(crate) fn put_back(host: &Host) -> Result<()> {
    let Some(Run::SetUp { before, stage, .. }) = Journal::read(host)?.run else { return Ok(()) };
    let has_moved = before.library != STORE && host.is_on_store()?;
    // A run without services leaves no record of them, and they must run again afterwards.
    let services = host.services.states()?.overlaid_with(&before.services);
    if stage != Stage::Preparing {
        host.services.stop_all()?;
    }
    if has_moved {
        let draft = draft_for_former(host, Some(&before))?;
        if let Some(store) = host.store()?.filter(|store| has_own_changes(store, stage)) {
            transfer::copy_back(host, &store, &draft)?;
        }
        restore_kdc_conf(host, Some(&before), &draft)?;
    }
    files::remove_unfinished(&host.kdc_conf);
    before.settings.iter().chain(&before.secrets).try_for_each(Saved::restore)?;
    for folder in before.secrets.iter().filter_map(|secret| secret.path.parent()) {
        if folder.parent() == Some(&host.tls()) {
            // It stays if it holds anything.
            let _ = std::fs::remove_dir(folder);
        }
    }
    let has_made_store =
        before.library != STORE && !matches!(stage, Stage::Preparing | Stage::Stopped);
    if has_made_store && file_path(&host.database, "").exists() {
        Store::destroy(&host.database)?;
    }
    host.services.bring_to(&services)?;
    Journal::change(host, |journal| journal.run = None)
}

/// Whether kadmind has taken a change since the switch. A replica's changes will come again.
fn has_own_changes(store: &Store, stage: Stage) -> bool {
    !store.state().is_ok_and(|state| {
        state.role.is_read_only() || stage == Stage::Switched(state.history.head.serial.0)
    })
}

/// The `kdc.conf` that takes MIT's programs off the store. It is the old file exactly, unless the
/// administrator has edited it since.
pub(crate) fn draft_for_former(host: &Host, before: Option<&Before>) -> Result<Draft> {
    let draft = match before {
        Some(before) if is_unedited(host, before)? => Draft::of(before.kdc_conf.contents().into())?,
        Some(_) => host.draft(|profile| profile.restore(&host.realm, &host.module, STORE))?,
        None => {
            let was_on_klmdb = host.has_database_of("klmdb")? && !host.has_database_of("db2")?;
            host.draft(|profile| {
                profile.restore(&host.realm, &host.module, STORE);
                if was_on_klmdb {
                    profile.set_library(&host.module, "klmdb");
                }
            })?
        }
    };
    let library = draft.library(host)?;
    if library == STORE {
        bail!(transfer::set_elsewhere(host, "db_library"));
    }
    host.has_database_of(&library)?;
    Ok(draft)
}

/// Makes a draft from [`draft_for_former`] the `kdc.conf`.
pub(crate) fn restore_kdc_conf(host: &Host, before: Option<&Before>, draft: &Draft) -> Result<()> {
    match before {
        Some(before) if is_unedited(host, before)? => before.kdc_conf.restore(),
        _ => files::replace(&host.kdc_conf, &draft.text),
    }
}

fn is_unedited(host: &Host, before: &Before) -> Result<bool> {
    Ok(files::read(&host.kdc_conf)?.as_ref() == Some(&before.new_kdc_conf.0))
}
