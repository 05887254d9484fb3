//! The store's own rules, on a temporary folder and with no other process.

#![allow(clippy::unwrap_used)]

use std::collections::BTreeMap;

use kreplica_dump::{Counters, Position, Principal, PrincipalName, Record, Serial};
use kreplica_iprop::{Kind, Name, ResyncReason};
use tempfile::TempDir;

use crate::{Author, Backlog, Order, Overwrite, Result, Store};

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
