//! Load and dump.

use kreplica_testbed::{Host, Run};

use crate::Bench;
use crate::measure::*;

pub fn run(bench: &Bench) {
    let load = median_cost(|round| {
        let host = bench.lab.host(&format!("load{round}"));
        let cost = cost(&host, host.kreplica("load").arg(&bench.dump));
        discard(&host);
        cost
    });
    row("Load", bench.stock_load, load, faster(bench.stock_load.time, load.time));

    let host = bench.lab.host("bulk");
    host.load(&bench.dump);
    shuffled_load(bench, load, file_bytes(&host));
    let reload = median_cost(|_| cost(&host, host.kreplica("load").arg(&bench.dump)));
    row(
        "Load again, with no change",
        bench.stock_load,
        reload,
        faster(bench.stock_load.time, reload.time),
    );

    let dump = median_cost(|_| {
        let cost = cost(&host, host.kreplica("dump out"));
        Run::new("cmp").arg(host.path("out")).arg(&bench.dump).ok();
        std::fs::remove_file(host.path("out")).unwrap();
        cost
    });
    row("Dump", bench.stock_dump, dump, faster(bench.stock_dump.time, dump.time));
    discard(&host);
}

/// Against the `sorted` load, which made a file of `sorted_bytes`.
fn shuffled_load(bench: &Bench, sorted: Cost, sorted_bytes: u64) {
    let text = std::fs::read(&bench.dump).unwrap();
    let mut lines: Vec<_> = text.split_inclusive(|&byte| byte == b'\n').collect();
    fastrand::Rng::with_seed(1).shuffle(&mut lines[1..]);
    let dump = bench.lab.path("shuffled.dump");
    std::fs::write(&dump, lines.concat()).unwrap();
    drop(text);
    let mut bytes = 0;
    let shuffled = median_cost(|round| {
        let host = bench.lab.host(&format!("shuffled{round}"));
        let cost = cost(&host, host.kreplica("load").arg(&dump));
        bytes = file_bytes(&host);
        discard(&host);
        cost
    });
    std::fs::remove_file(dump).unwrap();
    let time = shuffled.time.div_duration_f64(sorted.time);
    let size = bytes as f64 / sorted_bytes as f64;
    let ours =
        format!("{shuffled} ({time:.1} times as long; the file is {size:.2} times as large)");
    row("Load, shuffled", "", ours, None);
}

fn file_bytes(host: &Host) -> u64 {
    kreplica_store::file_path(&host.database, "").metadata().unwrap().len()
}
