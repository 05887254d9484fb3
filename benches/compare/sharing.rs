//! Realm-wide lockout on three KDCs in a line, so that an event may have two links to cross.

use std::time::{Duration, Instant};

use kreplica_dump::Timestamp;
use kreplica_lockout::{Attempt, Switches};
use kreplica_store::Store;
use kreplica_testbed::{Host, Login, wait_for};

use crate::measure::*;
use crate::{Bench, logins};

const LOCKS: usize = 300;

pub fn run(bench: &Bench) {
    let hosts = [
        bench.realm("sharing", "kreplica", ""),
        bench.lab.host("sharing-relay"),
        bench.lab.host("sharing-leaf"),
    ];
    let [primary, relay, leaf] = &hosts;
    logins::add_user(primary);
    primary.kreplica("policy set three --maxfailure 3").ok();
    ["none", "locks", "failures", "target"].iter().for_each(|name| {
        drop(primary.kadmin(&format!("addprinc -pw pw -policy three +requires_preauth {name}")))
    });
    [relay, leaf].iter().for_each(|host| host.join(primary, "kreplica", "", ""));
    let daemons = [
        primary.serve(&primary.feeding(&[relay])),
        relay.serve(&(primary.upstream() + &relay.feeding(&[leaf]))),
        leaf.serve(&relay.upstream()),
    ];
    daemons[2].wait_for_log("following");
    let kdcs = hosts.each_ref().map(|host| host.start_kdc(""));
    let set_mode = |mode: &str| {
        primary.kreplica("lockout share").arg(mode).ok();
        wait_for("the mode", || leaf.status()["lockout_mode"] == mode);
    };

    let judged = ["none", "locks", "failures"].map(|mode| {
        set_mode(mode);
        let guess = |host: &&Host| {
            std::thread::sleep(Duration::from_millis(100));
            host.kinit(mode, "bad") == Login::Wrong
        };
        format!("{} in `{mode}`", hosts.iter().cycle().take(15).filter(guess).count())
    });
    row("Wrong passwords judged by 3 KDCs, at max failures 3", "", judged.join(", "), None);

    let mut times = spread(&hosts);
    let [p50, p99] = [50, 99].map(|percent| milliseconds(percentile(&mut times, percent)));
    row("A lock reaches every other KDC", "", format!("p50 {p50}, p99 {p99}"), None);

    // The modes take turns, so that a change in the machine's speed falls on both.
    let mut rates = [0.0; 2];
    for (index, mode) in ["none", "failures"].into_iter().enumerate().cycle().take(6) {
        set_mode(mode);
        rates[index] += logins::rate(leaf) / 3.0;
    }
    let [alone, shared] = rates;
    row(
        "Logins a second in `failures`",
        "",
        format!("{shared:.0}, which is {:.0}% of `none`", 100.0 * shared / alone),
        None,
    );
    drop((daemons, kdcs));
    hosts.iter().for_each(discard);
}

/// The times from recording the failure that locks an account until both other stores refuse that
/// account.
fn spread(hosts: &[Host; 3]) -> Vec<Duration> {
    let stores = hosts.each_ref().map(|host| Store::open(&host.database).unwrap());
    let name = "target@EXAMPLE.COM".parse().unwrap();
    let await_all = |is_locked: bool| {
        let start = Instant::now();
        while stores.iter().any(|store| {
            store.check_login(&name, Switches::default(), Timestamp::now()).unwrap().is_some()
                != is_locked
        }) {
            assert!(start.elapsed() < Duration::from_secs(30), "the event does not arrive");
            std::thread::sleep(Duration::from_micros(50));
        }
    };
    settle();
    let lock_once = |store: &Store| {
        let fail = || {
            store
                .record_login(&name, Attempt::Failure, Switches::default(), Timestamp::now())
                .unwrap()
        };
        fail();
        fail();
        let start = Instant::now();
        fail();
        await_all(true);
        let time = start.elapsed();
        stores[2].unlock(&name, Timestamp::now()).unwrap();
        await_all(false);
        time
    };
    stores.iter().cycle().take(LOCKS).map(lock_once).collect()
}
