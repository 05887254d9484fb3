//! The rounds: work, faults, healing, and the checks that follow.

use std::collections::BTreeMap;
use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use fastrand::Rng;
use kreplica_dump::{Counters, Position, Record};
use kreplica_iprop::Kind;
use kreplica_store::{Order, Store};
use kreplica_testbed::*;

use super::machine::{Machine, is_unavailable};
use super::*;
use crate::{large_dump, read};

const PRINCIPALS: u32 = 3000;
const NAMES: [&str; 3] = ["primary", "relay", "replica"];
/// The synthetic principal whose failure count each replica must keep.
const WATCHED: u32 = 1;

/// Hosts are numbered from the primary down, and links by the host above them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Work {
    Load,
    Update,
    /// An update, while whoever is below this host takes a full resync.
    Resync(usize),
}

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    KillWriter,
    KillDaemon(usize),
    Link(usize, Flow),
    FullDisk(usize),
    PowerLoss(usize),
    Damage(usize, Damage),
    DamageWatchedRecord(usize),
}

pub struct Realm<'a> {
    machines: &'a [Machine; 3],
    /// Set for a host from the moment that it is damaged until it is sound again.
    is_damaged: &'a [AtomicBool; 3],
    options: [String; 3],
    daemons: [Option<Service>; 3],
    links: [Proxy; 2],
    writer: Option<Service>,
    base: Vec<u8>,
    round: u32,
    /// The last load that is known to have committed.
    generation: u32,
    /// The policies whose addition was acknowledged.
    policies: Vec<String>,
    /// How long a load, an update and a resync take, so that faults can be spread over them.
    times: [Duration; 3],
    pub tally: &'a mut Tally,
}

impl Work {
    fn index(self) -> usize {
        match self {
            Self::Load => 0,
            Self::Update => 1,
            Self::Resync(_) => 2,
        }
    }
}

impl Fault {
    fn random(rng: &mut Rng) -> Self {
        let bytes = rng.usize(..1 << 20) >> rng.u32(..20);
        match rng.u8(..10) {
            0 => Self::KillWriter,
            1..=3 => Self::KillDaemon(rng.usize(..3)),
            4 => Self::Link(rng.usize(..2), Flow::CutAfter(bytes)),
            5 => Self::Link(rng.usize(..2), Flow::StallAfter(bytes)),
            6 => Self::FullDisk(rng.usize(..3)),
            7 | 8 => Self::PowerLoss(rng.usize(..3)),
            _ => Self::Damage(rng.usize(1..3), rng.choice(Damage::ALL).unwrap()),
        }
    }

    fn name(self) -> String {
        match self {
            Self::KillWriter => "SIGKILL of the writer".into(),
            Self::KillDaemon(host) => format!("SIGKILL of the {}", NAMES[host]),
            Self::Link(_, Flow::CutAfter(_)) => "cut link".into(),
            Self::Link(..) => "stalled link".into(),
            Self::FullDisk(_) => "full disk".into(),
            Self::PowerLoss(host) => format!("loss of power on the {}", NAMES[host]),
            Self::Damage(host, _) | Self::DamageWatchedRecord(host) => {
                format!("damage to the {}", NAMES[host])
            }
        }
    }
}

