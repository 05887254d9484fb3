//! Returns a host to the database module that it had, with the store's data.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use kreplica_kpropd::certs::{CA_CERTIFICATE, HOST_CERTIFICATE, HOST_KEY};
use kreplica_kpropd::status::Status;
use kreplica_store::Role;

use crate::files::{self, Saved};
use crate::host::Host;
use crate::journal::{Before, Journal, Run};
use crate::plan::{Ending, Plan};
use crate::services::{Service, State, States};
use crate::{rollback, startup, transfer, users};

/// The plan of `kreplica init --undo`. It also works on a host that was moved by hand.
pub fn undo(host: &Host) -> Result<Plan<'_>> {
    let journal = Journal::read(host)?;
    let now = host.services.states()?;
    let is_on_store = host.is_on_store()?;
    let original = journal.original;
    let (services_before, services_after, kept_in) = match journal.run {
        Some(Run::SetUp { .. }) => {
            return rollback::interrupted_run(host)?.context("the journal has changed");
        }
        Some(Run::Undo { services_before, services_after, kept_in }) => (
            now.clone().overlaid_with(&services_before),
            now.clone().overlaid_with(&services_after),
            kept_in,
        ),
        None if !is_on_store && original.is_none() => {
            return Ok(Plan::new(format!("This host is on {} already.", host.library()?)));
        }
        None => {
            let after = services_after(host, &now, original.as_ref())?;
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
    plan.begin_with(move || Journal::change(host, |journal| journal.run = Some(run)));
    plan.recover_with(move || recover(host, &services_before));
    plan.stop_services(host, &now);
    if let Some(draft) = draft {
        let original = original.clone();
        let words = format!(
            "copy the store into {library}, prove that the two are equal, and put {} back",
            host.kdc_conf.display()
        );
        plan.step(words, move || {
            if let Some(store) =
                host.store()?.filter(|it| !it.state().is_ok_and(|it| !it.has_data()))
            {
                transfer::copy_back(host, &store, &draft)?;
            }
            rollback::restore_kdc_conf(host, original.as_ref(), &draft)
        });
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
    Ok(plan)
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
