//! The rules of health for a member of a cluster. Each fault is reported once, by the finding that
//! says most about it.

use super::Finding;
use crate::cluster_status::{ClusterStatus, EtcdState, MemberStatus, Obstacle};

pub(super) fn judge(cluster: &ClusterStatus) -> Vec<Finding> {
    let mut found = Vec::new();
    match &cluster.obstacle {
        // Until then no member is in sync, and some may not have been started.
        Some(Obstacle::Uninitialised) => return vec![Finding::ClusterUninitialised],
        // The finding about etcd says that writes fail.
        Some(Obstacle::EtcdUnreachable | Obstacle::EtcdOutdated) | None => {}
        Some(obstacle) => found.push(Finding::WritesFail(obstacle.clone())),
    }
    let primary = cluster.primary.clone();
    match cluster.etcd.state {
        EtcdState::Ok => {}
        EtcdState::Unreachable => {
            let cause = cluster.etcd.error.clone().unwrap_or_default();
            found.push(Finding::EtcdUnreachable { cause, has_primary: primary.is_some() });
        }
        EtcdState::Outdated | EtcdState::Uninitialised => {
            found.push(Finding::EtcdOutdated { primary });
        }
    }
    found.extend(cluster.members.iter().filter_map(|member| of_member(cluster, member)));
    if knows_the_set(cluster) && cluster.in_sync.len() < cluster.min_copies {
        let copies = cluster.in_sync.len();
        found.push(Finding::TooFewCopies { copies, wanted: cluster.min_copies });
    }
    found
}

fn of_member(cluster: &ClusterStatus, member: &MemberStatus) -> Option<Finding> {
    let name = member.name.clone();
    let is_explained = match &cluster.obstacle {
        None => false,
        Some(_) if name == cluster.member => true,
        Some(Obstacle::HeldUp { members } | Obstacle::NoPrimary { candidates: members }) => {
            members.contains(&name)
        }
        Some(Obstacle::PrimaryUnreachable { primary, .. }) => *primary == name,
        Some(_) => false,
    };
    // Addresses come from etcd, so without it a member that was never met cannot be asked.
    let is_unasked = member.address.is_none() && cluster.etcd.state == EtcdState::Unreachable;
    if is_explained || is_unasked {
        None
    } else if !member.reachable {
        Some(Finding::MemberUnreachable { name, cause: member.error.clone().unwrap_or_default() })
    } else {
        (!member.in_sync && knows_the_set(cluster)).then_some(Finding::MemberOutOfSync { name })
    }
}

/// The primary keeps the set, and the others read it from etcd. With no primary, nobody can enter it.
fn knows_the_set(cluster: &ClusterStatus) -> bool {
    let is_known =
        |primary: &String| *primary == cluster.member || cluster.etcd.state == EtcdState::Ok;
    cluster.primary.as_ref().is_some_and(is_known)
}
