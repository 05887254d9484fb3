//! The tools that work on a file alone. With MIT's, the same work takes a load and a dump.

use crate::Bench;
use crate::measure::*;

pub fn run(bench: &Bench) {
    let host = bench.lab.host("files");
    let stock = bench.stock_load.time + bench.stock_dump.time;
    for (job, words, output) in [
        ("Convert to v6", "convert --allow-loss --to v6", "out"),
        ("Convert to jsonl", "convert --to jsonl", "out"),
        ("Check", "check", ""),
    ] {
        let ours = median_cost(|_| {
            let _ = std::fs::remove_file(host.path("out"));
            cost(&host, host.program(&host.binary).words(words).arg(&bench.dump).words(output))
        });
        row(job, format!("{} (load + dump)", seconds(stock)), ours, faster(stock, ours.time));
    }
    discard(&host);
}
