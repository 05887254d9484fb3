//! A simulated realm: a tree of KDCs whose links delay, repeat and break, and whose clocks differ.

#![allow(clippy::unwrap_used)]

use fastrand::Rng;
use kreplica_lockout::Attempt::{Failure, Success};
use kreplica_lockout::*;

const SECOND: u64 = 1_000_000;
const START: u64 = 1_800_000_000 * SECOND;

struct Kdc {
    sharing: Sharing,
    account: Account,
    events: Events,
    parent: usize,
    skew: i64,
    /// Whether the link to its parent is down.
    is_cut: bool,
}

struct Realm {
    kdcs: Vec<Kdc>,
    now: u64,
    rng: Rng,
    /// When each arrives, from whom and for whom.
    in_flight: Vec<(u64, usize, usize, Event)>,
}

impl Realm {
    /// `error` bounds how badly each host has measured its clock against the top's.
    fn new(seed: u64, size: usize, mode: Mode, rules: Rules, error: i64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut kdcs = Vec::<Kdc>::new();
        for index in 0..size {
            let parent = rng.usize(..index.max(1));
            let origin = kdcs.get(parent).map_or(Origin("top".into()), |parent| {
                parent.sharing.origin.child(&format!("kdc{index}"))
            });
            let skew = if index == 0 { 0 } else { rng.i64(-300_000_000..=300_000_000) };
            let sharing = Sharing {
                mode,
                since: Stamp(1),
                origin,
                clock_offset: rng.i64(-error..=error) - skew,
            };
            let account = Account { rules, requires_preauth: true, ..Account::default() };
            kdcs.push(Kdc {
                sharing,
                account,
                events: Events::default(),
                parent,
                skew,
                is_cut: false,
            });
        }
        Self { kdcs, now: START, rng, in_flight: Vec::new() }
    }

    fn view(&self, at: usize) -> View<'_> {
        let Kdc { sharing, account, events, skew, .. } = &self.kdcs[at];
        View {
            sharing,
            account: *account,
            events: events.clone(),
            local_now: Stamp(self.now).shifted(*skew),
        }
    }

    fn is_locked(&self, at: usize) -> bool {
        self.view(at).check(Switches::default()).is_some()
    }

    fn change_account(
        &mut self,
        at: usize,
        change: impl FnOnce(&mut View<'_>) -> kreplica_dump::Counters,
    ) {
        let mut view = self.view(at);
        let counters = change(&mut view);
        let events = view.events;
        self.kdcs[at].account.counters = counters;
        let old = std::mem::replace(&mut self.kdcs[at].events, events.clone());
        self.send(
            at,
            events.iter().filter(|event| !old.iter().any(|held| held == *event)).cloned().collect(),
        );
    }

    /// Whether the password was judged.
    fn attempt(&mut self, at: usize, attempt: Attempt) -> bool {
        let is_judged = !self.is_locked(at);
        self.change_account(at, |view| view.audit(attempt, Switches::default()));
        is_judged
    }

    fn send(&mut self, from: usize, events: Vec<Event>) {
        for to in 0..self.kdcs.len() {
            let is_down = to != 0 && self.kdcs[to].parent == from;
            let is_up = from != 0 && self.kdcs[from].parent == to;
            for event in events.iter().filter(|event| {
                is_down || (is_up && self.kdcs[from].sharing.origin.covers(&event.origin))
            }) {
                for _ in 0..self.rng.u8(1..3) {
                    self.in_flight.push((
                        self.now + self.rng.u64(..SECOND / 2),
                        from,
                        to,
                        event.clone(),
                    ));
                }
            }
        }
    }

    /// A link that comes back has lost what was on it, so both ends send all that they know.
    fn set_cut(&mut self, child: usize, is_cut: bool) {
        if std::mem::replace(&mut self.kdcs[child].is_cut, is_cut) && !is_cut {
            for end in [child, self.kdcs[child].parent] {
                self.send(end, self.kdcs[end].events.iter().cloned().collect());
            }
        }
    }

    fn pass(&mut self, microseconds: u64) {
        let end = self.now + microseconds;
        while let Some(next) = (0..self.in_flight.len())
            .min_by_key(|&index| self.in_flight[index].0)
            .filter(|&next| self.in_flight[next].0 <= end)
        {
            let (time, from, to, event) = self.in_flight.swap_remove(next);
            self.now = time;
            if !self.kdcs[from.max(to)].is_cut {
                self.change_account(to, |view| {
                    view.events.merge(event);
                    view.settled_counters()
                });
            }
        }
        self.now = end;
    }

    fn heal(&mut self) {
        (0..self.kdcs.len()).for_each(|child| self.set_cut(child, false));
        while !self.in_flight.is_empty() {
            self.pass(SECOND);
        }
    }

    fn verdicts(&self) -> Vec<bool> {
        (0..self.kdcs.len()).map(|at| self.is_locked(at)).collect()
    }
}

fn three(failure_interval: u32, lockout_duration: u32) -> Rules {
    Rules { max_failures: 3, failure_interval, lockout_duration }
}

