//! Ten times the principals, and fifty replicas.

use std::time::{Duration, Instant};

use kreplica_dump::Record;
use kreplica_store::{Author, Overwrite, Store};
use kreplica_testbed::{Host, Maker, Run, fixture, synthetic_principal, write_synthetic_dump};

use crate::Bench;
use crate::measure::*;
use crate::replication::{catch_up, resync};

const REPLICAS: usize = 50;
const FLEET_PRINCIPALS: u32 = 1000;
const ROUNDS: u32 = 100;

pub fn tenfold(bench: &Bench) {
    let [small, large] = [1, 10].map(|times| {
        let [primary, replica] =
            ["large", "copy"].map(|name| bench.lab.host(&format!("{name}-{times}")));
        write_synthetic_dump(
            &primary.path("in"),
            bench.principals * times,
            &fixture("mit-1.20/v7.dump"),
        );
        let plain = median_cost(|_| {
            let cost = cost(&primary, primary.program("dd").words("if=in of=out bs=1M conv=fsync"));
            std::fs::remove_file(primary.path("out")).unwrap();
            cost
        });
        let load = median_cost(|_| {
            remove_store(&primary);
            cost(&primary, primary.kreplica("load in"))
        });
        let dump = median_cost(|_| {
            let _ = std::fs::remove_file(primary.path("out"));
            cost(&primary, primary.kreplica("dump out"))
        });
        Run::new("cmp").arg(primary.path("in")).arg(primary.path("out")).ok();
        std::fs::remove_file(primary.path("in")).unwrap();
        if times > 1 {
            push(bench, &primary);
        }
        std::fs::remove_file(primary.path("out")).unwrap();
        let daemon = primary.serve(&primary.feeding(&[&replica]));
        let source = Store::open(&primary.database).unwrap();
        let resync = median_cost(|_| {
            remove_store(&replica);
            resync(&replica, &primary, &source)
        });
        drop(daemon);
        [primary, replica].iter().for_each(discard);
        [load, dump, resync, plain]
    });
    for (job, (small, large)) in ["Load", "Dump", "Full resync", "For comparison, `dd` of the dump"]
        .iter()
        .zip(small.iter().zip(large))
    {
        let growth = large.time.div_duration_f64(small.time);
        row(
            &format!("{job}, ten times the principals"),
            "",
            format!("{large} ({growth:.1} times as long)"),
            None,
        );
    }
}

/// Removes a host's store between rounds. Otherwise the next round would time a load that changes
/// nothing.
fn remove_store(host: &Host) {
    if host.path("principal.kreplica").exists() {
        Store::destroy(&host.database).unwrap();
    }
}

/// At the usual size, this dump is past the 4 GiB that kprop's older framing can state.
fn push(bench: &Bench, source: &Host) {
    let sender = bench.lab.host("sender");
    let receiver = bench.lab.host("receiver");
    sender.create_realm("db2", "", "");
    sender.add_service_keys();
    receiver.join(&sender, "kreplica", "", "");
    let servers = [sender.start_kdc(""), receiver.start_kpropd(Maker::Kreplica, &sender, "")];
    let dump = source.path("out");
    let time =
        cost(&sender, sender.kprop(Maker::Mit, dump.to_str().unwrap(), sender.kprop_port)).time;
    assert_eq!(receiver.status()["principals"], source.status()["principals"].as_u64().unwrap());
    let size = dump.metadata().unwrap().len() as f64 / f64::from(1 << 30);
    row(&format!("A push of {size:.1} GiB from stock kprop"), "", seconds(time), None);
    drop(servers);
    discard(&receiver);
}

pub fn fleet(bench: &Bench) {
    let primary = bench.lab.host("fleet");
    let replicas: Vec<Host> =
        (0..REPLICAS).map(|index| bench.lab.host(&format!("fleet{index}"))).collect();
    write_synthetic_dump(&primary.path("in"), FLEET_PRINCIPALS, &fixture("mit-1.20/v7.dump"));
    primary.load(primary.path("in"));
    primary.kreplica("log --set-limit 4M").ok();
    primary.kreplica("history --set-limit 4M").ok();
    let upstream = primary.serve(&primary.feeding(&replicas.iter().collect::<Vec<_>>()));
    let daemons: Vec<_> =
        replicas.iter().map(|replica| replica.serve(&primary.upstream())).collect();
    daemons.iter().for_each(|daemon| daemon.wait_for_log("following"));
    let source = Store::open(&primary.database).unwrap();
    let copies: Vec<_> =
        replicas.iter().map(|replica| Store::open(&replica.database).unwrap()).collect();

    let mut life = 0;
    let mut phase = || {
        let round = |_| {
            life += 1;
            let start = Instant::now();
            let mut transaction = source.begin(Author::Local).unwrap();
            for mut principal in (0..FLEET_PRINCIPALS).map(synthetic_principal) {
                principal.max_life = life;
                transaction.put(&Record::Principal(principal), Overwrite::NOTHING).unwrap();
            }
            transaction.commit().unwrap();
            copies[1..].iter().for_each(|copy| catch_up(copy, &source, || ()));
            start.elapsed()
        };
        let mut times: Vec<Duration> = (0..ROUNDS).map(round).collect();
        let file = primary.path("principal.kreplica").metadata().unwrap().len() >> 20;
        format!(
            "{}; primary {} MiB, its file {file} MiB",
            milliseconds(percentile(&mut times, 50)),
            upstream.memory_kib("RssAnon") >> 10
        )
    };
    row("1,000 changes reach 50 replicas", "", phase(), None);
    daemons[0].signal("STOP");
    row("The same, with one stalled for 100,000 changes", "", phase(), None);
    row("The same, after 200,000", "", phase(), None);
    daemons[0].signal("CONT");
    replicas.iter().for_each(|replica| replica.catch_up_with(&primary));
    assert!(copies[1..].iter().all(|copy| copy.state().unwrap().full_resyncs == 1));
    drop((upstream, daemons));
    replicas.iter().chain([&primary]).for_each(discard);
}
