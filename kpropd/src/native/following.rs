//! When a replica of a kreplica upstream does what. The caller owns the connection and the store.

use std::time::Duration;

use kreplica_iprop::{Backoff, ResyncReason};

use crate::ledger::ResyncCause;

/// The pause before the next host of a list is tried.
const MOVE_PAUSE: Duration = Duration::from_millis(50);

/// A resync walks both stores, so it is not repeated without a pause. A leap walks neither.
const MAX_RESYNCS_IN_A_ROW: u32 = 5;

/// What came of the last action.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Event {
    Connected(Condition),
    /// A batch was applied, and no transaction is left open.
    Committed,
    /// A batch was applied, and the rest of its commit is still to come.
    PartlyApplied,
    UpstreamAskedForResync(ResyncCause),
    DamageFound,
    Resynced,
    /// The upstream's history has spared the resync.
    Leaped,
    /// The upstream lacks the call that was chosen.
    ExtendedResyncAbsent,
    Failed,
}

/// The state of the replica's own store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Condition {
    Sound,
    /// Its last resync came in the iprop format.
    ShortPolicies,
    Damaged,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Action {
    /// Drop the connection, if there is one, and connect after this long. After a failure, it is
    /// the turn of the next host in the list.
    Connect(Duration),
    /// Apply the next batch, asking for updates from the store's position if that is not yet done.
    TakeUpdates,
    Resync(ResyncCause, Call),
    /// Report that the upstream's log moves on faster than a resync arrives, which is a failure.
    ReportOutrun(ResyncCause),
    /// Report a failure in place of a resync, because another host's log may spare it.
    TryOthersFirst(ResyncCause),
}

/// Which call asks for a full resync.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Call {
    /// The best that the upstream has, with whole policies.
    Extended,
    /// The log has moved past a resync that has just ended. Only what differs is worth asking for.
    DifferenceOnly,
    Plain,
}

#[derive(Debug)]
enum Phase {
    Connecting,
    Resyncing(ResyncCause),
    /// Asking again, because the log moved past the last resync.
    CatchingUp(ResyncCause),
    /// A resync or a leap has ended, and no update has come since.
    JustResynced,
    Following,
}

pub(super) struct Following {
    phase: Phase,
    backoff: Backoff,
    /// How many hosts there are to follow.
    hosts: usize,
    /// How many attempts have failed since the last commit.
    failures: usize,
    /// What `failures` was when a host first asked for the resync that is still to come.
    resync_asked_at: Option<usize>,
    /// How many resyncs have ended since the last commit or failure.
    resyncs_in_a_row: u32,
}

