//! One KDC whose clock, place or primary is not what it was.

use kreplica_dump::Timestamp;
use kreplica_lockout::EventKind::{Lock, Reset, Tally, Unlock};
use kreplica_lockout::*;

const SECOND: i64 = 1_000_000;

fn at(seconds: i64) -> Stamp {
    Stamp::start_of(Timestamp(1_800_000_000)).shifted(seconds * SECOND)
}

fn host(origin: &str) -> Sharing {
    Sharing {
        mode: Mode::Failures,
        since: at(-9000),
        origin: Origin(origin.into()),
        clock_offset: 0,
    }
}

fn events(list: &[(EventKind, i64, &str)]) -> Events {
    let event = |&(kind, seconds, origin): &(_, _, &str)| Event {
        kind,
        stamp: at(seconds),
        origin: Origin(origin.into()),
        count: 3,
    };
    list.iter().map(event).collect()
}

fn view(sharing: &Sharing, seconds: i64) -> View<'_> {
    let rules = Rules { max_failures: 3, ..Rules::default() };
    let account = Account { rules, requires_preauth: true, ..Account::default() };
    View { sharing, account, events: Events::default(), local_now: at(seconds) }
}

fn fail_three_times(view: &mut View<'_>) {
    for _ in 0..3 {
        view.account.counters = view.audit(Attempt::Failure, Switches::default());
    }
}

fn is_locked(view: &View<'_>) -> bool {
    view.check(Switches::default()).is_some()
}

#[test]
fn an_unlock_recorded_by_a_clock_that_is_ahead_does_not_suspend_lockout() {
    for mode in [Mode::Locks, Mode::Failures] {
        let sharing = Sharing { mode, ..host("top") };
        let mut view = view(&sharing, 0);
        view.account.last_admin_unlock = at(280).second();
        fail_three_times(&mut view);
        assert!(is_locked(&view), "{mode}");
    }
}

#[test]
fn a_stock_primarys_unlock_releases_once_whether_its_clock_is_ahead_or_behind() {
    for recorded in [at(280).second(), at(-280).second()] {
        let sharing = host("top");
        let mut view = view(&sharing, 0);
        fail_three_times(&mut view);
        view.local_now = at(1);
        view.account.last_admin_unlock = recorded;
        view.announce_recorded_unlock(Some(Timestamp::NEVER));
        assert!(!is_locked(&view));
        fail_three_times(&mut view);
        view.announce_recorded_unlock(Some(recorded));
        assert!(is_locked(&view));
    }
}

#[test]
fn an_unlock_releases_a_kdc_whose_clock_has_been_put_back() {
    let ahead = Sharing { clock_offset: -280 * SECOND, ..host("top/a") };
    let corrected = host("top/a");
    let mut view = view(&ahead, 280);
    fail_three_times(&mut view);
    view.sharing = &corrected;
    view.local_now = at(10);
    view.events.merge(Event { kind: Unlock, stamp: at(5), origin: Origin("top".into()), count: 0 });
    assert!(!is_locked(&view));
}

#[test]
fn a_host_that_moves_vouches_for_what_stands_and_keeps_its_stamps() {
    let restate = |list| host("new/a").restate(&Origin("old/a".into()), &events(list));
    let standing = restate(&[(Unlock, 1, "old/b"), (Tally, 2, "old/a"), (Lock, 3, "old")]);
    assert_eq!(
        standing,
        events(&[(Unlock, 1, "new/a/b"), (Tally, 2, "new/a"), (Lock, 3, "new/a/old")])
    );
    assert_eq!(host("new/a").restate(&Origin("old/a".into()), &standing), standing);
    assert_eq!(
        restate(&[(Tally, 2, "old/a"), (Lock, 2, "old/a"), (Reset, 2, "old"), (Unlock, 2, "old")]),
        events(&[
            (Tally, 2, "old/a"),
            (Lock, 2, "old/a"),
            (Reset, 2, "old"),
            (Unlock, 2, "new/a/old")
        ])
    );
}

#[test]
fn a_corrected_offset_brings_a_hosts_own_events_back_from_the_future() {
    let sharing = Sharing { clock_offset: -3600 * SECOND, ..host("top/a") };
    let restamp = |list| sharing.restamp(0, at(3605), &events(list));
    assert_eq!(
        restamp(&[(Reset, -5, "top/a"), (Lock, 3601, "top/a"), (Unlock, 3, "top")]),
        events(&[(Reset, -5, "top/a"), (Lock, 1, "top/a"), (Unlock, 3, "top")])
    );
    let realm_went_back = [(Unlock, 3590, "top"), (Lock, 3591, "top/a")];
    assert_eq!(restamp(&realm_went_back), events(&realm_went_back));
}
