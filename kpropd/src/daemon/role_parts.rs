//! The parts of each role. Starting a role also brings the store and the ledger into line with it.

use anyhow::{Context, Result};
use kreplica_lockout::Origin;
use kreplica_store::Role;

use super::duty::Duty;
use super::resources::Resources;
use crate::config::{MitUpstream, NativeUpstream, Upstream};
use crate::health::Feeding;
use crate::ledger::ThisHost;
use crate::tasks::Tasks;
use crate::verify::Verifier;
use crate::{failover, mit, native};

/// Starts the parts of `duty` in `tasks`. It fails if the store's role does not allow the duty.
pub(super) async fn start(resources: &Resources, duty: &Duty, tasks: &Tasks) -> Result<()> {
    // This comes first, because the rest can wait a long time for the store's write lock.
    announce(resources, duty);
    let is_rejoining = resources.store.state()?.role == Role::Demoted && duty.upstream().is_some();
    if is_rejoining {
        save_own_changes(resources)?;
    }
    match duty {
        Duty::Lead => lead(resources, tasks)?,
        Duty::Follow(Upstream::Native(hosts)) => follow_native(resources, hosts, tasks)?,
        Duty::Follow(Upstream::Mit(settings)) => follow_stock(resources, settings, tasks).await?,
        Duty::AwaitUpstream => {}
        Duty::Member => resources.cluster.as_ref().context("there is no cluster")?.start()?,
    }
    if is_rejoining {
        // Its former replicas have moved to the new primary, and must not be reported as missing.
        resources.ledger.forget_replicas();
    }
    resources.ledger.save();
    resources.channels.states.send_replace(resources.store.state()?);
    Ok(())
}

/// Tells the lifelong parts that the old duty has ended.
fn announce(resources: &Resources, duty: &Duty) {
    let Resources { health, channels, .. } = resources;
    channels.verifier.send_replace(None);
    channels.upstream.send_replace(duty.upstream().cloned());
    match duty {
        Duty::Lead | Duty::Member => health.begin_role(None),
        Duty::Follow(upstream @ Upstream::Native(_)) => {
            health.begin_role(Some((upstream.name(), Feeding::Native)));
        }
        Duty::Follow(Upstream::Mit(settings)) => {
            health.begin_role(Some((settings.primary_name().into(), mit::feeding(settings))));
        }
        Duty::AwaitUpstream => health.begin_awaiting_upstream(),
    }
}

/// `demote` saves these too, but it may fail or be killed, and following would undo them.
fn save_own_changes(resources: &Resources) -> Result<()> {
    let Resources { store, ledger, .. } = resources;
    failover::save_own_changes(store, &store.snapshot()?, &ledger.this_host())
        .map(drop)
        .context("cannot save the demoted store's own changes, so it follows nobody")
}

fn lead(resources: &Resources, tasks: &Tasks) -> Result<()> {
    resources.store.lead()?;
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

fn follow_native(resources: &Resources, hosts: &[NativeUpstream], tasks: &Tasks) -> Result<()> {
    let Resources { store, soundness, ledger, health, channels, .. } = resources;
    let role = store.state()?.role;
    let upstreams = native::Upstreams::new(&resources.access.credentials, hosts, role.upstream())?;
    store.follow(&upstreams.in_use().label)?;
    ledger.change(|this_host| {
        this_host.become_native_replica();
        this_host.follow_setting = hosts.iter().map(|host| host.address.clone()).collect();
    });

    let verifier = Verifier {
        upstreams: upstreams.clone(),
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
        upstreams.clone(),
        health.clone(),
    ));
    tasks.spawn(native::announce_moves(upstreams.clone()));
    let follower = native::Follower {
        upstreams,
        store: store.clone(),
        soundness: soundness.clone(),
        ledger: ledger.clone(),
        health: health.clone(),
        alerts: channels.alerts.subscribe(),
        reports: resources.reports.clone(),
        tasks: tasks.clone(),
    };
    tasks.spawn_blocking(move || follower.run());
    Ok(())
}

async fn follow_stock(resources: &Resources, settings: &MitUpstream, tasks: &Tasks) -> Result<()> {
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