impl Realm<'_> {
    /// Sets a realm up, runs `rounds` on it while readers watch for half a load, and checks it.
    pub fn run(tally: &mut Tally, rounds: impl FnOnce(&mut Realm<'_>)) {
        let lab = crate::lab();
        let machines = NAMES.map(|name| Machine::new(&lab, name));
        let [primary, relay, replica] = machines.each_ref().map(|machine| &machine.host);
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
        let daemons = [0, 1, 2].map(|index| Some(machines[index].host.serve(&options[index])));
        replica.catch_up_with(primary);
        let is_damaged = Default::default();
        let mut realm = Realm {
            machines: &machines,
            is_damaged: &is_damaged,
            options,
            daemons,
            links,
            writer: None,
            base,
            round: 0,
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
                    machines.iter().zip(&is_damaged).for_each(read_as_a_kdc);
                    std::thread::park_timeout(Duration::from_millis(10));
                }
            });
            rounds(&mut realm);
        });
        for host in [replica, relay, primary] {
            host.catch_up_with(primary);
            wait_for("health", || host.status()["healthy"] == true);
        }
        (0..3).for_each(|host| realm.end_daemon(host));
    }

    pub fn time_each_work(&mut self) {
        for work in [Work::Load, Work::Update, Work::Resync(0)] {
            let start = self.begin(work, |_| {});
            self.end(work, |_| {});
            self.times[work.index()] = start.elapsed();
        }
    }

    /// Strikes before the work, and lets the fault last until it has had its effect.
    pub fn forced_round(&mut self, work: Work, faults: &[Fault], effect: &str, rng: &mut Rng) {
        assert_eq!(self.count_of(effect), 0, "{effect} before {faults:?}");
        self.begin(work, |realm| faults.iter().for_each(|&fault| realm.strike(fault, rng)));
        self.end(work, |realm| _ = wait_for(effect, || realm.count_of(effect) > 0));
    }

    pub fn random_round(&mut self, rng: &mut Rng) {
        let work = match rng.u8(..7) {
            0 | 1 => Work::Load,
            2 | 3 => Work::Update,
            4 | 5 => Work::Resync(rng.usize(..3)),
            _ => {
                let calls =
                    [("mmap", 4), ("fcntl", 12), ("pread64", 12), ("openat", 8), ("close", 6)];
                let (call, most) = rng.choice(calls).unwrap();
                return self.opening_round(call, rng.u32(1..=most));
            }
        };
        let time = self.times[work.index()];
        // A write takes milliseconds, so a disk must often be full before it starts.
        let early = (rng.u8(..4) == 0).then(|| Fault::FullDisk(rng.usize(..3)));
        let start = self.begin(work, |realm| {
            if let Some(fault) = early {
                realm.strike(fault, rng);
            }
        });
        let mut moments: Vec<_> =
            (usize::from(early.is_some())..2).map(|_| time.mul_f64(rng.f64())).collect();
        moments.sort();
        for moment in moments {
            std::thread::sleep(moment.saturating_sub(start.elapsed()));
            self.strike(Fault::random(rng), rng);
        }
        // The faults last a while, so that the hosts below meet them too.
        let lasting = time.mul_f64(rng.f64());
        self.end(work, |_| std::thread::sleep(lasting.saturating_sub(start.elapsed() / 2)));
    }

    /// Three writers open the primary's idle store at once. The first is stopped at its `nth`
    /// `call` on the store's files, and killed once the others have arrived.
    pub fn opening_round(&mut self, call: &str, nth: u32) {
        self.next_round();
        self.end_daemon(0);
        let machine = &self.machines[0];
        let host = &machine.host;
        let names = [0, 1, 2].map(|index| format!("added{}x{index}", self.round));
        let acknowledged = machine.without_reader(|| {
            let mut victim = host.program("strace");
            for suffix in ["", "-lock"] {
                victim = victim.arg("-P").arg(kreplica_store::file_path(&host.database, suffix));
            }
            let mut victim = victim
                .arg(format!("--inject={call}:signal=STOP:when={nth}"))
                .words("kadmin.local -p root/admin addpol")
                .arg(&names[0])
                .start(&host.path("victim.log"));
            let is_stopped = |victim: &Service| victim.log().contains("stopped by SIGSTOP");
            wait_for("the first opener to stop", || is_stopped(&victim) || !victim.is_running());
            self.tally.add(OPENER_KILLED, is_stopped(&victim).into());
            let mut writers = vec![victim];
            for name in &names[1..] {
                let writer = host.mit("kadmin.local -p root/admin addpol").arg(name);
                writers.push(writer.start(&host.path(&format!("writer{}.log", writers.len()))));
            }
            wait_for("the others to wait or end", || {
                writers[1..].iter_mut().all(|it| !it.is_running() || it.waits_for_a_lock())
            });
            writers[0].signal_group("KILL");
            let acknowledged: Vec<_> = writers.iter_mut().map(|it| it.wait().success()).collect();
            assert!(acknowledged[1] && acknowledged[2], "{}{}", writers[1].log(), writers[2].log());
            acknowledged
        });
        self.tally.add("race to open an idle store", 1);
        self.tally.add(FAULTS, 1);
        for (name, _) in names.into_iter().zip(acknowledged).filter(|(_, is_made)| *is_made) {
            self.policies.push(name);
            self.tally.add("writes were acknowledged", 1);
        }
        self.heal();
        assert_eq!(self.check(), self.generation);
    }

    fn next_round(&mut self) {
        self.round += 1;
        for (host, machine) in (1..).zip(&self.machines[1..]) {
            let count = |old| Counters { fail_auth_count: self.round * host, ..old };
            let name = synthetic_principal(WATCHED).name;
            machine.with(|store| store.update_counters(&name, count)).unwrap();
            machine.with(Store::sync_counters);
        }
    }

    fn begin(&mut self, work: Work, beforehand: impl FnOnce(&mut Self)) -> Instant {
        self.next_round();
        let primary = &self.machines[0].host;
        let command = if work == Work::Load {
            fs::write(primary.path("next"), dump(&self.base, self.round, &self.policies)).unwrap();
            primary.kreplica("load next")
        } else {
            primary.mit("kadmin.local -p root/admin addpol").arg(format!("added{}", self.round))
        };
        beforehand(self);
        if let Work::Resync(host) = work {
            let reset = self.machines[host].try_with(Store::reset_log).unwrap();
            assert!(
                reset.as_ref().err().is_none_or(|it| met_full_disk(&it.to_string())),
                "{reset:?}"
            );
        }
        self.writer = Some(command.start(&primary.path("writer.log")));
        Instant::now()
    }

    fn end(&mut self, work: Work, before_healing: impl FnOnce(&mut Self)) {
        let is_acknowledged = self.writer.as_mut().is_some_and(|writer| writer.wait().success());
        if let Some(writer) = self.writer.take().filter(|_| !is_acknowledged) {
            assert!(met_full_disk(&writer.log()), "{}", writer.log());
            self.tally.add(WRITE_REFUSED, 1);
        }
        if is_acknowledged && work != Work::Load {
            self.policies.push(format!("added{}", self.round));
        }
        self.tally.add("writes were acknowledged", is_acknowledged.into());
        before_healing(self);
        self.heal();

        let found = self.check();
        let is_this_load = work == Work::Load && found == self.round;
        let may_be_earlier = !(work == Work::Load && is_acknowledged);
        assert!(
            is_this_load || may_be_earlier && found == self.generation,
            "round {} has load {found}",
            self.round
        );
        self.generation = found;
    }

    fn strike(&mut self, fault: Fault, rng: &mut Rng) {
        println!("round {}: {fault:?}", self.round);
        match fault {
            Fault::KillWriter if self.writer.as_mut().is_some_and(Service::is_running) => {
                self.writer = None;
            }
            Fault::KillDaemon(host) if self.daemons[host].is_some() => self.end_daemon(host),
            Fault::KillWriter | Fault::KillDaemon(_) => return,
            Fault::Link(link, flow) => self.links[link].set(flow),
            Fault::FullDisk(host) => self.machines[host].disk.fill(),
            Fault::PowerLoss(host) => {
                self.end_daemon(host);
                // A writer that has ended has had its answer, which must hold.
                self.writer.take_if(|writer| host == 0 && writer.is_running());
                let machine = &self.machines[host];
                let is_dropped = machine.without_reader(|| machine.disk.lose_power());
                self.tally.add(UNSYNCED_DROPPED, is_dropped.into());
            }
            Fault::Damage(host, damage) => {
                self.is_damaged[host].store(true, Ordering::SeqCst);
                let path = self.machines[host].store_file();
                let pages = path.metadata().unwrap().len() as usize / PAGE_BYTES;
                let page = if rng.u8(..10) == 0 { rng.usize(..2) } else { rng.usize(..pages) };
                damage.apply(&path, page, rng);
            }
            Fault::DamageWatchedRecord(host) => {
                self.is_damaged[host].store(true, Ordering::SeqCst);
                let key = &synthetic_principal(WATCHED).keys[0].contents;
                flip_bit_in(&self.machines[host].store_file(), key);
                kreplica_store::request_check(&self.machines[host].host.database);
            }
        }
        self.tally.add(&fault.name(), 1);
        self.tally.add(FAULTS, 1);
    }

    /// How often an effect has been seen, by daemons that still run too.
    fn count_of(&self, effect: &str) -> u32 {
        let running = self.daemons.iter().flatten().flat_map(|daemon| effects_in(&daemon.log()));
        let running: usize = running.filter(|(it, _)| *it == effect).map(|(_, count)| count).sum();
        self.tally.of(effect) + running as u32
    }

    fn end_daemon(&mut self, host: usize) {
        let log = self.daemons[host].take().map(|daemon| daemon.log()).unwrap_or_default();
        assert!(!log.contains("panicked"), "{log}");
        for (effect, count) in effects_in(&log) {
            self.tally.add(effect, count);
        }
    }

    /// Ends the faults, and waits until every host is sound and at the primary's position.
    fn heal(&mut self) {
        self.links.iter().for_each(|link| link.set(Flow::Open));
        self.machines.iter().for_each(|machine| machine.disk.free_space());
        let position = self.machines[0].with(Store::state).history.head;
        wait_for("all to agree", || {
            (0..3).for_each(|host| self.keep_daemon_running(host));
            (0..3).all(|host| self.is_sound_at(host, position))
        });
        self.is_damaged.iter().for_each(|is_damaged| is_damaged.store(false, Ordering::SeqCst));
    }

    fn keep_daemon_running(&mut self, host: usize) {
        if self.daemons[host].as_mut().is_some_and(|daemon| !daemon.is_running()) {
            // Only damage may end a daemon: under LMDB's hands, or where a full disk has no room
            // for a new store.
            let daemon = self.daemons[host].as_mut().unwrap();
            let is_damaged = self.is_damaged[host].load(Ordering::SeqCst);
            assert!(is_damaged && daemon.wait().code() == Some(2), "{}", daemon.log());
            self.tally.add("daemons exited on damage, and were started again", 1);
            self.end_daemon(host);
        }
        if self.daemons[host].is_none() {
            // LMDB lets a child inherit its files, which would keep the other disks busy.
            let [next, last] = [1, 2].map(|step| &self.machines[(host + step) % 3]);
            let serve = || self.machines[host].host.serve(&self.options[host]);
            self.daemons[host] = Some(next.without_reader(|| last.without_reader(serve)));
        }
    }

    fn is_sound_at(&self, host: usize, position: Position) -> bool {
        let machine = &self.machines[host];
        let is_damaged = self.is_damaged[host].load(Ordering::SeqCst);
        let is_there = machine.try_with(|store| {
            let snapshot = store.snapshot()?.require_data()?;
            let is_there = snapshot.state().history.head == position;
            if is_there { snapshot.check().map(|()| true) } else { Ok(false) }
        });
        is_there.unwrap().unwrap_or_else(|error| {
            assert!(is_damaged && is_unavailable(&error), "{}: {error}", NAMES[host]);
            // As a KDC does, so that the test need not wait for the scheduled check.
            kreplica_store::request_check(&machine.host.database);
            false
        })
    }

    /// Checks that nothing is lost on any host, and gives the load that they all have.
    fn check(&self) -> u32 {
        let found = self.machines[0].with(generation);
        for (host, machine) in (0..).zip(self.machines) {
            assert_eq!(machine.with(generation), found);
            for name in &self.policies {
                let policy = machine.with(|store| store.snapshot()?.policy(&name.parse().unwrap()));
                assert!(policy.is_some(), "{name} is lost on the {}", machine.host.name);
            }
            let name = synthetic_principal(WATCHED).name;
            let watched = machine.with(|store| store.snapshot()?.principal(&name)).unwrap();
            if host > 0 {
                assert_eq!(watched.counters.fail_auth_count, self.round * host);
            }
        }
        found
    }
}

