//! The decisions that need only names, and the checks of a bucket's settings.

use std::collections::HashSet;
use std::path::Path;

use kreplica_dump::{Position, Serial};
use kreplica_iprop::{Time, When};

use crate::location::Listed;
use crate::names::{Content, HistoryName, Object};
use crate::route::{Goal, Route};
use crate::{Catalogue, Environment, Host, Location, Url, moment, retention};

/// In these tests, the commit with a serial is made at ten times that.
fn position(serial: u32) -> Position {
    Time(u64::from(serial) * 10).with_serial(Serial(serial))
}

fn snapshot(serial: u32, written: u64) -> Object {
    Object { content: Content::Snapshot, position: position(serial), written: Time(written) }
}

fn changes(after: u32, last: u32) -> Object {
    let content = Content::Changes { after: position(after) };
    Object { content, position: position(last), written: Time::of(position(last)) }
}

fn history(number: u32) -> HistoryName {
    HistoryName { number, stamp: 0, random: 0 }
}

fn host(histories: &[&[Object]]) -> Host {
    let files = (1..).zip(histories).flat_map(|(number, objects)| {
        let path =
            move |object: &Object| format!("kdc1/{}/{}", history(number), object.file_name(1));
        objects.iter().map(move |object| Listed { path: path(object), bytes: 1 })
    });
    Catalogue::of(&Url::Folder("/backup".into()), files.collect()).hosts.remove(0)
}

fn expired(host: &Host, own: u32, cutoff: u64) -> Vec<Object> {
    let expired = retention::expired(&host.histories, history(own), Time(cutoff));
    expired.iter().map(|entry| entry.object).collect()
}

#[test]
fn retention_leaves_a_route_to_every_moment_from_the_cutoff_on() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut removed = 0;
    for _ in 0..300 {
        let mut objects = vec![snapshot(1, 11)];
        let mut tail = 1;
        while tail < 30 {
            let last = tail + rng.u32(1..4);
            // Some objects overlap, and some snapshots lie within an object.
            objects.push(changes(tail, rng.u32(tail + 1..=last)));
            objects.push(changes(tail, last));
            if rng.u8(..4) == 0 {
                let serial = rng.u32(tail + 1..=last);
                objects.push(snapshot(serial, u64::from(serial) * 10 + 1));
            }
            tail = last;
        }
        let cutoff = rng.u64(10..400);
        let gone = expired(&host(&[&objects]), 1, cutoff);
        removed += gone.len();
        objects.retain(|object| !gone.contains(object));
        let host = host(&[&objects]);
        let history = &host.histories[0];
        assert_eq!(history.holes(), []);
        for at in (cutoff..410).map(|time| Some(When::Time(Time(time)))) {
            assert_eq!(moment::choose(&host, at).unwrap(), 0);
            let goal = Goal::of(history, at);
            let route = Route::towards(history, goal, &HashSet::new()).unwrap();
            assert!(at.unwrap().includes(route.snapshot.object.position));
            assert!(route.end().serial >= goal.serial());
        }
    }
    assert!(removed > 1000);
}

#[test]
fn an_earlier_history_goes_only_once_a_later_one_covers_the_cutoff() {
    let earlier = [snapshot(1, 11), changes(1, 2)];
    let host = host(&[&earlier, &[snapshot(9, 95)]]);
    assert_eq!(expired(&host, 2, 94), []);
    assert_eq!(expired(&host, 2, 9999), earlier);
    assert_eq!(expired(&host, 1, 9999), [], "the later one is a clone's");
}

#[test]
fn a_history_that_was_written_alongside_is_neither_removed_nor_chosen() {
    let host = host(&[&[snapshot(1, 11), changes(1, 7), snapshot(7, 71)], &[snapshot(5, 55)]]);
    assert_eq!(expired(&host, 2, 9999), []);
    assert!(moment::choose(&host, None).unwrap_err().to_string().contains("side by side"));
}

#[test]
fn a_clones_history_is_reported_until_it_expires() {
    let clone = [snapshot(3, 35)];
    let host = host(&[&[snapshot(1, 11), changes(1, 7)], &clone]);
    let rivals = |cutoff| retention::rivals(&host.histories, history(1), Time(cutoff)).len();
    assert_eq!((expired(&host, 1, 34), rivals(34)), (vec![], 1));
    assert_eq!((expired(&host, 1, 35), rivals(35)), (clone.to_vec(), 0));
}

#[test]
fn a_store_that_was_put_back_holds_its_state_only_from_then_on() {
    let again = Object { position: Time(120).with_serial(Serial(4)), ..changes(2, 12) };
    let host = host(&[&[snapshot(1, 11), changes(1, 5)], &[snapshot(2, 100), again]]);
    let at = |time| moment::choose(&host, Some(When::Time(Time(time)))).ok();
    assert_eq!([at(9), at(30), at(50), at(99), at(100)], [None, Some(0), Some(0), None, Some(1)]);
    let at = |serial| moment::choose(&host, Some(When::Serial(Serial(serial)))).ok();
    assert_eq!([at(1), at(3), at(5), at(6)], [Some(0), None, Some(0), None]);
}

/// Opening a bucket makes no request, so these reach no address.
#[test]
fn a_buckets_settings_are_checked_before_any_request() {
    let refusal = |variables: &str| {
        let pairs = variables.split(',').filter_map(|pair| pair.split_once('='));
        let environment = Environment::of(pairs.map(|(name, value)| (name.into(), value.into())));
        let opened = Location::open(&Url::parse(Path::new("s3://b/p")).unwrap(), &environment);
        opened.err().map(|error| error.to_string()).unwrap_or_default()
    };
    let keys = "AWS_ACCESS_KEY_ID=id,AWS_SECRET_ACCESS_KEY=s3cret";
    for (variables, message) in [
        (String::new(), "there are no keys for s3://b"),
        ("AWS_ACCESS_KEY_ID=id,AWS_SECRET_ACCESS_KEY= ".into(), "there are no keys"),
        ("KREPLICA_MACHINE_CREDENTIALS=false".into(), "there are no keys"),
        (format!("{keys},AWS_ENDPOINT_URL=http://s3.invalid"), "set AWS_ALLOW_HTTP=true"),
        (format!("{keys},AWS_ENDPOINT_URL=https://a:s3cret@s3.invalid"), "with no keys in it"),
        (format!("{keys},AWS_ENDPOINT_URL=s3.invalid"), "write AWS_ENDPOINT_URL as"),
        (format!("{keys},AWS_REGION=eu west"), "AWS_REGION has a character"),
    ] {
        let refusal = refusal(&variables);
        assert!(refusal.contains(message) && !refusal.contains("s3cret"), "{variables}: {refusal}");
    }
    assert_eq!(refusal(&format!("{keys},AWS_ENDPOINT_URL=http://s3.invalid,AWS_ALLOW_HTTP=1")), "");
}
