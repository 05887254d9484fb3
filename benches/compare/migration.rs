//! The tools that work on a file alone. With MIT's, the same work takes a load and a dump.

use std::path::Path;

use kreplica_testbed::Run;

use crate::Bench;
use crate::measure::*;

pub fn run(bench: &Bench) {
    let host = bench.lab.host("files");
    let stock = bench.stock_load.time + bench.stock_dump.time;
    let beside_stock = |job, ours: Cost| {
        row(job, format!("{} (load + dump)", seconds(stock)), ours, faster(stock, ours.time));
    };
    let median = |words, input: &Path, output: &str| {
        median_cost(|_| {
            let _ = std::fs::remove_file(host.path(output));
            cost(&host, host.program(&host.binary).words(words).arg(input).words(output))
        })
    };
    beside_stock("Convert to v6", median("convert --allow-loss --to v6", &bench.dump, "out"));
    let writing = median("convert --to jsonl", &bench.dump, "out.jsonl");
    beside_stock("Convert to jsonl", writing);
    let reading = median("convert --to v7", &host.path("out.jsonl"), "out");
    Run::new("cmp").arg(host.path("out")).arg(&bench.dump).ok();
    let ratio = reading.time.div_duration_f64(writing.time);
    row("Convert from jsonl", "", format!("{reading} ({ratio:.1} times as long)"), None);
    beside_stock("Check", median("check", &bench.dump, ""));
    discard(&host);
}