#[test]
fn any_history_converges_to_one_verdict() {
    let mut outcomes = Vec::new();
    for seed in 0..60 {
        let size = [2, 5, 12, 12, 5, 50][seed as usize % 6];
        let mode = [Mode::Locks, Mode::Failures][seed as usize / 6 % 2];
        // Half of the realms have not measured their clocks at all well.
        let mut realm = Realm::new(
            seed,
            size,
            mode,
            three(20 * (seed as u32 % 5), 0),
            [1000, 300_000_000][seed as usize / 12 % 2],
        );
        for _ in 0..80 {
            let at = realm.rng.usize(..size);
            let pause = realm.rng.u64(..2 * SECOND);
            match realm.rng.u8(..20) {
                0..11 => drop(realm.attempt(at, Failure)),
                11..14 => drop(realm.attempt(at, Success)),
                14..16 => realm.change_account(at, |view| view.unlock()),
                _ => realm.set_cut(at, !realm.kdcs[at].is_cut),
            }
            realm.pass(pause);
        }
        realm.heal();
        assert!(realm.kdcs.iter().all(|kdc| kdc.events == realm.kdcs[0].events), "seed {seed}");
        assert_eq!(realm.verdicts(), vec![realm.is_locked(0); size], "seed {seed}");
        outcomes.push(realm.is_locked(0));

        realm.change_account(size - 1, |view| view.unlock());
        realm.heal();
        assert_eq!(realm.verdicts(), vec![false; size], "seed {seed}");
        assert!(
            realm.kdcs.iter().all(|kdc| kdc.account.counters.fail_auth_count == 0),
            "seed {seed}"
        );
    }
    assert!(outcomes.contains(&true) && outcomes.contains(&false));
}

#[test]
fn the_later_of_a_lock_and_an_unlock_wins_across_a_partition_whatever_the_skew() {
    for (seed, mode) in (0..100).zip([Mode::Locks, Mode::Failures].into_iter().cycle()) {
        for lock_is_later in [true, false] {
            let mut realm = Realm::new(seed, 4, mode, three(0, 0), 100_000);
            (1..4).for_each(|child| realm.set_cut(child, true));
            for locks in [!lock_is_later, lock_is_later] {
                if locks {
                    (0..3).for_each(|_| assert!(realm.attempt(2, Failure)))
                } else {
                    realm.change_account(3, |view| view.unlock())
                }
                realm.pass(SECOND);
            }
            realm.heal();
            assert_eq!(realm.verdicts(), [lock_is_later; 4], "seed {seed}");
        }
    }
}

#[test]
fn guessing_round_robin_gets_the_limit_once_only_if_failures_are_shared() {
    for (mode, expected) in [(Mode::Locks, 7), (Mode::Failures, 3)] {
        let mut realm = Realm::new(1, 3, mode, three(0, 0), 0);
        let mut guess = |turn: usize| {
            realm.pass(5 * SECOND);
            realm.attempt(turn % 3, Failure)
        };
        assert_eq!((0..30).filter(|&turn| guess(turn)).count(), expected);
    }
}

#[test]
fn a_success_or_a_quiet_interval_anywhere_resets_the_total() {
    let mut realm = Realm::new(2, 3, Mode::Failures, three(60, 0), 0);
    let mut total_after = |seconds, at, attempt| {
        realm.pass(seconds * SECOND);
        realm.attempt(at, attempt);
        realm.heal();
        realm.view(0).total()
    };
    let steps = [
        (0, 1, Failure),
        (1, 2, Failure),
        (1, 0, Success),
        (1, 1, Failure),
        (70, 2, Failure),
        (40, 1, Failure),
        (40, 2, Failure),
    ];
    assert_eq!(
        steps.map(|(seconds, at, attempt)| total_after(seconds, at, attempt)),
        [1, 2, 0, 1, 1, 2, 3]
    );
}

#[test]
fn a_timed_lock_runs_out_everywhere_at_one_moment_and_a_clean_login_says_nothing() {
    let mut realm = Realm::new(3, 10, Mode::Locks, three(0, 60), 0);
    realm.attempt(4, Success);
    assert!(realm.in_flight.is_empty());
    (0..3).for_each(|_| assert!(realm.attempt(7, Failure)));
    realm.pass(60 * SECOND - 1);
    assert_eq!(realm.verdicts(), [true; 10]);
    realm.pass(1);
    assert_eq!(realm.verdicts(), [false; 10]);
}

#[test]
fn merging_is_blind_to_order_and_duplicates_and_stays_bounded() {
    let mut rng = Rng::with_seed(4);
    let kinds = [
        EventKind::Tally,
        EventKind::Tally,
        EventKind::Tally,
        EventKind::Reset,
        EventKind::Lock,
        EventKind::Unlock,
    ];
    let event = |_| Event {
        kind: rng.choice(kinds).unwrap(),
        stamp: Stamp(rng.u64(..50)),
        origin: Origin(rng.u16(..400).to_string()),
        count: rng.u32(..3),
    };
    let mut events: Vec<_> = (0..1500).map(event).collect();
    let expected: Events = events.iter().cloned().collect();
    assert_eq!(expected.iter().count(), 259);
    for _ in 0..5 {
        events.extend_from_within(..100);
        rng.shuffle(&mut events);
        assert_eq!(events.iter().cloned().collect::<Events>(), expected);
    }
    assert!(events.into_iter().all(|event| !expected.clone().merge(event)));
}
