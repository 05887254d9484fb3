//! A primary, a relay and a replica under seeded faults. `scripts/faults` runs many more.
//!
//! Each round starts one piece of work, strikes before it or at random moments in it, heals, and
//! checks. The first rounds force each kind of fault to take effect, so that even a short run
//! shows that the faults are real.

mod backup;
mod disk;
mod machine;
mod realm;

use std::collections::BTreeMap;

use kreplica_testbed::*;

use self::realm::{Fault, Realm, Work};

/// A young store's file grows with each load, so a full disk tells. Hence a new realm this often.
const ROUNDS_IN_A_REALM: u32 = 25;

const FAULTS: &str = "faults";
const WRITE_REFUSED: &str = "writes were refused by a full disk";
const APPLY_REFUSED: &str = "replicas' commits were refused by a full disk";
const RESYNC_CUT: &str = "resyncs were cut off";
const STORE_REPLACED: &str = "damaged stores were replaced";
const UNSYNCED_DROPPED: &str = "losses of power dropped writes that were not synced";
const OPENER_KILLED: &str = "openers of an idle store were killed";

#[derive(Default)]
struct Tally(BTreeMap<String, u32>);

impl Tally {
    fn add(&mut self, what: &str, count: usize) {
        *self.0.entry(what.into()).or_default() += count as u32;
    }

    fn of(&self, what: &str) -> u32 {
        self.0.get(what).copied().unwrap_or(0)
    }
}

#[test]
fn each_kind_of_fault_takes_effect_and_loses_nothing() {
    isolated(|| {
        // A store that is replaced takes every record, which is long enough a resync to cut.
        let damage = Fault::DamageWatchedRecord(1);
        let forced: [(_, &[_], _); 5] = [
            (Work::Load, &[Fault::FullDisk(0)], WRITE_REFUSED),
            (Work::Load, &[Fault::FullDisk(1)], APPLY_REFUSED),
            (Work::Update, &[damage], STORE_REPLACED),
            (Work::Update, &[Fault::Link(0, Flow::CutAfter(100_000)), damage], RESYNC_CUT),
            (Work::Update, &[Fault::PowerLoss(0)], UNSYNCED_DROPPED),
        ];
        let mut rng = fastrand::Rng::with_seed(1);
        Realm::run(&mut Tally::default(), |realm| {
            for (work, faults, effect) in forced {
                realm.forced_round(work, faults, effect, &mut rng);
            }
            realm.opening_round("mmap", 2);
            assert_eq!(realm.tally.of(OPENER_KILLED), 1);
        });
    });
}

#[test]
fn no_fault_loses_a_change_or_a_counter_or_shows_half_a_load() {
    isolated(|| {
        let setting =
            |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
        let faults: u32 = setting("KREPLICA_FAULTS", 40);
        let mut rng = fastrand::Rng::with_seed(setting("KREPLICA_SEED", 1).into());
        let mut tally = Tally::default();
        while tally.of(FAULTS) < faults {
            Realm::run(&mut tally, |realm| {
                realm.time_each_work();
                for _ in 0..ROUNDS_IN_A_REALM {
                    if realm.tally.of(FAULTS) < faults {
                        realm.random_round(&mut rng);
                    }
                }
            });
        }
        tally.0.iter().for_each(|(what, count)| println!("{count:6} {what}"));
    });
}
