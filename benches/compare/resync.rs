//! What a resync costs in time and in bytes, on loopback and over a long link.

use std::time::{Duration, Instant};

use kreplica_dump::Record;
use kreplica_store::{Author, Overwrite, Store};
use kreplica_testbed::{Host, Link, Maker, Shape, synthetic_principal};

use crate::Bench;
use crate::measure::*;
use crate::replication::catch_up;

const LONG: Shape = Shape { round_trip: Duration::from_millis(150), bits_per_second: 100e6 };

pub fn run(bench: &Bench) {
    let hosts = ["origin", "far"].map(|name| bench.lab.host(name));
    let [primary, replica] = &hosts;
    primary.load(&bench.dump);
    let upstream = primary.serve(&primary.feeding(&[replica]));
    let source = Store::open(&primary.database).unwrap();
    let copy = Store::open_or_create(&replica.database).unwrap();
    let dump_bytes = bench.dump.metadata().unwrap().len();
    let of_dump = |bytes: u64| {
        format!(
            "{:.2} MB, {:.2}% of the dump",
            bytes as f64 / 1e6,
            100.0 * bytes as f64 / dump_bytes as f64
        )
    };
    // From starting the replica's daemon until its store shows the primary's position.
    let resync = |shape| {
        let link = Link::to(primary.port, shape);
        let resyncs = copy.state().unwrap().full_resyncs;
        settle();
        let start = Instant::now();
        let _daemon = replica.serve(&primary.upstream_through(link.port));
        catch_up(&copy, &source, || ());
        let time = start.elapsed();
        assert_eq!(copy.state().unwrap().full_resyncs, resyncs + 1);
        (time, link.bytes())
    };

    let (stock, stock_bytes) = stock_push(bench);
    let (ours, bytes) = resync(LONG);
    let stock_words = format!("{} (dump + kprop + load)", seconds(stock));
    row("A new replica over the long link", stock_words, seconds(ours), faster(stock, ours));
    let fewer = Some(stock_bytes as f64 / bytes as f64);
    row("Bytes to a new replica", of_dump(stock_bytes), of_dump(bytes), fewer);

    let mut rng = fastrand::Rng::with_seed(1);
    let mut fall_behind = |changes: u32| {
        let mut transaction = source.begin(Author::Local).unwrap();
        for _ in 0..changes {
            let mut principal = synthetic_principal(rng.u32(..bench.principals));
            principal.max_life = rng.i32(100_000..);
            transaction.put(&Record::Principal(principal), Overwrite::NOTHING).unwrap();
        }
        transaction.commit().unwrap();
        primary.trim_log();
    };
    let loopback = bench.stock_dump.time + bench.stock_load.time;
    for (job, changes, shape, stock) in [
        ("Resync of a replica that lacks 1 change", 1, Shape::LOOPBACK, loopback),
        ("The same, lacking 1,000 scattered changes", 1000, Shape::LOOPBACK, loopback),
        ("The same, lacking 1 change, over the long link", 1, LONG, stock),
    ] {
        let mut runs = [(); 3].map(|()| {
            fall_behind(changes);
            resync(shape)
        });
        runs.sort();
        let (time, bytes) = runs[1];
        let ours = format!("{}, {}", seconds(time), of_dump(bytes));
        row(job, seconds(stock), ours, faster(stock, time));
    }
    assert!(replica.replicated() == primary.replicated());
    drop(upstream);
    hosts.iter().for_each(discard);
}

/// What stock MIT takes to dump, to push over the long link and to load, and the bytes of the push.
fn stock_push(bench: &Bench) -> (Duration, u64) {
    let primary = bench.realm("stock-origin", "db2", "");
    let replica: Host = bench.lab.host("stock-far");
    primary.add_service_keys();
    replica.join(&primary, "db2", "", "");
    let servers = [primary.start_kdc(""), replica.start_kpropd(Maker::Mit, &primary, "")];
    let link = Link::to(primary.kprop_port, LONG);
    let dump = cost(&primary, primary.mit("kdb5_util dump out")).time;
    let push = cost(&primary, primary.kprop(Maker::Mit, "out", link.port)).time;
    drop(servers);
    discard(&primary);
    discard(&replica);
    (dump + push, link.bytes())
}
