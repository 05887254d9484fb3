//! Administrative writes, through MIT's `kadmin.local` on the large database.

use std::time::Instant;

use kreplica_testbed::{Host, synthetic_principal};

use crate::Bench;
use crate::measure::*;

const WRITES: u32 = 1000;
const TURNS: u32 = 3;

pub fn run(bench: &Bench) {
    let hosts = ["db2", "kreplica"].map(|it| bench.realm(&format!("admin-{it}"), it, ""));
    // The new names are scattered among the old ones.
    let old_name = |number: u32| {
        let index = fastrand::Rng::with_seed(number.into()).u32(..bench.principals);
        synthetic_principal(index).name.to_string()
    };
    compare(&hosts, "`addprinc` a second", "created", |number| {
        format!("addprinc -randkey {}", old_name(number).replace('@', &format!("-{number}@")))
    });
    compare(&hosts, "`modprinc` a second", "modified", |number| {
        format!("modprinc -maxlife {} {}", 1000 + number, old_name(number))
    });
    hosts.iter().for_each(discard);
}

/// The two hosts take turns. kadmin says `done` after each command that succeeds.
fn compare(hosts: &[Host; 2], job: &str, done: &str, command: impl Fn(u32) -> String) {
    let mut times = [Vec::new(), Vec::new()];
    for turn in 0..TURNS {
        let numbers = turn * WRITES..(turn + 1) * WRITES;
        let commands: String = numbers.map(|number| command(number) + "\n").collect();
        for (host, times) in hosts.iter().zip(&mut times) {
            settle();
            let start = Instant::now();
            let said = host.mit("kadmin.local -p root/admin").input(commands.clone()).ok();
            times.push(start.elapsed());
            // Reading commands from its input, kadmin exits 0 even if all of them fail.
            let count = said.out.matches(&format!("\" {done}.")).count();
            assert_eq!(count, WRITES as usize, "{}", said.err);
        }
    }
    let [stock, ours] = times.map(|mut times| percentile(&mut times, 50));
    let [stock_rate, our_rate] = [stock, ours].map(|time| f64::from(WRITES) / time.as_secs_f64());
    row(job, format!("{stock_rate:.0}"), format!("{our_rate:.0}"), faster(stock, ours));
}
