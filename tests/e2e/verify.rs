//! Drift between a replica and its upstream: finding it, and mending it.

use std::sync::atomic::{AtomicBool, Ordering};

use kreplica_dump::Record;
use kreplica_iprop::{Change, Name, Replicated};
use kreplica_store::{Author, Overwrite, Store};
use kreplica_testbed::*;

use crate::*;

fn put(index: u32, max_life: i32) -> Change {
    let mut principal = synthetic_principal(index);
    principal.max_life = max_life;
    Change::Put(Replicated::of(&Record::Principal(principal)).unwrap())
}

/// Changes a replica behind its log's back.
fn drift(replica: &Host, changes: &[Change]) {
    let store = Store::open(&replica.database).unwrap();
    assert!(store.mend(store.state().unwrap().history.head, changes).unwrap());
}

#[test]
fn drift_is_named_and_mended_while_writes_go_on() {
    let lab = lab();
    let primary = lab.host("primary");
    let replica = lab.host("replica");
    primary.load(large_dump(&lab, 3000));
    let _daemons =
        [primary.serve(&primary.feeding(&[&replica])), replica.serve(&primary.upstream())];
    replica.catch_up_with(&primary);
    replica.edit("u00000001", |principal| principal.counters.fail_auth_count = 4);
    primary.kreplica("verify").refused("run verify on a replica");

    let store = Store::open(&primary.database).unwrap();
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for life in (0..20_000).take_while(|_| !is_done.load(Ordering::Relaxed)) {
                let mut principal = synthetic_principal(100 + life % 3500);
                principal.max_life = life.cast_signed();
                let mut transaction = store.begin(Author::Local).unwrap();
                transaction.put(&Record::Principal(principal), Overwrite::NOTHING).unwrap();
                transaction.commit().unwrap();
            }
        });
        let serials = [(); 3].map(|()| replica.kreplica("verify").ok().out);
        assert!(serials[0] != serials[2], "no write came between: {serials:?}");

        let gone = [
            Name::Principal("alice@EXAMPLE.COM".parse().unwrap()),
            Name::Policy("timed".parse().unwrap()),
        ];
        drift(&replica, &[&gone.map(Change::Delete)[..], &[put(1, 5), put(9001, 5)]].concat());
        let named = "alice@EXAMPLE.COM is missing here\nu00000001@EXAMPLE.COM differs\n\
                     u00009001@EXAMPLE.COM exists only here\npolicy timed is missing here\n";
        assert_has(&replica.kreplica("verify").exits(1).out, &format!("{named}4 records differ"));
        assert_has(
            &replica.kreplica("verify --repair").ok().out,
            &format!("{named}mended 4 records"),
        );
        is_done.store(true, Ordering::Relaxed);
    });
    replica.catch_up_with(&primary);
    assert_eq!(replica.principal("u00000001").unwrap().counters.fail_auth_count, 4);
    assert_eq!(
        replica.kreplica("status --json").ok().out.matches(r#""full_resyncs": 1,"#).count(),
        1
    );
}

#[test]
fn the_schedule_finds_drift_and_the_primary_hears_of_it() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let replica = lab.host("replica");
    let _daemons = [
        primary.serve(&primary.feeding(&[&replica])),
        replica.serve(&(primary.upstream() + "--verify-every 1s")),
    ];
    wait_for("a verification", || replica.status()["last_verification"]["differing"] == 0);
    drift(&replica, &[put(1, 5)]);
    wait_for_problem(&primary, "replica: 1 records differed");
    assert_has(&replica.kreplica("status").exits(1).out, "kreplica verify --repair");
    replica.kreplica("verify --repair").ok();
    wait_for("health", || primary.status()["healthy"] == true);
}
