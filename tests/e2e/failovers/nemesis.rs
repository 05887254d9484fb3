//! The rounds. Each strikes, lets the faults last, ends them, and waits for a write to succeed.

use std::time::{Duration, Instant};

use fastrand::Rng;
use kreplica_testbed::wait_for;
use serde_json::Value;

use super::cluster::Cluster;
use super::fault::{Fault, Peers};
use super::history::Recorder;
use super::logs::Logs;
use super::member::NAMES;
use super::process::Blow;

/// Even a short run has faults that overlap.
const FEWEST_RANDOM_ROUNDS: usize = 3;

/// Faults that overlap may rightly prevent a failover, so a round waits no longer for one.
const LONGEST_FAULT: Duration = Duration::from_secs(3);

pub struct Nemesis<'a> {
    cluster: Cluster<'a>,
    recorder: &'a Recorder,
    logs: &'a Logs,
    rng: Rng,
    /// The full resyncs that each member's store had taken when it first entered the set. `None`
    /// for a new store, until it has.
    first_resyncs: [Option<u64>; 3],
}

impl<'a> Nemesis<'a> {
    pub fn new(cluster: Cluster<'a>, recorder: &'a Recorder, logs: &'a Logs, seed: u64) -> Self {
        let rng = Rng::with_seed(seed);
        let mut nemesis =
            Self { cluster, recorder, logs, rng, first_resyncs: [Some(0), None, None] };
        nemesis.recover();
        nemesis
    }

    /// Strikes a whole cluster with one fault at a time, and requires what must come of it.
    pub fn strike_with_each_kind(&mut self) {
        for kind in Fault::EACH_KIND {
            self.wait_until_whole();
            let primary = self.primary();
            let fault = kind(primary);
            wait_for("something to strike", || self.strike(fault));
            if let Fault::Partition(member, ..) = fault {
                let namespace = &self.cluster.members[member].namespace;
                wait_for("a packet to be dropped", || namespace.has_dropped_packets());
            }
            if fault.deposes(primary) {
                wait_for("a failover", || self.primary() != primary);
            }
            if let Fault::KillEtcd | Fault::Partition(_, Peers::Etcd, _) = fault {
                // Writes must go on after the lease has ended, too.
                std::thread::sleep(Duration::from_millis(1500));
            }
            if let Fault::Kadmind(_, Blow::Freeze) = fault {
                // It may hold the store's write lock, so no write is required meanwhile.
                std::thread::sleep(Duration::from_secs(1));
            } else {
                self.wait_for_a_write();
            }
            self.recover();
        }
    }

    pub fn strike_at_random_until(&mut self, failovers: usize) {
        let mut rounds = 0;
        while rounds < FEWEST_RANDOM_ROUNDS || self.recorder.history().failovers() < failovers {
            rounds += 1;
            assert!(rounds < 20 + 5 * failovers, "the faults hardly ever move the primary");
            self.random_round();
        }
    }

    /// Waits until the members are healthy and have stopped changing, and gives their dumps.
    pub fn finish(mut self) -> [Vec<u8>; 3] {
        let members = self.cluster.members;
        self.logs.note("the end");
        self.wait_until_whole();
        wait_for("the members to reach one position", || {
            let [first, others @ ..] = members.each_ref().map(|it| it.status()["serial"].clone());
            others.iter().all(|serial| *serial == first)
        });
        for (index, member) in members.iter().enumerate() {
            wait_for("health", || member.status()["healthy"] == true);
            self.count_resyncs(index);
        }
        // This finds any server that has ended by itself.
        self.cluster.heal();
        // A daemon's own word counts too, since `status` is asked only now and then.
        for (epoch, name) in self.cluster.offices() {
            self.recorder.primary(epoch, name);
        }
        members.each_ref().map(|member| member.host.replicated())
    }

    /// One fault against the primary, and up to two of any kind, in any order.
    fn random_round(&mut self) {
        // Each round has its own generator, so that timing cannot change the later rounds.
        let mut rng = self.rng.fork();
        if rng.u8(..4) == 0 {
            self.wait_until_whole();
        }
        let primary = self.primary();
        let mut faults = vec![Fault::against(primary, &mut rng)];
        for _ in 0..rng.choice([0, 0, 1, 1, 1, 2]).unwrap() {
            faults.push(Fault::any(&mut rng));
        }
        rng.shuffle(&mut faults);
        for fault in faults {
            pause(&mut rng, 200);
            self.strike(fault);
        }
        let start = Instant::now();
        wait_for("a failover", || self.primary() != primary || start.elapsed() > LONGEST_FAULT);
        // The old primary comes back during the takeover, or after the new one has taken writes.
        pause(&mut rng, 500);
        self.recover();
    }

    fn strike(&mut self, fault: Fault) -> bool {
        if let Fault::Wipe(member) = fault {
            // The set has at least two stores, so one can always be spared, but never two.
            if self.first_resyncs.contains(&None) {
                return false;
            }
            // A daemon that is frozen would hold `status` up.
            self.cluster.strike(Fault::Crash(member));
            self.count_resyncs(member);
        }
        self.logs.note(format_args!("{fault:?}"));
        let has_struck = self.cluster.strike(fault);
        if has_struck {
            *self.recorder.history().faults.entry(fault.kind()).or_default() += 1;
        }
        has_struck
    }

    /// Ends the faults. Only after a wipe does it wait for every member.
    fn recover(&mut self) {
        self.logs.note("healing");
        self.cluster.heal();
        // A wiped store confirms nothing, so after this write the set no longer names one.
        self.wait_for_a_write();
        for member in 0..3 {
            if self.first_resyncs[member].is_none() {
                self.wait_until_whole();
                self.first_resyncs[member] = Some(self.full_resyncs(member));
            }
        }
        // The next round must know the primary, and the clients may not have asked yet.
        (0..3).for_each(|member| _ = self.status(member));
        let history = self.recorder.history();
        let (epoch, primary) = history.newest_epoch().unwrap();
        let failovers = history.failovers();
        self.logs.note(format_args!("{primary} leads epoch {epoch}, after {failovers} failovers"));
    }

    fn wait_for_a_write(&self) {
        let start = Some(Instant::now());
        wait_for("an acknowledged write", || self.recorder.history().last_acknowledged > start);
    }

    fn wait_until_whole(&self) {
        wait_for("all three members to be in sync", || {
            (0..3).all(|member| {
                let status = self.status(member);
                let is_newest = status["cluster"]["primary"] == NAMES[self.primary()];
                is_newest
                    && status["cluster"]["in_sync"].as_array().is_some_and(|set| set.len() == 3)
            })
        });
    }

    /// The primary of the newest epoch that has been seen.
    fn primary(&self) -> usize {
        let newest = self.recorder.history().newest_epoch();
        newest.map_or(0, |(_, primary)| NAMES.iter().position(|name| *name == primary).unwrap())
    }

    /// Closes the account of a member's store.
    fn count_resyncs(&mut self, member: usize) {
        let late = self.full_resyncs(member) - self.first_resyncs[member].take().unwrap();
        self.recorder.history().late_resyncs.push((NAMES[member].into(), late));
    }

    fn full_resyncs(&self, member: usize) -> u64 {
        self.status(member)["full_resyncs"].as_u64().unwrap()
    }

    fn status(&self, member: usize) -> Value {
        let status = self.cluster.members[member].status();
        self.recorder.status(&status);
        status
    }
}

fn pause(rng: &mut Rng, most_milliseconds: u64) {
    std::thread::sleep(Duration::from_millis(rng.u64(..most_milliseconds)));
}