impl Following {
    pub fn begin(hosts: usize) -> (Self, Action) {
        let backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(5));
        let following = Self {
            phase: Phase::Connecting,
            backoff,
            hosts,
            failures: 0,
            resync_asked_at: None,
            resyncs_in_a_row: 0,
        };
        (following, Action::Connect(Duration::ZERO))
    }

    pub fn next(&mut self, event: Event) -> Action {
        match (event, std::mem::replace(&mut self.phase, Phase::Following)) {
            (Event::Connected(Condition::Sound), _) => Action::TakeUpdates,
            (Event::Connected(Condition::ShortPolicies), _) => {
                self.resync(ResyncCause::ShortPolicies, Call::Extended)
            }
            (Event::Connected(Condition::Damaged) | Event::DamageFound, _) => {
                self.resync(ResyncCause::Damaged, Call::Extended)
            }
            (Event::Committed, _) => {
                self.backoff.succeeded();
                self.failures = 0;
                self.resyncs_in_a_row = 0;
                self.resync_asked_at = None;
                Action::TakeUpdates
            }
            // A fault in the middle of a large commit comes again on each attempt, so the first
            // batches of that commit are no success.
            (Event::PartlyApplied, _) => Action::TakeUpdates,
            // Each round brings only what changed during the last, and so takes less time.
            (Event::UpstreamAskedForResync(cause), Phase::JustResynced)
                if self.resyncs_in_a_row < MAX_RESYNCS_IN_A_ROW =>
            {
                self.phase = Phase::CatchingUp(cause.clone());
                Action::Resync(cause, Call::DifferenceOnly)
            }
            (Event::UpstreamAskedForResync(cause), Phase::JustResynced)
            | (Event::ExtendedResyncAbsent, Phase::CatchingUp(cause)) => {
                Action::ReportOutrun(cause)
            }
            (Event::UpstreamAskedForResync(cause), _) => {
                let others_tried =
                    self.failures - *self.resync_asked_at.get_or_insert(self.failures);
                if others_tried + 1 < self.hosts && cause != ResyncCause::Log(ResyncReason::Empty) {
                    Action::TryOthersFirst(cause)
                } else {
                    self.resync(cause, Call::Extended)
                }
            }
            (event @ (Event::Resynced | Event::Leaped), _) => {
                self.resyncs_in_a_row += u32::from(event == Event::Resynced);
                self.resync_asked_at = None;
                self.phase = Phase::JustResynced;
                Action::TakeUpdates
            }
            // The plain resync would bring the same short policies again.
            (Event::ExtendedResyncAbsent, Phase::Resyncing(ResyncCause::ShortPolicies)) => {
                Action::TakeUpdates
            }
            (Event::ExtendedResyncAbsent, Phase::Resyncing(cause)) => {
                self.resync(cause, Call::Plain)
            }
            (Event::Failed | Event::ExtendedResyncAbsent, _) => {
                self.phase = Phase::Connecting;
                self.failures += 1;
                self.resyncs_in_a_row = 0;
                let has_tried_all = self.failures.is_multiple_of(self.hosts);
                Action::Connect(if has_tried_all { self.backoff.failed() } else { MOVE_PAUSE })
            }
        }
    }

    fn resync(&mut self, cause: ResyncCause, call: Call) -> Action {
        self.phase = Phase::Resyncing(cause.clone());
        Action::Resync(cause, call)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TOO_OLD: ResyncCause = ResyncCause::Log(ResyncReason::TooOld);
    const CONNECTED: Event = Event::Connected(Condition::Sound);
    const ASKED: Event = Event::UpstreamAskedForResync(TOO_OLD);

    /// The action that follows these events.
    fn after(events: &[Event]) -> Action {
        after_with_hosts(1, events)
    }

    fn after_with_hosts(hosts: usize, events: &[Event]) -> Action {
        let (mut following, first) = Following::begin(hosts);
        events.iter().fold(first, |_, event| following.next(event.clone()))
    }

    fn connect_after(milliseconds: u64) -> Action {
        Action::Connect(Duration::from_millis(milliseconds))
    }

    #[test]
    fn a_resync_is_taken_when_the_upstream_asks_and_updates_follow_it() {
        assert_eq!(after(&[CONNECTED]), Action::TakeUpdates);
        assert_eq!(after(&[CONNECTED, ASKED]), Action::Resync(TOO_OLD, Call::Extended));
        assert_eq!(after(&[CONNECTED, ASKED, Event::Resynced]), Action::TakeUpdates);
    }

    #[test]
    fn an_upstream_without_the_extended_resync_is_asked_for_the_plain_one() {
        let absent = Event::ExtendedResyncAbsent;
        assert_eq!(
            after(&[CONNECTED, ASKED, absent.clone()]),
            Action::Resync(TOO_OLD, Call::Plain)
        );
        let short = Event::Connected(Condition::ShortPolicies);
        let for_whole_policies = Action::Resync(ResyncCause::ShortPolicies, Call::Extended);
        assert_eq!(after(std::slice::from_ref(&short)), for_whole_policies);
        assert_eq!(after(&[short, absent]), Action::TakeUpdates);
    }

    #[test]
    fn a_replica_that_is_outrun_asks_for_the_rest_but_does_not_resync_for_ever() {
        let resynced = [CONNECTED, ASKED, Event::Resynced];
        let after_rounds = |count, ending: Event| {
            let rounds = std::iter::repeat_n([ASKED, ending], count).flatten();
            after(&resynced.iter().cloned().chain(rounds).chain([ASKED]).collect::<Vec<_>>())
        };
        assert_eq!(after_rounds(3, Event::Resynced), Action::Resync(TOO_OLD, Call::DifferenceOnly));
        assert_eq!(after_rounds(4, Event::Resynced), Action::ReportOutrun(TOO_OLD));
        assert_eq!(after_rounds(50, Event::Leaped), Action::Resync(TOO_OLD, Call::DifferenceOnly));
        let has_only_dumps = [&resynced[..], &[ASKED, Event::ExtendedResyncAbsent]].concat();
        assert_eq!(after(&has_only_dumps), Action::ReportOutrun(TOO_OLD));
        let later = after(&[&resynced[..], &[Event::Committed, ASKED]].concat());
        assert_eq!(later, Action::Resync(TOO_OLD, Call::Extended));
    }

    #[test]
    fn damage_calls_for_a_resync_whenever_it_is_found() {
        let expected = Action::Resync(ResyncCause::Damaged, Call::Extended);
        assert_eq!(after(&[Event::Connected(Condition::Damaged)]), expected);
        assert_eq!(after(&[CONNECTED, ASKED, Event::Resynced, Event::DamageFound]), expected);
    }

    #[test]
    fn a_list_is_tried_to_its_end_before_each_longer_wait() {
        let waits = [1, 2, 3, 4, 6].map(|count| after_with_hosts(3, &vec![Event::Failed; count]));
        assert_eq!(waits, [50, 50, 100, 50, 200].map(connect_after));
    }

    #[test]
    fn every_host_of_a_list_is_tried_before_a_resync_unless_the_replica_is_new() {
        use Event::{Committed, Failed};
        let put_off = Action::TryOthersFirst(TOO_OLD);
        assert_eq!(after_with_hosts(3, &[Failed, Failed, CONNECTED, ASKED]), put_off);
        assert_eq!(after_with_hosts(3, &[CONNECTED, ASKED, Failed, CONNECTED, ASKED]), put_off);
        let all_tried = after_with_hosts(3, &[CONNECTED, ASKED, Failed, Failed, CONNECTED, ASKED]);
        assert_eq!(all_tried, Action::Resync(TOO_OLD, Call::Extended));
        let spared = [CONNECTED, ASKED, Failed, CONNECTED, Committed, Failed, CONNECTED, ASKED];
        assert_eq!(after_with_hosts(2, &spared), put_off);
        let new = ResyncCause::Log(ResyncReason::Empty);
        let asked = Event::UpstreamAskedForResync(new.clone());
        assert_eq!(after_with_hosts(3, &[CONNECTED, asked]), Action::Resync(new, Call::Extended));
    }

    #[test]
    fn waits_grow_until_a_whole_commit_is_applied() {
        use Event::{Committed, Failed, PartlyApplied};
        assert_eq!(after(&[Failed, Failed]), connect_after(200));
        assert_eq!(after(&[Failed, CONNECTED, PartlyApplied, Failed]), connect_after(200));
        assert_eq!(after(&[Failed, CONNECTED, Committed, Failed]), connect_after(100));
        assert_eq!(after(&vec![Failed; 20]), connect_after(5000));
    }
}
