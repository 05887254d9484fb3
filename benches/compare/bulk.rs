//! Load and dump.

use kreplica_testbed::Run;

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
