//! The history test: a cluster under seeded faults, with real clients at every member.
//! `scripts/failovers` runs it for much longer.
//!
//! The clients note what they were told, the nemesis strikes, and at the end the checker compares
//! the notes with what each member holds.

mod checker;
mod clients;
mod cluster;
mod etcd;
mod fault;
mod history;
mod kadmin;
mod logs;
mod member;
mod nemesis;
mod process;

use kreplica_testbed::{Network, Run, isolated};

use self::clients::Clients;
use self::cluster::Cluster;
use self::etcd::Etcd;
use self::history::Recorder;
use self::logs::Logs;
use self::member::Member;
use self::nemesis::Nemesis;

#[test]
fn no_fault_loses_an_acknowledged_write_or_fails_a_login() {
    isolated(|| {
        let setting =
            |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
        let failovers: u64 = setting("KREPLICA_FAILOVERS", 8);
        let seed = setting("KREPLICA_SEED", 1);
        // libfaketime leaves its shared memory behind in a process that is killed.
        Run::new("mount").words("-t tmpfs tmpfs /dev/shm").ok();
        let lab = crate::lab();
        let logs = Logs::create();
        let mut network = Network::create();
        let etcd = Etcd::new(&lab, &mut network);
        let members = member::NAMES.map(|name| Member::new(&lab, name, &mut network));
        let recorder = Recorder::default();
        let clients = Clients::new(&recorder);

        let dumps = std::thread::scope(|scope| {
            // After a panic the cluster is dropped before the threads are joined, which frees any
            // client that waits for a frozen server.
            let cluster = Cluster::start(&members, &etcd, &logs);
            let running = clients.start(scope, &members, seed);
            let mut nemesis = Nemesis::new(cluster, &recorder, &logs, seed);
            nemesis.strike_with_each_kind();
            nemesis.strike_at_random_until(failovers as usize);
            running.finish();
            nemesis.finish()
        });

        let history = recorder.history();
        println!("seed {seed}\n{history}");
        let breaches = checker::check(&history, &dumps.map(|dump| checker::Contents::of(&dump)));
        assert!(breaches.is_empty(), "{} breaches: {breaches:#?}", breaches.len());
        assert_eq!(history.idle_clients(), [""; 0], "these never succeeded");
    });
}