fn read_as_a_kdc((machine, is_damaged): (&Machine, &AtomicBool)) {
    let was_damaged = is_damaged.load(Ordering::SeqCst);
    if let Some(Err(error)) = machine.try_with(generation) {
        let is_damaged = was_damaged || is_damaged.load(Ordering::SeqCst);
        let is_expected =
            is_damaged && (is_unavailable(&error) || met_full_disk(&error.to_string()));
        assert!(is_expected, "{}: {error}", machine.host.name);
    }
}

/// What the faults did to a daemon, by its log.
fn effects_in(log: &str) -> [(&'static str, usize); 3] {
    let failures = || log.lines().filter(|line| line.contains("cannot follow"));
    [
        (RESYNC_CUT, failures().filter(|line| line.contains("the transfer was cut")).count()),
        (APPLY_REFUSED, failures().filter(|line| met_full_disk(line)).count()),
        (STORE_REPLACED, log.matches("the damaged store was replaced").count()),
    ]
}

fn met_full_disk(log: &str) -> bool {
    log.contains("No space left") || log.contains("is the disk full")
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

/// The load that a store shows. It panics if that is not one whole load.
fn generation(store: &Store) -> kreplica_store::Result<u32> {
    let mut counts = BTreeMap::<i32, u32>::new();
    store.snapshot()?.require_data()?.for_each(Kind::Principal, Order::Ascending, |record| {
        if let Record::Principal(principal) = record {
            *counts.entry(principal.max_renewable_life).or_default() += 1;
        }
        kreplica_store::Result::<()>::Ok(())
    })?;
    assert_eq!(counts.values().collect::<Vec<_>>(), [&(PRINCIPALS + 30)], "{counts:?}");
    Ok(counts.into_keys().next().unwrap().cast_unsigned())
}

struct OnDrop<F: Fn()>(F);

impl<F: Fn()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}
