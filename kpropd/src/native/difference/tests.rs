//! Both ends on real stores, joined by channels.

#![allow(clippy::unwrap_used)]

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::mpsc;

use anyhow::{Context, Result};
use fastrand::Rng;
use kreplica_dump::{Format, Patterns, Policy, Principal, Reader, Record, Writer};
use kreplica_iprop::Name;
use kreplica_store::{Author, Extent, Guard, LoadOptions, Order, Overwrite, Store};

use super::proto::Part;
use super::*;

type Realm = BTreeMap<Name, Record>;

/// Names share long starts, and one is often the start of another. A few records are large enough to
/// end a range, or to split a span.
fn record(rng: &mut Rng) -> Record {
    let stem: String =
        (0..rng.usize(1..7)).map(|_| rng.choice(['a', 'b', 'c', '@']).unwrap()).collect();
    if rng.u8(..20) == 0 {
        let mut policy = Policy::new(stem.parse().unwrap());
        policy.max_failures = rng.u32(..3);
        return Record::Policy(policy);
    }
    let mut principal = Principal::default();
    principal.name =
        format!("{}@R{}", stem.replace('@', "/"), "R".repeat(rng.usize(..2))).parse().unwrap();
    principal.max_life = rng.i32(..3);
    principal.counters.fail_auth_count = rng.u32(..3);
    principal.set_tl(-1, [rng.u8(..)]);
    for kind in (100..).take(if rng.u8(..) == 0 { rng.usize(1..12) } else { 0 }) {
        principal.set_tl(kind, vec![rng.u8(..); 60_000]);
    }
    Record::Principal(principal)
}

/// Some records are added or changed, and a stretch is removed.
fn changed(mut realm: Realm, rng: &mut Rng) -> Realm {
    let first = rng.usize(..=realm.len());
    let length = rng.choice([0, 1, 200]).unwrap();
    let removed: Vec<_> = realm.keys().skip(first).take(length).cloned().collect();
    removed.iter().for_each(|name| drop(realm.remove(name)));
    let count = rng.choice([0, 1, 20, 700]).unwrap();
    realm.extend((0..count).map(|_| record(rng)).map(|record| (Name::of(&record), record)));
    realm
}

fn load(store: &Store, realm: &Realm) {
    let mut writer = Writer::new(Vec::new(), Format::V7);
    realm.values().for_each(|record| writer.write(record).unwrap());
    let dump = writer.finish().unwrap();
    let options = LoadOptions { extent: Extent::Full(Guard::None), overwrite: Overwrite::ALL };
    let mut transaction = store.begin(Author::Local).unwrap();
    transaction.load(&mut Reader::new(&dump[..], "dump").unwrap(), options).unwrap();
    transaction.commit().unwrap();
}

fn replica(path: &Path, realm: Option<&Realm>) -> Store {
    let store = Store::open_or_create(path).unwrap();
    realm.inspect(|realm| load(&store, realm));
    store.follow("upstream").unwrap();
    store
}

fn dump(store: &Store, format: Format) -> Vec<u8> {
    let snapshot = store.snapshot().unwrap();
    snapshot.write_dump(Vec::new(), format, &Patterns::default(), Order::Ascending).unwrap().0
}

/// What `FullResyncExt` does.
fn resync_in_full(upstream: &Store, replica: &Store) {
    let text = dump(upstream, Format::Ipropx);
    let options = LoadOptions { extent: Extent::Full(Guard::None), overwrite: Overwrite::NOTHING };
    let mut transaction = replica.begin(Author::Upstream).unwrap();
    transaction.adopt_position(upstream.state().unwrap().history.head);
    transaction.load(&mut Reader::new(&text[..], "dump").unwrap(), options).unwrap();
    transaction.commit().unwrap();
}

/// `link` sees each part on its way, and may change it or fail. Gives how many records were sent.
fn resync(
    upstream: &Store,
    replica: &Store,
    mut link: impl FnMut(&mut Part) -> Result<()> + Send,
) -> Result<u64> {
    let (send_ranges, ranges) = mpsc::channel::<proto::Ranges>();
    let (send_part, parts) = mpsc::channel();
    std::thread::scope(|scope| {
        let sender = scope.spawn(move || {
            let send = |part| send_part.send(part).ok().context("it has gone");
            send_differences(&upstream.snapshot()?, || Ok(ranges.recv()?.ranges), send)
        });
        let answer = Answer::begin(move || {
            let mut part = parts.recv()?;
            link(&mut part).map(|()| part)
        })?;
        let path = replica.database_name().with_extension("spool");
        let mut spool = Spool::open(&path, &replica.state()?);
        let send = move |ranges| drop(send_ranges.send(ranges));
        apply_resync(replica, answer, send, &mut spool, || Ok(()))?.0.commit()?;
        Ok(sender.join().unwrap()?.records)
    })
}

fn cut_after(mut parts: usize) -> impl FnMut(&mut Part) -> Result<()> + Send {
    move |_| {
        parts = parts.checked_sub(1).context("cut")?;
        Ok(())
    }
}

