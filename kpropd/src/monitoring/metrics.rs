//! The status in Prometheus's text format.

use super::status::{ReplicaStatus, Resync, Status};
use crate::cluster_status::{ClusterStatus, EtcdState, MemberStatus};

pub(super) fn render(status: &Status) -> String {
    let mut text = String::new();
    let mut family = |name: &str, help: &str, samples: Vec<(String, u64)>| {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        text += &format!("# HELP kreplica_{name} {help}\n# TYPE kreplica_{name} {kind}\n");
        text.extend(
            samples.iter().map(|(labels, value)| format!("kreplica_{name}{labels} {value}\n")),
        );
    };
    let upstream = status.upstream.as_ref();
    let verified = status.last_verification;
    let time = |resync: &Option<Resync>| resync.as_ref().map(|resync| u64::from(resync.time));
    let own: [(_, _, Option<u64>); 16] = [
        ("healthy", "1 if status reports no problem.", Some(status.healthy.into())),
        ("problems", "The problems that status reports.", Some(status.problems.len() as u64)),
        ("warnings", "The warnings that status reports.", Some(status.warnings.len() as u64)),
        ("serial", "The serial of the newest update.", Some(status.serial.into())),
        ("principals", "Principals in the store.", Some(status.principals)),
        ("policies", "Policies in the store.", Some(status.policies)),
        ("log_bytes", "The size of the log.", Some(status.log_bytes)),
        (
            "full_resyncs_total",
            "Full resyncs that this store has taken.",
            Some(status.full_resyncs),
        ),
        (
            "certificate_expiry_timestamp_seconds",
            "When the TLS certificate expires.",
            status.certificate_expires.map(Into::into),
        ),
        (
            "verify_timestamp_seconds",
            "When it was last compared with its upstream.",
            verified.map(|last| last.time.into()),
        ),
        (
            "verify_differing_records",
            "Records that differed then.",
            verified.map(|last| last.differing),
        ),
        (
            "upstream_connected",
            "1 if the link to the upstream is up.",
            upstream.map(|link| link.connected.into()),
        ),
        (
            "upstream_lag_updates",
            "Announced updates that this store lacks.",
            upstream.and_then(|link| link.lag_updates).map(Into::into),
        ),
        (
            "upstream_contact_timestamp_seconds",
            "When the upstream was last heard.",
            upstream.and_then(|link| link.last_contact).map(Into::into),
        ),
        (
            "upstream_resync_timestamp_seconds",
            "When the last full resync ended.",
            upstream.and_then(|link| time(&link.last_full_resync)),
        ),
        (
            "upstream_push_timestamp_seconds",
            "When a pushed dump was last loaded.",
            upstream.and_then(|link| link.last_push).map(Into::into),
        ),
    ];
    family("role", "1 for this host's role.", vec![(label("role", &status.role), 1)]);
    for (name, help, value) in own {
        family(name, help, value.map(|value| (String::new(), value)).into_iter().collect());
    }
    let backup = status.backup.as_ref();
    for (name, help, value) in [
        ("backup_failing", "1 if the last attempt failed.", backup.map(|it| it.failing.into())),
        (
            "backup_lag_updates",
            "Updates that the backup lacks.",
            backup.and_then(|it| it.lag_updates).map(u64::from),
        ),
        (
            "backup_lag_seconds",
            "How long ago it last held every commit.",
            backup.and_then(|it| it.lag_seconds),
        ),
        (
            "backup_snapshot_timestamp_seconds",
            "When its newest snapshot was taken.",
            backup.and_then(|it| it.last_snapshot).map(u64::from),
        ),
    ] {
        family(name, help, value.map(|value| (String::new(), value)).into_iter().collect());
    }
    let mut each = |name, help, value: &dyn Fn(&ReplicaStatus) -> Option<u64>| {
        let sample =
            |replica: &ReplicaStatus| Some((label("replica", &replica.name), value(replica)?));
        family(name, help, status.replicas.iter().filter_map(sample).collect());
    };
    each("replica_connected", "1 if its link is up.", &|replica| Some(replica.connected.into()));
    each("replica_lag_updates", "Updates that it has not confirmed.", &|replica| {
        Some(replica.lag_updates.into())
    });
    each("replica_lag_seconds", "The age of the oldest of those.", &|replica| {
        Some(replica.lag_seconds.into())
    });
    each("replica_contact_timestamp_seconds", "When it was last heard.", &|replica| {
        Some(replica.last_contact.into())
    });
    each("replica_resync_timestamp_seconds", "When its last full resync ended.", &|replica| {
        time(&replica.last_full_resync)
    });
    add_cluster(status.cluster.as_ref(), family);
    text
}

fn add_cluster(
    cluster: Option<&ClusterStatus>,
    mut family: impl FnMut(&str, &str, Vec<(String, u64)>),
) {
    let mut one = |name, help, value: fn(&ClusterStatus) -> u64| {
        family(name, help, cluster.iter().map(|it| (String::new(), value(it))).collect());
    };
    one("cluster_epoch", "The newest epoch that this member knows of.", |it| it.epoch);
    one("cluster_writable", "1 if a write would succeed here.", |it| it.writable.into());
    one("cluster_in_sync_members", "The size of the in-sync set.", |it| it.in_sync.len() as u64);
    one("cluster_min_copies", "The size that the set is kept at.", |it| it.min_copies as u64);
    one("cluster_confirmed_serial", "The newest confirmed serial.", |it| {
        it.confirmed_serial.into()
    });
    one("cluster_etcd_reachable", "1 if etcd answers.", |it| {
        (it.etcd.state != EtcdState::Unreachable).into()
    });
    one("cluster_etcd_ok", "1 if etcd can elect a primary.", |it| {
        (it.etcd.state == EtcdState::Ok).into()
    });
    let members = cluster.map_or(&[][..], |cluster| &cluster.members);
    let primary = cluster.and_then(|cluster| cluster.primary.as_ref());
    let mut each = |name, help, value: &dyn Fn(&MemberStatus) -> Option<u64>| {
        let sample = |member: &MemberStatus| Some((label("member", &member.name), value(member)?));
        family(name, help, members.iter().filter_map(sample).collect());
    };
    each("cluster_member_primary", "1 if it is the primary.", &|member| {
        Some((primary == Some(&member.name)).into())
    });
    each("cluster_member_in_sync", "1 if it is in the set.", &|member| Some(member.in_sync.into()));
    each("cluster_member_reachable", "1 if it answers.", &|member| Some(member.reachable.into()));
    each("cluster_member_serial", "Its newest serial.", &|member| member.serial.map(Into::into));
}

fn label(name: &str, value: &str) -> String {
    format!(
        "{{{name}=\"{}\"}}",
        value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n")
    )
}
