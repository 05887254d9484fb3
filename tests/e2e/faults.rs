//! A primary, a relay and a replica under seeded faults. `scripts/faults` runs many more.
//!
//! Each round starts one piece of work, strikes twice, before it or at random moments in it, heals, and checks.

use std::collections::BTreeMap;
use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use kreplica_dump::{Counters, Record};
use kreplica_iprop::Kind;
use kreplica_store::{Order, Snapshot, Store};
use kreplica_testbed::*;

use crate::*;

const PRINCIPALS: u32 = 3000;
/// A young store's file grows with each load, so a full disk tells. Hence a new realm this often.
const ROUNDS_IN_A_REALM: u32 = 25;
const NAMES: [&str; 3] = ["primary", "relay", "replica"];

const WRITE_REFUSED: &str = "writes were refused by a full disk";
const APPLY_REFUSED: &str = "replicas' commits were refused by a full disk";
const RESYNC_CUT: &str = "resyncs were cut off";

type Tally = BTreeMap<String, u32>;

#[test]
fn no_fault_loses_a_change_or_a_counter_or_shows_half_a_load() {
    isolated(|| {
        let setting =
            |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
        let (mut rounds, seed) =
            (setting("KREPLICA_FAULTS", 40_u32).div_ceil(2), setting("KREPLICA_SEED", 1));
        let (mut rng, mut tally) = (fastrand::Rng::with_seed(seed.into()), Tally::new());
        while rounds > 0 {
            let now = rounds.min(ROUNDS_IN_A_REALM);
            run_realm(now, &mut rng, &mut tally);
            rounds -= now;
        }
        tally.iter().for_each(|(what, count)| println!("{count:6} {what}"));
        for effect in [WRITE_REFUSED, APPLY_REFUSED, RESYNC_CUT] {
            assert!(tally["faults"] < 1000 || tally.contains_key(effect), "no {effect}");
        }
    });
}

fn run_realm(rounds: u32, rng: &mut fastrand::Rng, tally: &mut Tally) {
    let lab = lab();
    let mut hosts = NAMES.map(|name| lab.host(name));
    let _disks = hosts.each_mut().map(Disk::mount);
    let [primary, relay, replica] = &hosts;
    let base = read(large_dump(&lab, PRINCIPALS));
    primary.kreplica("load -").input(dump(&base, 0, &[])).ok();
    primary.join(primary, "kreplica", "", "");
    primary.stash();
    let links = [primary, relay].map(|host| Proxy::to(host.port, Flow::Open));
    let options = [
        primary.feeding(&[relay]),
        relay.feeding(&[replica]) + &primary.upstream_through(links[0].port),
        relay.upstream_through(links[1].port),
    ];
    let daemons = [0, 1, 2].map(|index| Some(hosts[index].serve(&options[index])));
    replica.catch_up_with(primary);
    let stores = hosts.each_ref().map(|host| Store::open(&host.database).unwrap());
    let mut realm = Realm {
        hosts: &hosts,
        stores: &stores,
        options,
        daemons,
        links,
        base,
        generation: 0,
        policies: Vec::new(),
        times: [Duration::ZERO; 3],
        tally,
    };

    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let _stop = OnDrop(|| is_over.store(true, Ordering::Relaxed));
        scope.spawn(|| {
            while !is_over.load(Ordering::Relaxed) {
                stores.iter().for_each(|store| _ = generation(&store.snapshot().unwrap()));
                std::thread::park_timeout(Duration::from_millis(10));
            }
        });
        // Each kind of work is timed first, so that faults can be spread over its whole course.
        (0..3).for_each(|work| realm.round(work as u32 + 1, work, None));
        (4..rounds + 4).for_each(|round| realm.round(round, rng.usize(..3), Some(rng)));
    });
    [relay, replica].iter().for_each(|host| host.catch_up_with(primary));
    hosts.iter().for_each(|host| _ = wait_for("health", || host.status()["healthy"] == true));
}

