//! What is in order in this host's cluster. What is not is among the problems of status.

use super::{Doctor, Verdict};
use crate::cluster_status::{ClusterStatus, EtcdState};

impl Doctor<'_> {
    pub(super) fn cluster(&self) -> Vec<Verdict> {
        let Some(status) = &self.status else { return Vec::new() };
        let Some(cluster) = &status.cluster else { return Vec::new() };
        let ClusterStatus { name, epoch, .. } = cluster;
        if !status.daemon_running {
            let why =
                format!("etcd and the members of the cluster {name}: only the daemon asks them");
            return vec![Verdict::Skipped(why)];
        }
        let mut sound = Vec::new();
        if let (EtcdState::Ok, Some(endpoint)) = (cluster.etcd.state, &cluster.etcd.endpoint) {
            sound.push(format!(
                "etcd answers at {endpoint}, and has the record of the cluster {name}"
            ));
        }
        if let Some(primary) = &cluster.primary {
            let set = cluster.in_sync.join(", ");
            sound.push(format!("{primary} is the primary of epoch {epoch}; in sync: {set}"));
        }
        let well = cluster.members.iter().filter(|member| member.reachable && member.in_sync);
        sound.extend(
            well.map(|member| format!("the member {} answers, and is in sync", member.name)),
        );
        if cluster.writable {
            sound.push("writes work at this member".into());
        }
        sound.into_iter().map(Verdict::Sound).collect()
    }
}
