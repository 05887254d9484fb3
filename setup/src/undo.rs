//! Returns a host to the database module that it had, with the store's data.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use kreplica_kpropd::certs::{CA_CERTIFICATE, HOST_CERTIFICATE, HOST_KEY};
use kreplica_kpropd::status::Status;
use kreplica_store::Role;

use crate::admission::{self, Admission};
use crate::files::{self, Saved};
use crate::host::{Host, STORE};
use crate::journal::{Before, Journal, Run};
use crate::plan::{Ending, Plan};
use crate::services::{Service, State, States};
use crate::{rollback, startup, transfer, users};

/// The plan of `kreplica init --undo`. It also works on a host that was moved by hand.
pub fn undo(host: &Host) -> Result<Plan<'_>> {
    let mut journal = Journal::read(host)?;
    let now = host.services.states()?;
    let is_on_store = host.is_on_store()?;
    let mut meant = now.clone();
    if let Some(Run::SetUp { goal, stage, .. }) = &journal.run {
        if !rollback::has_arrived(host, *stage)? {
            let plan = rollback::interrupted_run(host)?.context("the journal has changed")?;
            return Ok(with_admissions_discarded(plan, host));
        }
        // It was cut off while it started the services.
        meant = meant.running_too(&goal.services);
        journal.settle();
    }
    let original = journal.original;
    let (services_before, services_after, kept_in) = match journal.run {
        Some(Run::Undo { services_before, services_after, kept_in }) => (
            now.clone().overlaid_with(&services_before),
            now.clone().overlaid_with(&services_after),
            kept_in,
        ),
        _ if !is_on_store && original.is_none() => {
            let plan = Plan::new(format!("This host is on {} already.", host.library()?));
            return Ok(with_admissions_discarded(plan, host));
        }
        _ => {
            host.require_one_database(true)?;
            let after = services_after(host, &meant, original.as_ref())?;
            (now.clone(), after, transfer::folder_for_old_store(host))
        }
    };
    if !host.services.are_controlled() {
        host.require_no_writer()?;
    }
    let draft = is_on_store.then(|| rollback::draft_for_former(host, original.as_ref()));
    let draft = draft.transpose()?;
    let library = draft.as_ref().map_or_else(|| host.library(), |draft| draft.library(host))?;
    let mut advice = vec![format!("this host is on {library} again")];
    advice.extend(consequences(host, &services_after)?);

    let mut plan = Plan::new(format!("This host goes back to {library}."));
    let run = Run::Undo {
        services_before: services_before.clone(),
        services_after: services_after.clone(),
        kept_in: kept_in.clone(),
    };
    plan.begin_with(move || {
        rollback::commit(host)?;
        Journal::change(host, |journal| journal.run = Some(run))
    });
    plan.recover_with(move || recover(host, &services_before));
    plan.stop_services(host, &now);
    if is_on_store {
        add_switch(&mut plan, host, &library, original.clone())?;
    }
    advice.push(format!(
        "the store and its history are in {}, which holds keys; remove it when you no longer need it",
        kept_in.display()
    ));
    let settings = original.map(|original| original.settings).unwrap_or_default();
    let tls = journal.joined.map(|joined| joined.tls);
    plan.step(tidying_words(&kept_in, &settings, tls.as_deref())?, move || {
        transfer::set_store_aside(host, &kept_in)?;
        settings.iter().try_for_each(|saved| keep_and_restore(saved, &kept_in))?;
        tls.as_deref().map_or(Ok(()), remove_certificate)
    });
    startup::add_step(&mut plan, host, &now.stopped(), services_after);
    plan.end_with(move || {
        Journal::change(host, |journal| *journal = Journal::default())?;
        Ok(Ending::with(advice))
    });
    Ok(with_admissions_discarded(plan, host))
}

fn add_switch<'a>(
    plan: &mut Plan<'a>,
    host: &'a Host,
    library: &str,
    original: Option<Before>,
) -> Result<()> {
    let store = host.store()?;
    ensure!(
        store.is_some() || !host.has_database_of(library)?,
        "the store's file {} is missing, and the {library} database lacks every change since this \
         host moved. Bring the store back, or to go on with the old data, take `db_library = \
         {STORE}` out of {}",
        kreplica_store::file_path(&host.database, "").display(),
        host.kdc_conf.display()
    );
    let has_data = store.map(|store| store.state()).transpose()?.is_some_and(|it| it.has_data());
    let copying = match has_data {
        true => format!("copy the store into {library}, prove that the two are equal,"),
        false => "copy nothing, because the store has no data,".into(),
    };
    plan.step(format!("{copying} and put {} back", host.kdc_conf.display()), move || {
        // Each draft is made anew, so that no edit of kdc.conf is lost.
        let draft = || rollback::draft_for_former(host, original.as_ref());
        if let Some(store) = host.store()?.filter(|_| has_data) {
            transfer::copy_back(host, &store, &draft()?)?;
        }
        rollback::restore_kdc_conf(host, original.as_ref(), &draft()?)
    });
    Ok(())
}

