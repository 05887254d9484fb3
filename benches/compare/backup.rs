//! Shipping commits to a backup in a folder, and restoring it.

use std::time::Instant;

use kreplica_dump::Record;
use kreplica_store::{Author, Overwrite, Store};
use kreplica_testbed::{Run, Vault, synthetic_principal, wait_for};

use crate::Bench;
use crate::measure::*;

/// How many single commits are timed on their way to the backup.
const TIMED_COMMITS: u32 = 20;

pub fn run(bench: &Bench) {
    let commits = bench.principals / 10;
    let vault = Vault::new(&bench.lab, "vault");
    let host = bench.lab.host("backed-up");
    host.load(&bench.dump);
    settle();
    let start = Instant::now();
    let daemon = vault.serve(&host, "");
    host.wait_for_backup();
    let time = start.elapsed();
    let megabytes = vault.objects("snapshot")[0].metadata().unwrap().len() / 1_000_000;
    let ours = format!("{}, {megabytes} MB", seconds(time));
    row("An encrypted snapshot", bench.stock_dump, ours, faster(bench.stock_dump.time, time));

    let store = Store::open(&host.database).unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    let mut commit = || {
        let mut principal = synthetic_principal(rng.u32(..bench.principals));
        rng.fill(&mut principal.keys[0].contents[2..]);
        let mut transaction = store.begin(Author::Local).unwrap();
        transaction.put(&Record::Principal(principal), Overwrite::NOTHING).unwrap();
        transaction.commit().unwrap();
    };
    let timed = (0..TIMED_COMMITS).map(|_| {
        let before = vault.objects("changes").len();
        commit();
        wait_for("the commit's object", || vault.objects("changes").len() > before)
    });
    let slowest = timed.max().unwrap();
    row("A commit reaches the backup, at worst", "", milliseconds(slowest), None);
    (TIMED_COMMITS..commits).for_each(|_| commit());
    host.wait_for_backup();
    drop(daemon);
    assert_eq!(vault.objects("snapshot").len(), 1);

    host.kreplica("dump expected").ok();
    let restore = median_cost(|round| {
        let target = bench.lab.host(&format!("restored{round}"));
        let cost = cost(&target, vault.restore(&target, ""));
        target.kreplica("dump out").ok();
        Run::new("cmp").arg(target.path("out")).arg(host.path("expected")).ok();
        discard(&target);
        cost
    });
    let job = format!("Restore, with {commits} later commits");
    row(&job, bench.stock_load, restore, faster(bench.stock_load.time, restore.time));
    discard(&host);
    std::fs::remove_dir_all(&vault.url).unwrap();
}