#[test]
fn a_resync_by_difference_gives_the_same_store_as_a_full_one() {
    for seed in 0..16 {
        let rng = &mut Rng::with_seed(seed);
        let folder = tempfile::tempdir().unwrap();
        let old = changed(changed(Realm::new(), rng), rng);
        let new = changed(old.clone(), rng);
        let start = Some(&old).filter(|_| seed % 8 != 0);
        let [by_difference, in_full] = ["a", "b"].map(|it| replica(&folder.path().join(it), start));
        let upstream = Store::open_or_create(&folder.path().join("upstream")).unwrap();
        load(&upstream, &new);

        resync(&upstream, &by_difference, |_| Ok(())).unwrap();
        resync_in_full(&upstream, &in_full);
        assert!(dump(&by_difference, Format::V7) == dump(&in_full, Format::V7), "seed {seed}");
        assert!(dump(&by_difference, Format::Ipropx) == dump(&upstream, Format::Ipropx));
        by_difference.check().unwrap();
    }
}

#[test]
fn resyncs_that_are_cut_while_the_upstream_changes_end_with_its_data() {
    let mut cuts = 0;
    for seed in 0..6 {
        let rng = &mut Rng::with_seed(seed);
        let folder = tempfile::tempdir().unwrap();
        let mut realm = changed(Realm::new(), rng);
        let replica = replica(&folder.path().join("a"), Some(&realm).filter(|_| seed % 2 == 0));
        let before = replica.state().unwrap();
        let upstream = Store::open_or_create(&folder.path().join("upstream")).unwrap();
        for attempt in 0.. {
            realm = changed(changed(realm, rng), rng);
            load(&upstream, &realm);
            if resync(&upstream, &replica, cut_after(rng.usize(1..3) + attempt / 3)).is_ok() {
                break;
            }
            assert_eq!(replica.state().unwrap(), before, "seed {seed}");
            cuts += 1;
        }
        assert!(dump(&replica, Format::Ipropx) == dump(&upstream, Format::Ipropx), "seed {seed}");
    }
    assert!(cuts >= 6, "{cuts}");
}

/// 3,000 principals of 1 KB each, in several parts.
fn plain_realm(folder: &Path) -> (Store, Realm) {
    let principal = |number| {
        let mut principal = Principal::default();
        principal.name = format!("u{number:05}@R").parse().unwrap();
        principal.set_tl(100, vec![7; 1000]);
        Record::Principal(principal)
    };
    let realm = (0..3000).map(principal).map(|record| (Name::of(&record), record)).collect();
    let upstream = Store::open_or_create(&folder.join("upstream")).unwrap();
    load(&upstream, &realm);
    (upstream, realm)
}

#[test]
fn only_the_ranges_that_differ_are_sent() {
    let folder = tempfile::tempdir().unwrap();
    let (upstream, mut realm) = plain_realm(folder.path());
    realm.remove(&realm.keys().nth(1000).unwrap().clone());
    let replica = replica(&folder.path().join("a"), Some(&realm));
    assert_eq!(resync(&upstream, &replica, |_| Ok(())).unwrap(), 65);
    assert_eq!(resync(&upstream, &replica, |_| Ok(())).unwrap(), 0);
}

#[test]
fn what_came_before_a_cut_is_not_sent_again_even_if_the_spools_end_is_torn() {
    let folder = tempfile::tempdir().unwrap();
    let (upstream, _) = plain_realm(folder.path());
    let replica = replica(&folder.path().join("a"), None);
    assert!(resync(&upstream, &replica, cut_after(5)).is_err());
    let spool = std::fs::File::options().write(true).open(folder.path().join("a.spool")).unwrap();
    spool.set_len(spool.metadata().unwrap().len() - 1).unwrap();
    // Three whole parts of about 500 records are left.
    let sent = resync(&upstream, &replica, |_| Ok(())).unwrap();
    assert!((1400..1600).contains(&sent), "{sent}");
    assert!(dump(&replica, Format::Ipropx) == dump(&upstream, Format::Ipropx));
}

#[test]
fn a_part_that_is_lost_changed_repeated_or_too_large_commits_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let (upstream, mut realm) = plain_realm(folder.path());
    for record in realm.values_mut() {
        if let Record::Principal(principal) = record {
            principal.max_life = 1;
        }
    }
    let replica = replica(&folder.path().join("a"), Some(&realm));
    let before = replica.state().unwrap();
    let bomb = zstd::bulk::compress(&vec![0; 19 << 20], 1).unwrap();
    type Trouble<'a> = &'a (dyn Fn(&[u8], &[u8]) -> Vec<u8> + Sync);
    let troubles: [(Trouble, &str); 4] = [
        (&|_, _| Vec::new(), "does not match the upstream's digest"),
        (&|own, _| [&own[..own.len() - 1], &[!own[own.len() - 1]]].concat(), "a part is broken"),
        (&|_, earlier| earlier.into(), "out of order"),
        (&|_, _| bomb.clone(), "at most 18 MiB"),
    ];
    for (trouble, expected) in troubles {
        Spool::remove(&folder.path().join("a.spool"));
        let mut seen = Vec::new();
        let outcome = resync(&upstream, &replica, |part| {
            seen.push(part.packed.clone());
            if let [_, earlier, own] = &seen[..] {
                part.packed = trouble(own, earlier).into();
            }
            Ok(())
        });
        let error = format!("{:#}", outcome.unwrap_err());
        assert!(error.contains(expected), "{error}");
        assert_eq!(replica.state().unwrap(), before);
    }
}
