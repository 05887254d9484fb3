//! What the history costs a commit, and how quickly a full one answers.

use std::time::{Duration, Instant};

use kreplica_dump::Record;
use kreplica_store::{Author, Overwrite, Store};
use kreplica_testbed::{Host, synthetic_principal};

use crate::Bench;
use crate::measure::*;

const TURNS: u32 = 40;
const COMMITS_IN_TURN: u32 = 250;
const FILLING_COMMIT: u32 = 20_000;

struct Writer {
    store: Store,
    principals: u32,
    rng: fastrand::Rng,
    changes: u32,
}

pub fn run(bench: &Bench) {
    let hosts = ["with-history", "without-history"].map(|name| bench.lab.host(name));
    let [with, without] = &hosts;
    // The default limit, for a million principals.
    let log_limit = (u64::from(bench.principals) << 28) / 1_000_000;
    for host in &hosts {
        host.load(&bench.dump);
        host.kreplica(&format!("log --set-limit {log_limit}")).ok();
    }
    without.kreplica("history --keep 0").ok();
    let oldest = synthetic_principal(0).name.to_string();
    with.kreplica("delete").arg(&oldest).ok();

    let mut writers = hosts.each_ref().map(|host| Writer::new(host, bench.principals));
    compare_commits("A commit", &mut writers);
    writers.iter_mut().for_each(Writer::fill_log);
    compare_commits("A commit with a full log", &mut writers);

    let changes = writers[0].changes;
    let shown = median_cost(|_| cost(with, with.kreplica("history").arg(&oldest)));
    row(&format!("`history NAME`, among {changes} changes"), "", milliseconds(shown.time), None);
    let undone = median_cost(|round| {
        if round > 0 {
            with.kreplica("delete").arg(&oldest).ok();
        }
        cost(with, with.kreplica("undelete").arg(&oldest))
    });
    row("`undelete`, among as many", "", milliseconds(undone.time), None);
    let dumped = cost(with, with.kreplica("dump --at 1 old.dump"));
    let ratio = faster(bench.stock_dump.time, dumped.time);
    row("`dump --at`, from before them all", bench.stock_dump, dumped, ratio);
    drop(writers);
    hosts.iter().for_each(discard);
}

/// The two stores take turns, so that both meet the same changes in the disk's speed.
fn compare_commits(job: &str, writers: &mut [Writer; 2]) {
    settle();
    let mut times = [Duration::ZERO; 2];
    for _ in 0..TURNS {
        for (writer, time) in writers.iter_mut().zip(&mut times) {
            let start = Instant::now();
            (0..COMMITS_IN_TURN).for_each(|_| writer.commit(1));
            *time += start.elapsed();
        }
    }
    let [with, without] = times.map(|time| (time / (TURNS * COMMITS_IN_TURN)).as_micros());
    let slower = 100.0 * (times[0].div_duration_f64(times[1]) - 1.0);
    row(job, "", format!("{with} µs with history, {without} µs without ({slower:+.0}%)"), None);
}

impl Writer {
    fn new(host: &Host, principals: u32) -> Self {
        let store = Store::open(&host.database).unwrap();
        Self { store, principals, rng: fastrand::Rng::with_seed(1), changes: 0 }
    }

    fn fill_log(&mut self) {
        let start = self.store.state().unwrap().history.floor;
        while self.store.state().unwrap().history.floor == start {
            self.commit(FILLING_COMMIT.min(self.principals / 50));
        }
    }

    fn commit(&mut self, changes: u32) {
        let mut transaction = self.store.begin(Author::Local).unwrap();
        for _ in 0..changes {
            self.changes += 1;
            let mut principal = synthetic_principal(self.rng.u32(1..self.principals));
            principal.max_life = 100_000 + self.changes.cast_signed();
            transaction.put(&Record::Principal(principal), Overwrite::NOTHING).unwrap();
        }
        transaction.commit().unwrap();
    }
}
