//! What status says of the cluster.

use std::collections::BTreeSet;

use kreplica_cluster::{Epoch, Role};
use kreplica_dump::Serial;

use super::board::{Link, State};
use super::directory::{MemberId, Record};
use crate::cluster_status::{ClusterStatus, EtcdState, EtcdStatus, MemberStatus, Obstacle};
use crate::config::ClusterSettings;

/// `head` is the serial of this member's store.
pub(super) fn status(state: &State, settings: &ClusterSettings, head: Serial) -> ClusterStatus {
    let obstacle = obstacle(state);
    let members: Vec<_> = settings.members.iter().map(|name| member(state, name, head)).collect();
    let recorded = record(state).map(|record| record.epoch).unwrap_or_default();
    ClusterStatus {
        name: settings.name.clone(),
        epoch: state.member.served().max(recorded).0,
        primary: primary(state).map(|id| id.name.clone()),
        in_sync: names(in_sync(state)),
        member: state.member.id().name.clone(),
        min_copies: state.min_copies,
        writable: obstacle.is_none(),
        obstacle,
        confirmed_serial: state.confirmed.0,
        etcd: EtcdStatus {
            state: etcd_state(state),
            endpoint: state.etcd.clone().ok(),
            error: state.etcd.clone().err(),
        },
        members,
    }
}

/// `None` if a write can be expected to succeed.
pub(super) fn obstacle(state: &State) -> Option<Obstacle> {
    let Some(primary) = primary(state) else {
        return Some(match etcd_state(state) {
            EtcdState::Unreachable => Obstacle::EtcdUnreachable,
            EtcdState::Uninitialised => Obstacle::Uninitialised,
            EtcdState::Outdated => Obstacle::EtcdOutdated,
            EtcdState::Ok => Obstacle::NoPrimary { candidates: names(in_sync(state)) },
        });
    };
    let primary = primary.name.clone();
    match (state.member.role(), &state.link) {
        (Role::TakingOffice(_), _) => Some(Obstacle::TakingOffice),
        (Role::Leading(_), _) => {
            let members = names(state.awaited().into_iter());
            (!members.is_empty()).then_some(Obstacle::HeldUp { members })
        }
        (_, Link::Down(cause)) => {
            Some(Obstacle::PrimaryUnreachable { primary, cause: cause.clone() })
        }
        (_, Link::CatchingUp) => Some(Obstacle::CatchingUp { primary }),
        (_, Link::HeldUp) => Some(Obstacle::PrimaryHeldUp { primary }),
        (_, Link::Up(_)) => None,
    }
}

/// A member that cannot reach its primary believes in it for as long as that has its key.
fn primary(state: &State) -> Option<&MemberId> {
    match state.member.role() {
        Role::Waiting => None,
        Role::TakingOffice(_) | Role::Leading(_) => Some(state.member.id()),
        Role::Following { primary, .. } => {
            let has_key = state.etcd.is_ok()
                && state.reading.key.as_ref().is_some_and(|key| key.holder == *primary);
            (has_key || !matches!(state.link, Link::Down(_))).then_some(primary)
        }
    }
}

fn record(state: &State) -> Option<&Record> {
    match state.member.role() {
        Role::Leading(primary) => Some(primary.record()),
        _ => state.reading.record.as_ref(),
    }
}

/// The set, less the stores that are known to have been replaced.
fn in_sync(state: &State) -> impl Iterator<Item = &MemberId> {
    let is_replaced = |id: &MemberId| match state.peers.get(&id.name) {
        Some(Ok(answer)) => answer.store != id.store && is_known_since(state, id),
        _ => id.name == state.member.id().name && id != state.member.id(),
    };
    record(state).into_iter().flat_map(|record| &record.in_sync).filter(move |id| !is_replaced(id))
}

/// An answer can be older than the record, and a store that reports to this primary is no old one.
fn is_known_since(state: &State, id: &MemberId) -> bool {
    !matches!(state.member.role(), Role::Leading(_)) || state.awaited().contains(&id)
}

/// Only what was known before etcd was read can show that it has gone back.
fn etcd_state(state: &State) -> EtcdState {
    let newest = state.newest_before_reading;
    let is_current = |held: &Record| {
        let known = record(state).map(|known| (known.epoch, known.version));
        newest <= held.epoch && known <= Some((held.epoch, held.version))
    };
    match (&state.etcd, &state.reading.record) {
        (Err(_), _) => EtcdState::Unreachable,
        (Ok(_), None) if newest == Epoch(0) => EtcdState::Uninitialised,
        (Ok(_), Some(held)) if is_current(held) => EtcdState::Ok,
        (Ok(_), _) => EtcdState::Outdated,
    }
}

fn member(state: &State, name: &str, head: Serial) -> MemberStatus {
    let mut status = MemberStatus {
        name: name.into(),
        address: state.addresses.get(name).cloned(),
        in_sync: in_sync(state).any(|id| id.name == name),
        ..MemberStatus::default()
    };
    let standing = match state.peers.get(name) {
        _ if name == state.member.id().name => Ok((state.member.served().0, head.0)),
        Some(answer) => answer.as_ref().map(|it| (it.epoch, it.serial)).map_err(String::clone),
        None => Err("it has not answered yet".into()),
    };
    // The primary's last answer can be older than the changes that it has sent since.
    let is_source =
        matches!(state.link, Link::Up(_)) && primary(state).is_some_and(|id| id.name == name);
    let standing = standing
        .map(|said| if is_source { said.max((state.member.served().0, head.0)) } else { said });
    status.reachable = standing.is_ok();
    (status.epoch, status.serial) = standing.clone().ok().unzip();
    status.error = standing.err();
    status
}

fn names<'a>(ids: impl Iterator<Item = &'a MemberId>) -> Vec<String> {
    ids.map(|id| id.name.clone()).collect::<BTreeSet<_>>().into_iter().collect()
}
