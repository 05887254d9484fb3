//! The store's own rules, on a temporary folder and with no other process.

#![allow(clippy::unwrap_used)]

use std::collections::BTreeMap;
use std::sync::Arc;

use kreplica_dump::{Counters, Format, Position, Principal, PrincipalName, Record, Serial};
use kreplica_dump::{Reader, Timestamp, Writer};
use kreplica_iprop::{Act, Change, Kind, Name, Origin, Replicated, ResyncReason, Update};
use tempfile::TempDir;

use crate::{Author, Backlog, Before, Extent, Guard, LoadOptions, LoadReport, Order, Overwrite};
use crate::{Result, Store, Timeline};

fn name(index: u32) -> PrincipalName {
    format!("user{index:05}@A").parse().unwrap()
}

fn principal(index: u32, filler: usize) -> Principal {
    let mut principal = Principal::default();
    principal.name = name(index);
    principal.set_tl(1000, vec![1; filler]);
    principal
}

fn put(store: &Store, principal: Principal, overwrite: Overwrite) -> Position {
    let mut transaction = store.begin(Author::Local).unwrap();
    transaction.put(&Record::Principal(principal), overwrite).unwrap();
    transaction.commit().unwrap().history.head
}

/// A store with principal 0, at serial 1.
fn new_store() -> (TempDir, Store) {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open_or_create(&folder.path().join("principal")).unwrap();
    put(&store, principal(0, 0), Overwrite::ALL);
    (folder, store)
}

fn failures(store: &Store) -> u32 {
    store.snapshot().unwrap().principal(&name(0)).unwrap().unwrap().counters.fail_auth_count
}

fn record_failures(store: &Store, count: u32) {
    let change = |old| Counters { fail_auth_count: count, ..old };
    store.update_counters(&name(0), change).unwrap().unwrap();
}

fn records(store: &Store) -> Vec<Record> {
    let mut records = Vec::new();
    for kind in Kind::ALL {
        let collect = |record: &Record| {
            records.push(record.clone());
            Result::<()>::Ok(())
        };
        store.snapshot().unwrap().for_each(kind, Order::Ascending, collect).unwrap();
    }
    records
}

fn load(store: &Store, records: &[Record]) -> Result<LoadReport> {
    let mut writer = Writer::new(Vec::new(), Format::V7);
    records.iter().for_each(|record| writer.write(record).unwrap());
    let dump = writer.finish().unwrap();
    let options = LoadOptions { extent: Extent::Full(Guard::None), overwrite: Overwrite::ALL };
    let mut transaction = store.begin(Author::Local)?;
    let report = transaction.load(&mut Reader::new(&dump[..], "dump")?, options)?;
    transaction.commit().map(|_| report)
}

/// Several batches of principals that have local state, and a policy.
fn realm() -> Vec<Record> {
    let principals = (0..5000).map(|index| {
        let mut principal = principal(index, index as usize % 100);
        principal.counters.fail_auth_count = index % 3;
        principal.set_tl(-1, index.to_le_bytes());
        Record::Principal(principal)
    });
    principals.chain([Name::Policy("a".parse().unwrap()).blank_record()]).collect()
}

#[test]
fn a_shuffled_dump_gives_the_same_records_and_file_size_and_leaves_no_file() {
    let sorted = realm();
    let mut shuffled = sorted.clone();
    fastrand::Rng::with_seed(1).shuffle(&mut shuffled);
    let [of_sorted, of_shuffled] = [&sorted, &shuffled].map(|dump| {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open_or_create(&folder.path().join("principal")).unwrap();
        assert_eq!(load(&store, dump).unwrap().added, 5001);
        assert!(records(&store) == sorted);
        let files = folder.path().read_dir().unwrap().map(Result::unwrap);
        files.map(|it| (it.file_name(), it.metadata().unwrap().len())).collect::<BTreeMap<_, _>>()
    });
    assert_eq!(of_sorted, of_shuffled);
}

