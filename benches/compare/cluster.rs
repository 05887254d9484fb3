//! A cluster of three with default settings: its failovers, and what a confirmed write costs.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use fastrand::Rng;
use kreplica_dump::Record;
use kreplica_store::{Author, Overwrite, Store};
use kreplica_testbed::{Cluster, Host, fixture, synthetic_principal, write_synthetic_dump};

use crate::Bench;
use crate::measure::*;

const PRINCIPALS: u32 = 10_000;
const WRITES: usize = 1000;
const SWITCHES: usize = 12;
const KILLS: usize = 20;
const DEFAULT_LEASE: Duration = Duration::from_secs(4);

/// Changes random principals, each to a value that it has never had.
struct Writer {
    principals: u32,
    count: i32,
    rng: Rng,
}

impl Writer {
    fn write(&mut self, store: &Store) -> kreplica_store::Result<()> {
        self.count += 1;
        let mut principal = synthetic_principal(self.rng.u32(..self.principals));
        principal.max_life = 100_000 + self.count;
        let mut transaction = store.begin(Author::Local)?;
        transaction.put(&Record::Principal(principal), Overwrite::NOTHING)?;
        transaction.commit().map(drop)
    }

    /// The time of a write that must succeed.
    fn time(&mut self, store: &Store) -> Duration {
        let start = Instant::now();
        self.write(store).unwrap();
        start.elapsed()
    }
}

pub fn run(bench: &Bench) {
    let principals = PRINCIPALS.min(bench.principals);
    let dump = bench.lab.path("cluster.dump");
    write_synthetic_dump(&dump, principals, &fixture("mit-1.20/v7.dump"));
    let [lone, first] = ["lone", "member0"].map(|name| {
        let host = bench.lab.host(name);
        host.join(&host, "kreplica", "", "");
        host.load(&dump);
        host.stash();
        host
    });
    let [second, third] = ["member1", "member2"].map(|name| {
        let host = bench.lab.host(name);
        host.join(&first, "kreplica", "", "");
        host
    });
    let mut cluster = Cluster::new(&bench.lab, vec![first, second, third], "");
    cluster.init();
    let stores = [0, 1, 2].map(|index| Store::open(&cluster.hosts[index].database).unwrap());
    let mut writer = Writer { principals, count: 0, rng: Rng::with_seed(1) };

    confirmed_writes(&cluster, &stores, &mut writer);
    additions(&cluster, &lone);
    switches(&cluster, &stores[0], &mut writer);
    kills(&mut cluster, &stores, &mut writer);
    cluster.daemons.clear();
    cluster.hosts.iter().chain([&lone]).for_each(discard);
}

fn confirmed_writes(cluster: &Cluster, stores: &[Store; 3], writer: &mut Writer) {
    let primary = cluster.settle();
    for (place, member) in [("at the primary", primary), ("forwarded", (primary + 1) % 3)] {
        settle();
        let mut times: Vec<_> = (0..WRITES).map(|_| writer.time(&stores[member])).collect();
        let [p50, p99] = [50, 99].map(|percent| milliseconds(percentile(&mut times, percent)));
        row(&format!("A confirmed write, {place}"), "", format!("p50 {p50}, p99 {p99}"), None);
    }
}

fn additions(cluster: &Cluster, lone: &Host) {
    let primary = cluster.settle();
    let hosts = [lone, &cluster.hosts[primary], &cluster.hosts[(primary + 1) % 3]];
    // The hosts take turns, so that a slow spell of the machine falls on all of them.
    let turns = [0, 1, 2].map(|turn| hosts.map(|host| add_principals(host, turn)));
    let [alone, at_primary, forwarded] = [0, 1, 2].map(|host| {
        WRITES as f64 / percentile(&mut turns.map(|turn| turn[host]), 50).as_secs_f64()
    });
    for (place, rate) in [("at the primary", at_primary), ("forwarded", forwarded)] {
        let share = 100.0 * rate / alone;
        let ours = format!("{rate:.0}, which is {share:.0}% of a lone host's {alone:.0}");
        row(&format!("`addprinc` a second in a cluster, {place}"), "", ours, None);
    }
}

fn add_principals(host: &Host, turn: u32) -> Duration {
    let command = |index| format!("addprinc -clearpolicy -randkey {}-{turn}-{index}\n", host.name);
    let commands: String = (0..WRITES).map(command).collect();
    settle();
    let start = Instant::now();
    let said = host.mit("kadmin.local -p root/admin").input(commands).ok();
    let time = start.elapsed();
    // Reading commands from its input, kadmin exits 0 even if all of them fail.
    assert_eq!(said.out.matches("\" created.").count(), WRITES, "{}", said.err);
    time
}

/// As the office goes round, the writer's member is the old primary, the new one, and neither.
fn switches(cluster: &Cluster, store: &Store, writer: &mut Writer) {
    let mut pauses = Vec::new();
    for _ in 0..SWITCHES {
        let next = (cluster.settle() + 1) % 3;
        let host = &cluster.hosts[next];
        let is_over = AtomicBool::new(false);
        std::thread::scope(|scope| {
            let writes = scope.spawn(|| {
                let mut slowest = writer.time(store);
                while !is_over.load(Ordering::Relaxed) {
                    slowest = slowest.max(writer.time(store));
                }
                // The first write under the new primary may not have begun yet.
                slowest.max(writer.time(store))
            });
            let switch = host.kreplica("cluster switch").arg(&host.name).run();
            is_over.store(true, Ordering::Relaxed);
            pauses.push(writes.join().unwrap());
            assert_eq!(switch.code, Some(0), "{}", switch.err);
        });
        assert_eq!(cluster.settle(), next);
    }
    let [p50, most] = [50, 100].map(|percent| milliseconds(percentile(&mut pauses, percent)));
    row("The pause in a planned switch", "", format!("p50 {p50}, at most {most}"), None);
}

fn kills(cluster: &mut Cluster, stores: &[Store; 3], writer: &mut Writer) {
    let mut times = Vec::new();
    for kill in 0..KILLS {
        let primary = cluster.settle();
        // The wait for a lease to end depends on when it was last renewed.
        std::thread::sleep(DEFAULT_LEASE.mul_f64(writer.rng.f64() / 2.0));
        let store = &stores[(primary + 1 + kill % 2) % 3];
        let start = Instant::now();
        cluster.kill(primary);
        while let Err(error) = writer.write(store) {
            assert!(start.elapsed() < Duration::from_secs(60), "no member takes over: {error}");
            std::thread::sleep(Duration::from_millis(5));
        }
        times.push(start.elapsed());
        cluster.start(primary);
    }
    let [p50, p99] = [50, 99].map(|percent| seconds(percentile(&mut times, percent)));
    let job = "From SIGKILL of the primary to the next acknowledged write";
    row(job, "", format!("p50 {p50}, p99 {p99}"), None);
}
