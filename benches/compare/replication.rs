//! The native link, with a daemon process at each end.

use std::time::{Duration, Instant};

use kreplica_dump::Record;
use kreplica_store::{Author, Overwrite, Store};
use kreplica_testbed::{Host, Service, synthetic_policy, synthetic_principal};

use crate::Bench;
use crate::measure::*;

const COMMITS: u32 = 2000;
const BACKLOG: u32 = 100_000;

pub fn run(bench: &Bench) {
    let hosts = ["source", "copy0", "copy1", "copy2"].map(|name| bench.lab.host(name));
    let [primary, .., replica] = &hosts;
    primary.load(&bench.dump);
    let upstream = primary.serve(&primary.feeding(&hosts.each_ref()[1..]));
    let source = Store::open(&primary.database).unwrap();

    let ours = median_cost(|round| resync(&hosts[round + 1], primary, &source));
    let stock = bench.stock_dump.time + bench.stock_load.time;
    row(
        "Full resync of an empty replica",
        format!("{} (dump + load)", seconds(stock)),
        ours,
        faster(stock, ours.time),
    );

    let daemon = replica.serve(&primary.upstream());
    let copy = Store::open(&replica.database).unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    let mut principal = |serial: u32| {
        let mut principal = synthetic_principal(rng.u32(..bench.principals));
        principal.max_life = 100_000 + serial.cast_signed();
        Record::Principal(principal)
    };
    let policy = |serial| {
        let mut policy = synthetic_policy();
        policy.max_failures = 10 + serial;
        Record::Policy(policy)
    };
    daemon.wait_for_log("following");
    settle();
    let mut times = [Vec::new(), Vec::new()];
    for serial in 0..COMMITS {
        let record = if serial % 2 == 0 { principal(serial) } else { policy(serial) };
        let start = Instant::now();
        commit(&source, &record);
        catch_up(&copy, &source, || ());
        times[serial as usize % 2].push(start.elapsed());
    }
    for (kind, mut times) in ["principal", "policy"].into_iter().zip(times) {
        let [p50, p99] = [50, 99].map(|percent| milliseconds(percentile(&mut times, percent)));
        row(
            &format!("A {kind} change is visible on a replica"),
            "",
            format!("p50 {p50}, p99 {p99}"),
            None,
        );
    }

    let idle = [&upstream, &daemon].map(cpu_time);
    let start = Instant::now();
    std::thread::sleep(Duration::from_secs(10));
    let busiest = (cpu_time(&upstream) - idle[0]).max(cpu_time(&daemon) - idle[1]);
    row(
        "Idle daemon",
        "",
        format!("{:.2}% of a core", 100.0 * busiest.div_duration_f64(start.elapsed())),
        None,
    );

    drop(daemon);
    let backlog = BACKLOG.min(bench.principals);
    (0..backlog).for_each(|serial| commit(&source, &principal(COMMITS + serial)));
    settle();
    let start = Instant::now();
    let _daemon = replica.serve(&primary.upstream());
    catch_up(&copy, &source, || ());
    let rate = f64::from(backlog) / start.elapsed().as_secs_f64();
    assert_eq!(copy.state().unwrap().full_resyncs, 1);
    row("Applying a backlog", "", format!("{rate:.0} updates/s"), None);
    drop((upstream, _daemon));
    hosts.iter().for_each(discard);
}

/// The first full resync of a replica, from starting its daemon.
pub fn resync(replica: &Host, primary: &Host, source: &Store) -> Cost {
    let copy = Store::open_or_create(&replica.database).unwrap();
    settle();
    let start = Instant::now();
    let daemon = replica.serve(&primary.upstream());
    let mut heap_kib = 0;
    catch_up(&copy, source, || heap_kib = heap_kib.max(daemon.memory_kib("RssAnon")));
    Cost { time: start.elapsed(), heap_mib: heap_kib.div_ceil(1024) }
}

fn commit(store: &Store, record: &Record) {
    let mut transaction = store.begin(Author::Local).unwrap();
    transaction.put(record, Overwrite::NOTHING).unwrap();
    transaction.commit().unwrap();
}

pub fn catch_up(copy: &Store, source: &Store, mut meanwhile: impl FnMut()) {
    let head = source.state().unwrap().history.head;
    let start = Instant::now();
    while copy.state().unwrap().history.head != head {
        assert!(start.elapsed() < Duration::from_secs(600), "the replica does not catch up");
        meanwhile();
        std::thread::sleep(
            (start.elapsed() / 50).clamp(Duration::from_micros(50), Duration::from_millis(4)),
        );
    }
}

/// User and system time, which `/proc` counts in hundredths of a second.
fn cpu_time(process: &Service) -> Duration {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", process.child.id())).unwrap();
    let ticks: u64 =
        stat.split(' ').skip(13).take(2).map(|field| field.parse::<u64>().unwrap()).sum();
    Duration::from_millis(ticks * 10)
}