#[test]
fn a_dump_that_falls_out_of_order_anywhere_is_loaded_whole_and_its_lines_are_named() {
    let sorted = realm();
    let (_folder, store) = new_store();
    let mut rng = fastrand::Rng::with_seed(1);
    for in_order in [0, 2048, 4500] {
        load(&store, &sorted[..3000]).unwrap();
        let mut dump = sorted[1..].to_vec();
        rng.shuffle(&mut dump[in_order..]);
        dump.push(sorted[4000].clone());
        let LoadReport { added, changed, removed, unchanged, .. } = load(&store, &dump).unwrap();
        assert_eq!([added, changed, removed, unchanged], [2001, 0, 1, 2999]);
        assert!(records(&store) == sorted[1..]);

        dump.push(Record::Principal(principal(7, 500)));
        let said = load(&store, &dump).unwrap_err().to_string();
        assert!(said.starts_with("dump:5003: user00007@A is here a second time"), "{said}");
    }
}

#[test]
fn updates_that_are_applied_together_leave_what_they_leave_one_by_one() {
    let mut rng = fastrand::Rng::with_seed(1);
    let first = Position::now(Serial(2));
    let update = |number: u32| {
        let mut principal = principal(rng.u32(..40), rng.usize(..3) * 100);
        principal.expiration = Timestamp(rng.u32(..2));
        let record = Record::Principal(principal);
        Update {
            position: Position { serial: Serial(2 + number), ..first },
            change: match rng.u8(..5) {
                0 => Change::Delete(Name::of(&record)),
                _ => Change::Put(Replicated::of(&record).unwrap()),
            },
            ends_commit: number % 100 == 99 || rng.bool(),
            removes_value: false,
            mit_position: None,
            origin: rng.choice([Act::Edit, Act::Undo]).map(|act| Arc::new(Origin::of_daemon(act))),
        }
    };
    let updates: Vec<_> = (0..600).map(update).collect();
    // The largest of these passes the bound on what may wait in memory.
    let [one_by_one, together @ ..] = [1, 7, 100].map(|count| {
        let (_folder, store) = new_store();
        record_failures(&store, 2);
        store.follow("upstream").unwrap();
        let start = store.state().unwrap().history.head;
        for commit in updates.chunks(100) {
            let mut transaction = store.begin(Author::Upstream).unwrap();
            commit.chunks(count).for_each(|part| transaction.apply_all(part).unwrap());
            transaction.commit().unwrap();
        }
        let snapshot = store.snapshot().unwrap();
        snapshot.check().unwrap();
        let logged = snapshot.updates_after(start, usize::MAX).unwrap();
        assert!(matches!(logged, Backlog::Updates(logged) if logged == updates));
        let timeline = Timeline::of(snapshot).unwrap().unwrap();
        let entries = timeline.entries_after(timeline.oldest().unwrap()).map(|number| {
            let entry = timeline.entry(number).unwrap();
            let change = entry.change.map(|change| match change.before {
                Before::Record(record) => (change.name, change.is_deletion, Some(record)),
                Before::Absent | Before::Unknown => (change.name, change.is_deletion, None),
            });
            (entry.date.position, timeline.start_of_commit(number).unwrap(), entry.origin, change)
        });
        (records(&store), entries.collect::<Vec<_>>())
    });
    assert!(one_by_one.1.len() > 400);
    assert!(together.iter().all(|left| *left == one_by_one));
}

#[test]
fn the_checked_reader_agrees_with_a_map_through_random_changes() {
    let (_folder, store) = new_store();
    let mut rng = fastrand::Rng::with_seed(1);
    let mut model = BTreeMap::from([(0, principal(0, 0))]);
    for round in 0..60 {
        let mut transaction = store.begin(Author::Local).unwrap();
        // The tree grows for the first half, and shrinks for the second.
        let deletions_in_ten = if round < 30 { 2 } else { 9 };
        for _ in 0..rng.usize(..300) {
            let index = rng.u32(..3000);
            if rng.u8(..10) < deletions_in_ten {
                let existed = transaction.delete(&Name::Principal(name(index))).unwrap();
                assert_eq!(existed, model.remove(&index).is_some());
            } else {
                let new = principal(index, rng.usize(..10_000) >> rng.u32(..8));
                transaction.put(&Record::Principal(new.clone()), Overwrite::ALL).unwrap();
                model.insert(index, new);
            }
        }
        transaction.commit().unwrap();

        let snapshot = store.snapshot().unwrap();
        snapshot.check().unwrap();
        let mut walked = Vec::new();
        let collect = |record: &Record| {
            walked.extend(record.clone().into_principal());
            Result::<()>::Ok(())
        };
        snapshot.for_each(Kind::Principal, Order::Descending, collect).unwrap();
        assert!(walked.iter().eq(model.values().rev()));
        for index in (0..50).map(|_| rng.u32(..3000)) {
            assert_eq!(snapshot.principal(&name(index)).unwrap().as_ref(), model.get(&index));
            let next = snapshot.next(
                Kind::Principal,
                Order::Ascending,
                Some(&Name::Principal(name(index))),
            );
            let expected = model.range(index + 1..).next().map(|(_, principal)| principal);
            assert_eq!(next.unwrap().and_then(Record::into_principal).as_ref(), expected);
        }
    }
}

