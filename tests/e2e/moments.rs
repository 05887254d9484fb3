//! After seeded random commits, loads and resyncs, every moment can be had again.

use fastrand::Rng;
use kreplica_dump::{Policy, Record};
use kreplica_iprop::{Name, Time};
use kreplica_store::{Author, Overwrite, Store};
use kreplica_testbed::*;

use crate::backup::stop;
use crate::*;

const PRINCIPALS: u32 = 40;

/// A host's state at one time.
struct Moment {
    time: String,
    serial: u64,
    /// With no local state, which commits do not carry.
    dump: Vec<u8>,
}

/// This moment, to the microsecond, as `--at` takes it.
pub fn now() -> String {
    let time = jiff::Timestamp::from_microsecond(Time::now().0.cast_signed()).unwrap();
    format!("{time:.6}")
}

impl Moment {
    fn of(host: &Host) -> Self {
        let serial = host.status()["serial"].as_u64().unwrap();
        Self { time: now(), serial, dump: normalised(&host.dump()) }
    }

    /// Each way to name it.
    fn names(&self) -> [String; 2] {
        [self.time.clone(), self.serial.to_string()]
    }
}

/// One transaction that adds, changes and deletes a few principals and policies.
fn commit(store: &Store, rng: &mut Rng) {
    let mut transaction = store.begin(Author::Local).unwrap();
    for _ in 0..rng.u8(1..5) {
        let record = if rng.u8(..4) == 0 {
            let mut policy = Policy::new(format!("p{}", rng.u8(..3)).parse().unwrap());
            policy.password_min_length = rng.u32(1..100);
            Record::Policy(policy)
        } else {
            let mut principal = synthetic_principal(rng.u32(..PRINCIPALS + 10));
            principal.max_life = rng.i32(1..);
            Record::Principal(principal)
        };
        if rng.u8(..3) == 0 {
            transaction.delete(&Name::of(&record)).unwrap();
        } else {
            transaction.put(&record, Overwrite::NOTHING).unwrap();
        }
    }
    transaction.commit().unwrap();
}

/// A full load, which changes some synthetic principals and leaves some out.
fn load(host: &Host, base: &[u8], rng: &mut Rng) {
    let dump = edit_dump(base, |principal| {
        let is_synthetic = principal.name.as_bytes().starts_with(b"u0000");
        if is_synthetic && rng.bool() {
            principal.max_life = rng.i32(1..);
        }
        !is_synthetic || rng.u8(..5) > 0
    });
    host.kreplica("load --force -").input(dump).ok();
}

#[test]
fn every_moment_equals_the_dump_that_was_taken_then() {
    let setting = |name, default| std::env::var(name).map_or(default, |it| it.parse().unwrap());
    let mut rng = Rng::with_seed(setting("KREPLICA_SEED", 1));
    let lab = lab();
    let [primary, replica, spare] = ["primary", "replica", "spare"].map(|name| lab.host(name));
    let hosts = [&primary, &replica];
    let vaults = ["of-primary", "of-replica"].map(|name| Vault::new(&lab, name));
    let base = read(large_dump(&lab, PRINCIPALS));
    load(&primary, &base, &mut rng);
    let store = Store::open(&primary.database).unwrap();
    let serve_primary = || primary.serve(&(primary.feeding(&[&replica]) + &vaults[0].options()));
    let serve_replica = || replica.serve(&(primary.upstream() + &vaults[1].options()));
    let mut primary_daemon = serve_primary();
    let mut replica_daemon = serve_replica();

    let mut moments = [Vec::new(), Vec::new()];
    let mut kinds = Vec::new();
    for _ in 0..setting("KREPLICA_STEPS", 10) {
        replica.catch_up_with(&primary);
        for (host, moments) in hosts.iter().zip(&mut moments) {
            host.wait_for_backup();
            moments.push(Moment::of(host));
        }
        // Every kind of step comes once before any comes again.
        if kinds.is_empty() {
            kinds.extend(0..6);
            rng.shuffle(&mut kinds);
        }
        match kinds.pop().unwrap() {
            0 => commit(&store, &mut rng),
            1 => load(&primary, &base, &mut rng),
            // Commits that the daemon finds at its start share one object.
            2 => {
                drop(primary_daemon);
                for _ in 0..3 {
                    commit(&store, &mut rng);
                    moments[0].push(Moment::of(&primary));
                }
                primary_daemon = serve_primary();
            }
            // The replica misses commits, and takes a full resync.
            3 => {
                stop(replica_daemon);
                commit(&store, &mut rng);
                load(&primary, &base, &mut rng);
                primary.wait_for_backup();
                primary.trim_log();
                replica_daemon = serve_replica();
            }
            // A load that the log cannot hold breaks it on both hosts.
            4 => {
                primary.kreplica("log --set-limit 1K").ok();
                load(&primary, &base, &mut rng);
                primary.kreplica("log --set-limit 256M").ok();
            }
            _ => {
                drop(replica_daemon);
                commit(&store, &mut rng);
                replica_daemon = serve_replica();
            }
        }
    }
    stop(replica_daemon);
    stop(primary_daemon);
    assert!(vaults.iter().all(|vault| vault.histories().len() > 1));

    for ((host, vault), moments) in hosts.iter().zip(&vaults).zip(&moments) {
        for moment in moments {
            for at in moment.names() {
                let dumped = normalised(&host.kreplica(&format!("dump --at {at}")).ok().bytes);
                assert!(dumped == moment.dump, "dump --at {at} of the {}", host.name);
                vault.restore(&spare, &format!("--at {at}")).ok();
                let restored = normalised(&spare.dump());
                assert!(restored == moment.dump, "restore --at {at} of the {}", host.name);
                Store::destroy(&spare.database).unwrap();
            }
        }
        vault.check(&spare).ok();
    }
}