struct Realm<'a> {
    hosts: &'a [Host; 3],
    stores: &'a [Store; 3],
    options: [String; 3],
    daemons: [Option<Service>; 3],
    links: [Proxy; 2],
    base: Vec<u8>,
    /// The last load that is known to have committed.
    generation: u32,
    /// The policies whose addition was acknowledged.
    policies: Vec<String>,
    times: [Duration; 3],
    tally: &'a mut Tally,
}

impl Realm<'_> {
    fn round(&mut self, round: u32, work: usize, mut rng: Option<&mut fastrand::Rng>) {
        let (primary, name) = (&self.hosts[0], synthetic_principal(1).name);
        for (host, store) in (1..).zip(&self.stores[1..]) {
            store
                .update_counters(&name, |old| Counters { fail_auth_count: round * host, ..old })
                .unwrap()
                .unwrap();
        }
        let (is_load, policy) = (work == 0, format!("added{round}"));
        let command = if is_load {
            fs::write(primary.path("next"), dump(&self.base, round, &self.policies)).unwrap();
            primary.kreplica("load next")
        } else {
            primary.mit("kadmin.local -p root/admin addpol").arg(&policy)
        };
        if work == 2 {
            // Whoever is below this point takes a full resync.
            self.stores[rng.as_mut().map_or(0, |rng| rng.usize(..3))].reset_log().unwrap();
        }
        // A write takes milliseconds, so a disk must often be full before it starts.
        let (kind, early) =
            (["load", "update", "resync"][work], rng.as_mut().is_some_and(|rng| rng.u8(..3) == 0));
        if let Some(rng) = rng.as_mut().filter(|_| early) {
            let fault = self.fill_disk(rng.usize(..3));
            self.count_fault(&fault, kind);
        }
        let (start, mut writer) =
            (Instant::now(), Some(command.start(&primary.path("writer.log"))));
        if let Some(rng) = &mut rng {
            let mut moments = [rng.f64(), rng.f64()].map(|part| self.times[work].mul_f64(part));
            moments[usize::from(early)..].sort();
            for moment in &moments[usize::from(early)..] {
                std::thread::sleep(moment.saturating_sub(start.elapsed()));
                self.strike(rng, kind, &mut writer);
            }
        }
        let is_acknowledged = writer.as_mut().is_some_and(|writer| writer.wait().success());
        if let Some(writer) = writer.filter(|_| !is_acknowledged) {
            assert!(met_full_disk(&writer.log()), "{}", writer.log());
            self.count(WRITE_REFUSED);
        }
        let position = self.stores[0].state().unwrap().history.head;
        if let Some(rng) = &mut rng {
            // The faults last a while, so that the hosts below meet them too.
            std::thread::sleep(
                self.times[work].mul_f64(rng.f64()).saturating_sub(start.elapsed() / 2),
            );
        }
        self.heal();
        assert_eq!(self.stores[0].state().unwrap().history.head, position);
        wait_for("all to agree", || {
            self.stores.iter().all(|store| store.state().unwrap().history.head == position)
        });
        if rng.is_none() {
            self.times[work] = start.elapsed();
        }

        let found = generation(&self.stores[0].snapshot().unwrap());
        assert!(
            is_load && found == round || !(is_load && is_acknowledged) && found == self.generation,
            "round {round} has load {found}"
        );
        self.generation = found;
        self.policies.extend((!is_load && is_acknowledged).then_some(policy));
        if is_acknowledged {
            self.count("writes were acknowledged");
        }
        for (host, store) in (0..).zip(self.stores) {
            let snapshot = store.snapshot().unwrap();
            assert_eq!(generation(&snapshot), found);
            self.policies.iter().for_each(|name| {
                assert!(
                    snapshot.policy(&name.parse().unwrap()).unwrap().is_some(),
                    "{name} is lost"
                )
            });
            assert!(
                host == 0
                    || snapshot.principal(&name).unwrap().unwrap().counters.fail_auth_count
                        == round * host
            );
        }
    }

    fn strike(&mut self, rng: &mut fastrand::Rng, work: &str, writer: &mut Option<Service>) {
        let (host, link, bytes) =
            (rng.usize(..3), rng.usize(..2), rng.usize(..1 << 20) >> rng.u32(..20));
        let fault = match rng.u8(..7) {
            0 if writer.as_mut().is_some_and(Service::is_running) => {
                *writer = None;
                "SIGKILL of the writer".into()
            }
            0..=3 if self.daemons[host].is_some() => {
                self.end_daemon(host);
                format!("SIGKILL of the {}", NAMES[host])
            }
            0..=4 => {
                self.links[link].set(Flow::CutAfter(bytes));
                "cut link".into()
            }
            5 => {
                self.links[link].set(Flow::StallAfter(bytes));
                "stalled link".into()
            }
            _ => self.fill_disk(host),
        };
        self.count_fault(&fault, work);
    }

    fn fill_disk(&self, host: usize) -> String {
        let mut ballast = fs::File::options()
            .create(true)
            .append(true)
            .open(self.hosts[host].path("disk/ballast"))
            .unwrap();
        while std::io::Write::write_all(&mut ballast, &[0; 1 << 18]).is_ok() {}
        "full disk".into()
    }

    fn count_fault(&mut self, fault: &str, work: &str) {
        self.count(&format!("{fault}, in {work}s"));
        self.count("faults");
    }

    /// Kills a daemon, and counts what the faults did to it while it ran.
    fn end_daemon(&mut self, host: usize) {
        let log = self.daemons[host].take().map(|daemon| daemon.log()).unwrap_or_default();
        let cut =
            log.matches("starting a full resync").count() - log.matches("full resync done").count();
        (0..cut).for_each(|_| self.count(RESYNC_CUT));
        log.lines()
            .filter(|line| line.contains("cannot follow") && met_full_disk(line))
            .for_each(|_| self.count(APPLY_REFUSED));
    }

    fn heal(&mut self) {
        self.links.iter().for_each(|link| link.set(Flow::Open));
        for (index, host) in self.hosts.iter().enumerate() {
            let _ = fs::remove_file(host.path("disk/ballast"));
            match &mut self.daemons[index] {
                Some(daemon) => assert!(
                    daemon.is_running() && !daemon.log().contains("panicked"),
                    "{}",
                    daemon.log()
                ),
                killed => *killed = Some(host.serve(&self.options[index])),
            }
        }
    }

    fn count(&mut self, what: &str) {
        *self.tally.entry(what.into()).or_default() += 1;
    }
}

