//! A cluster on Debian's etcd, with the real kadmin, kpasswd and kinit, on loopback.

mod etcd;
mod healing;
mod manual;
mod monitoring;
mod operating;
mod writes;

use kreplica_testbed::*;

use crate::*;

pub const REFUSED: &str = "the change was not made";
pub const UNCERTAIN: &str = "may or may not have taken effect";

/// Three members, a, b and c, that have not been started. The first has the realm, with alice.
pub fn members(lab: &Lab, options: &str) -> Cluster {
    let first = realm_on(lab, "a", "kreplica");
    first.kadmin("addprinc -pw secret root/admin");
    let others = ["b", "c"].map(|name| lab.host(name));
    for host in &others {
        host.join(&first, "kreplica", "", "");
        // Each member's clients use its own KDC and kadmind.
        host.configure(host, "kreplica", "", "");
    }
    Cluster::new(lab, [first].into_iter().chain(others).collect(), options)
}

/// The same, started, with a short lease.
pub fn cluster(lab: &Lab) -> Cluster {
    let mut cluster = members(lab, "--lease 2s");
    cluster.init();
    cluster
}

pub fn add(host: &Host, name: &str) -> Run {
    host.mit("kadmin.local -p root/admin addprinc -nokey").arg(name)
}

/// The two members other than `index`.
pub fn others(index: usize) -> [usize; 2] {
    [(index + 1) % 3, (index + 2) % 3]
}

#[track_caller]
pub fn assert_equal(cluster: &Cluster) {
    let primary = cluster.settle();
    for index in (0..3).filter(|&index| cluster.daemons[index].is_some()) {
        cluster.hosts[index].catch_up_with(&cluster.hosts[primary]);
    }
}

pub fn full_resyncs(cluster: &Cluster) -> Vec<u64> {
    cluster.hosts.iter().map(|host| host.status()["full_resyncs"].as_u64().unwrap()).collect()
}

/// Commits a write on the primary that no other member gets, and kills all three daemons.
#[track_caller]
pub fn write_unconfirmed(cluster: &mut Cluster, primary: usize, kadmin: &str) {
    let serial = |cluster: &Cluster| crate::history::serial(&cluster.hosts[primary]);
    let before = serial(cluster);
    let store = kreplica_store::Store::open(&cluster.hosts[primary].database).unwrap();
    // The write is admitted, and then waits for this lock while the others are killed.
    let lock = store.begin(kreplica_store::Author::Upkeep).unwrap();
    let host = &cluster.hosts[primary];
    let mut writer =
        host.mit("kadmin.local -p root/admin").words(kadmin).start(&host.path("writer.log"));
    wait_for("the write to wait for the lock", || {
        let place = std::fs::read_to_string(format!("/proc/{}/wchan", writer.child.id()));
        place.unwrap().contains("nanosleep")
    });
    others(primary).into_iter().for_each(|index| cluster.kill(index));
    drop(lock);
    wait_for("the commit", || serial(cluster) > before);
    cluster.kill(primary);
    assert!(!writer.wait().success());
    assert_has(&writer.log(), UNCERTAIN);
}
