//! The parts of each role. Starting a role also brings the store and the ledger into line with it.

use anyhow::Result;
use kreplica_lockout::Origin;
use kreplica_store::Role;

use super::duty::Duty;
use super::resources::Resources;
use crate::config::{MitUpstream, NativeUpstream, Upstream};
use crate::health::Feeding;
use crate::ledger::ThisHost;
use crate::tasks::Tasks;
use crate::verify::Verifier;
use crate::{mit, native};

/// Starts the parts of `duty` in `tasks`. It fails if the store's role does not allow the duty.
pub(super) async fn start(resources: &Resources, duty: &Duty, tasks: &Tasks) -> Result<()> {
    let was_demoted = resources.store.state()?.role == Role::Demoted;
    resources.channels.verifier.send_replace(None);
    resources.channels.upstream.send_replace(duty.upstream().cloned());
    match duty {
        Duty::Lead => lead(resources, tasks)?,
        Duty::Follow(Upstream::Native(upstream)) => follow_native(resources, upstream, tasks)?,
        Duty::Follow(Upstream::Mit(settings)) => follow_stock(resources, settings, tasks).await?,
        Duty::AwaitUpstream => resources.health.begin_awaiting_upstream(),
    }
    if was_demoted && duty.upstream().is_some() {
        // They follow the new primary now.
        resources.ledger.forget_replicas();
    }
    resources.ledger.save();
    resources.channels.states.send_replace(resources.store.state()?);
    Ok(())
}

fn lead(resources: &Resources, tasks: &Tasks) -> Result<()> {
    resources.store.lead()?;
    resources.health.begin_role(None);
    resources.ledger.change(ThisHost::become_primary);
    become_topmost(resources)?;
    let search = native::OldPrimarySearch {
        store: resources.store.clone(),
        ledger: resources.ledger.clone(),
        health: resources.health.clone(),
        credentials: resources.access.credentials.clone(),
        tasks: tasks.clone(),
    };
    tasks.spawn_blocking(move || search.run());
    Ok(())
}

fn follow_native(resources: &Resources, upstream: &NativeUpstream, tasks: &Tasks) -> Result<()> {
    let Resources { store, soundness, ledger, health, channels, .. } = resources;
    let dialer = native::Dialer::new(&resources.access.credentials, upstream)?;
    store.follow(&dialer.label)?;
    health.begin_role(Some((upstream.address.clone(), Feeding::Native)));
    ledger.change(ThisHost::become_native_replica);

    let verifier = Verifier {
        dialer: dialer.clone(),
        store: store.clone(),
        soundness: soundness.clone(),
        ledger: ledger.clone(),
        health: health.clone(),
        tasks: tasks.clone(),
        one_at_a_time: Default::default(),
    };
    channels.verifier.send_replace(Some(verifier.clone()));
    tasks.spawn(verifier.run_regularly(channels.verify_every.subscribe()));
    tasks.spawn(native::exchange_lockout(
        resources.shared_lockout.clone(),
        dialer.clone(),
        health.clone(),
    ));
    let follower = native::Follower {
        dialer,
        store: store.clone(),
        soundness: soundness.clone(),
        ledger: ledger.clone(),
        health: health.clone(),
        alerts: channels.alerts.subscribe(),
        tasks: tasks.clone(),
    };
    tasks.spawn_blocking(move || follower.run());
    Ok(())
}

async fn follow_stock(resources: &Resources, settings: &MitUpstream, tasks: &Tasks) -> Result<()> {
    let name = settings.primary_name().to_owned();
    resources.health.begin_role(Some((name, mit::feeding(settings))));
    let replica = mit::StockReplica {
        settings: settings.clone(),
        store: resources.store.clone(),
        soundness: resources.soundness.clone(),
        ledger: resources.ledger.clone(),
        health: resources.health.clone(),
        tasks: tasks.clone(),
        exit: resources.exit.clone(),
        poll_now: resources.channels.poll_now.clone(),
        handover: Default::default(),
    };
    mit::start_following(replica, resources.access.gate.clone()).await?;
    become_topmost(resources)
}

/// No kreplica host is above this one, so shared lockout starts here. A promoted host keeps its
/// clock's offset, so that the realm's clock goes on.
fn become_topmost(resources: &Resources) -> Result<()> {
    let Ok(identity) = resources.access.credentials.identity() else { return Ok(()) };
    Ok(resources.store.change_sharing(|sharing| sharing.origin = Origin(identity.name.clone()))?)
}