fn met_full_disk(log: &str) -> bool {
    log.contains("No space left") || log.contains("is the disk full?")
}

/// A dump in which every principal carries the load's number.
fn dump(base: &[u8], generation: u32, policies: &[String]) -> Vec<u8> {
    let mut dump = edit_dump(base, |principal| {
        principal.max_renewable_life = generation.cast_signed();
        true
    });
    dump.extend(policies.iter().flat_map(|name| {
        format!("policy\t{name}\t0\t0\t1\t1\t1\t0\t0\t0\t0\t0\t0\t0\t-\t0\n").into_bytes()
    }));
    dump
}

/// The load that a snapshot shows. It fails if that is not one whole load.
fn generation(snapshot: &Snapshot) -> u32 {
    let mut counts = BTreeMap::<i32, u32>::new();
    let count = |record: &Record| {
        if let Record::Principal(principal) = record {
            *counts.entry(principal.max_renewable_life).or_default() += 1;
        }
        kreplica_store::Result::<()>::Ok(())
    };
    snapshot.for_each(Kind::Principal, Order::Ascending, count).unwrap();
    assert_eq!(counts.values().collect::<Vec<_>>(), [&(PRINCIPALS + 30)], "{counts:?}");
    counts.into_keys().next().unwrap().cast_unsigned()
}

/// A small file system of a host's own, which holds its store.
struct Disk(PathBuf);

impl Disk {
    fn mount(host: &mut Host) -> Self {
        let folder = host.path("disk");
        fs::create_dir(&folder).unwrap();
        Run::new("mount").words("-t tmpfs -o size=48m tmpfs").arg(&folder).ok();
        host.database = folder.join("principal");
        Self(folder)
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        Run::new("umount").arg("--lazy").arg(&self.0).run();
    }
}

struct OnDrop<F: Fn()>(F);

impl<F: Fn()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}