/// What a token brought can include the stash file.
fn with_admissions_discarded<'a>(mut plan: Plan<'a>, host: &'a Host) -> Plan<'a> {
    let folder = admission::all_folders(host);
    if folder.exists() {
        plan.step(format!("remove {}", folder.display()), || Admission::discard_all(host));
    }
    plan
}

/// The role may have changed since `init`, so the store's role decides who may write.
fn services_after(host: &Host, now: &States, original: Option<&Before>) -> Result<States> {
    let state = host.store()?.map(|store| store.state()).transpose()?;
    state.as_ref().map(|state| state.require_no_cluster()).transpose()?;
    let before = original.map(|original| &original.services);
    let kpropd = match before.map(|before| before.of(Service::MitKpropd)) {
        _ if state.is_some_and(|state| state.role == Role::Primary) => State::OFF,
        Some(kpropd) if kpropd != State::OFF => kpropd,
        _ => now.of(Service::Kpropd),
    };
    Ok((now.clone())
        .with(Service::Daemon, State::OFF)
        .with(Service::Kpropd, State::OFF)
        .with(Service::MitKpropd, kpropd))
}

/// What stops being kept up to date.
fn consequences(host: &Host, after: &States) -> Result<Vec<String>> {
    let mut advice = Vec::new();
    if let Some(store) = host.store()? {
        let status = Status::of(&store)?;
        let replicas = status.replicas.iter().map(|replica| replica.name.as_str());
        // A stock replica is named by its principal, and kadmind feeds it again.
        let replicas: Vec<_> = replicas.filter(|name| !name.contains('@')).collect();
        if !replicas.is_empty() {
            advice.push(format!(
                "{} can no longer follow this host; undo there too, and feed them with kprop or iprop",
                replicas.join(", ")
            ));
        }
        if status.backup.is_some() {
            advice.push("kreplica's backup of this host has ended".into());
        }
        if store.state()?.role.is_read_only() && !after.of(Service::MitKpropd).is_running {
            advice.push("no change reaches this KDC until MIT's kpropd runs here".into());
        }
    }
    if !host.services.are_controlled() {
        let has_kdc = users::of(&host.database).iter().any(users::User::is_kdc);
        advice
            .push(if has_kdc { "now restart the KDC" } else { "now start MIT's programs" }.into());
    }
    Ok(advice)
}

fn tidying_words(kept_in: &Path, settings: &[Saved], tls: Option<&Path>) -> Result<String> {
    let mut words = format!("move the store to {}", kept_in.display());
    for saved in settings {
        if saved.has_changed()? {
            words +=
                &format!("\nmove {} there too, and put back what was there", saved.path.display());
        }
    }
    words.extend(tls.map(|tls| format!("\nremove the certificate in {}", tls.display())));
    Ok(words)
}

fn keep_and_restore(saved: &Saved, kept_in: &Path) -> Result<()> {
    let kept: PathBuf = kept_in.join(saved.path.file_name().unwrap_or_default());
    if let Some(text) = files::read(&saved.path)?.filter(|_| saved.has_changed().unwrap_or(true)) {
        files::replace(&kept, &text)?;
    }
    saved.restore()
}

/// The host has left the realm's replication, and a new invitation would give it another.
fn remove_certificate(folder: &Path) -> Result<()> {
    for name in [HOST_KEY, HOST_CERTIFICATE, CA_CERTIFICATE] {
        files::remove(&folder.join(name))?;
    }
    // It stays if it holds anything else.
    let _ = std::fs::remove_dir(folder);
    Ok(())
}

/// Until `kdc.conf` is switched the store is the true database, and the host goes on with it.
fn recover(host: &Host, services: &States) -> Result<String> {
    if !host.is_on_store()? {
        return Ok(format!(
            "the data is in {}; mend that, and run `kreplica init --undo` again to finish",
            host.library()?
        ));
    }
    host.services.bring_to(services)?;
    Journal::change(host, |journal| journal.run = None)?;
    Ok("this host is still on the store, as it was".into())
}
