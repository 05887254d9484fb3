//! When a replica of a kreplica upstream does what. The caller owns the connection and the store.

use std::time::Duration;

use kreplica_iprop::Backoff;

use crate::ledger::ResyncCause;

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
    /// The upstream has only the resync in the iprop format.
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
    /// Drop the connection, if there is one, and connect after this long.
    Connect(Duration),
    /// Apply the next batch, asking for updates from the store's position if that is not yet done.
    TakeUpdates,
    Resync(ResyncCause, Call),
    /// Report that the upstream's log moves on faster than a resync arrives, which is a failure.
    ReportOutrun(ResyncCause),
}

/// Which call asks for a full resync.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Call {
    Extended,
    Plain,
}

#[derive(Debug)]
enum Phase {
    Connecting,
    Resyncing(ResyncCause),
    /// A resync has ended, and no update has come since.
    JustResynced,
    Following,
}

pub(super) struct Following {
    phase: Phase,
    backoff: Backoff,
}

impl Following {
    pub fn begin() -> (Self, Action) {
        let backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(5));
        (Self { phase: Phase::Connecting, backoff }, Action::Connect(Duration::ZERO))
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
                Action::TakeUpdates
            }
            // A fault in the middle of a large commit comes again on each attempt, so the first
            // batches of that commit are no success.
            (Event::PartlyApplied, _) => Action::TakeUpdates,
            (Event::UpstreamAskedForResync(cause), Phase::JustResynced) => {
                Action::ReportOutrun(cause)
            }
            (Event::UpstreamAskedForResync(cause), _) => self.resync(cause, Call::Extended),
            (Event::Resynced, _) => {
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
                Action::Connect(self.backoff.failed())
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
    use kreplica_iprop::ResyncReason;

    use super::*;

    const TOO_OLD: ResyncCause = ResyncCause::Log(ResyncReason::TooOld);
    const CONNECTED: Event = Event::Connected(Condition::Sound);
    const ASKED: Event = Event::UpstreamAskedForResync(TOO_OLD);

    /// The action that follows these events.
    fn after(events: &[Event]) -> Action {
        let (mut following, first) = Following::begin();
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
    fn a_second_resync_with_no_update_between_is_a_failure_and_not_a_loop() {
        let resynced = [CONNECTED, ASKED, Event::Resynced];
        assert_eq!(after(&[&resynced[..], &[ASKED]].concat()), Action::ReportOutrun(TOO_OLD));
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
    fn waits_grow_until_a_whole_commit_is_applied() {
        use Event::{Committed, Failed, PartlyApplied};
        assert_eq!(after(&[Failed, Failed]), connect_after(200));
        assert_eq!(after(&[Failed, CONNECTED, PartlyApplied, Failed]), connect_after(200));
        assert_eq!(after(&[Failed, CONNECTED, Committed, Failed]), connect_after(100));
        assert_eq!(after(&vec![Failed; 20]), connect_after(5000));
    }
}