#[test]
fn the_log_drops_its_oldest_entries_to_stay_within_its_limit() {
    let (_folder, store) = new_store();
    let mut transaction = store.begin(Author::Local).unwrap();
    transaction.set_log_limit(3500);
    transaction.commit().unwrap();
    let positions: Vec<_> =
        (1..=10).map(|index| put(&store, principal(index, 1000), Overwrite::ALL)).collect();

    let snapshot = store.snapshot().unwrap();
    let state = snapshot.state();
    assert_eq!((state.history.floor, state.history.head), (positions[6], positions[9]));
    assert!((3000..=3500).contains(&state.log_bytes));
    assert!(snapshot.update(positions[6].serial).unwrap().is_none());
    let backlog = |position| snapshot.updates_after(position, usize::MAX).unwrap();
    assert!(matches!(backlog(positions[6]), Backlog::Updates(updates) if updates.len() == 3));
    assert!(matches!(backlog(positions[5]), Backlog::Resync(ResyncReason::TooOld)));
}

#[test]
fn a_commit_that_the_log_cannot_hold_starts_the_log_again() {
    let (_folder, store) = new_store();
    let before = put(&store, principal(1, 10), Overwrite::ALL);
    let mut transaction = store.begin(Author::Local).unwrap();
    transaction.set_log_limit(2000);
    for index in 2..10 {
        transaction.put(&Record::Principal(principal(index, 1000)), Overwrite::ALL).unwrap();
    }
    let state = transaction.commit().unwrap();
    assert_eq!((state.history.floor, state.log_bytes), (state.history.head, 0));
    assert!(state.history.head.serial > Serial(before.serial.0));
    let snapshot = store.snapshot().unwrap();
    assert!(matches!(snapshot.updates_after(before, 1).unwrap(), Backlog::Resync(_)));
    snapshot.check().unwrap();
}

#[test]
fn a_transaction_outdates_recorded_logins_only_if_it_sets_them_and_commits() {
    let (_folder, store) = new_store();
    record_failures(&store, 2);
    put(&store, principal(0, 5), Overwrite::NOTHING);
    assert_eq!(failures(&store), 2);

    let mut abandoned = store.begin(Author::Local).unwrap();
    abandoned.put(&Record::Principal(principal(0, 5)), Overwrite::ALL).unwrap();
    drop(abandoned);
    assert_eq!(failures(&store), 2);

    let before = store.state().unwrap().history.head;
    assert_eq!(put(&store, principal(0, 5), Overwrite::ALL), before, "local state is not logged");
    assert_eq!(failures(&store), 0);
    record_failures(&store, 1);
    assert_eq!(failures(&store), 1);
}

#[test]
fn a_new_principal_does_not_inherit_the_logins_of_a_deleted_one() {
    let (_folder, store) = new_store();
    record_failures(&store, 3);
    let mut transaction = store.begin(Author::Local).unwrap();
    assert!(transaction.delete(&Name::Principal(name(0))).unwrap());
    transaction.commit().unwrap();
    put(&store, principal(0, 0), Overwrite::NOTHING);
    assert_eq!(failures(&store), 0);
}

#[test]
fn a_second_opening_in_one_process_is_refused_and_leaves_the_first_its_locks() {
    let (folder, store) = new_store();
    let lock_file = folder.path().join("principal.kreplica-lock");
    let inode = std::os::unix::fs::MetadataExt::ino(&lock_file.metadata().unwrap());
    let posix_locks = || {
        let locks = std::fs::read_to_string("/proc/locks").unwrap();
        locks
            .lines()
            .filter(|line| line.contains("POSIX") && line.contains(&format!(":{inode} ")))
            .count()
    };
    assert!(matches!(Store::open(store.database_name()), Err(crate::Error::AlreadyOpen(_))));
    assert!(posix_locks() > 0);
}
