//! Decides what a replica asks a stock primary next, and when. The caller owns the socket and the
//! clock.

use std::time::{Duration, Instant};

use super::wire::messages::Status;
use crate::Backoff;

/// What to do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Updates came, and there may be more: ask again at once.
    Continue,
    /// The replica is up to date: ask again after this long.
    Rest(Duration),
    /// Call `FULL_RESYNC_EXT`.
    RequestResync,
    /// A dump is promised: ask again when it has come, or after this long.
    AwaitDump(Duration),
    /// The primary is busy: ask again after this long.
    BackOff(Duration),
    /// The primary refuses, for this reason.
    Fail(&'static str),
}

/// The state of the conversation with a stock primary.
#[derive(Debug)]
pub struct Poller {
    interval: Duration,
    resync_timeout: Duration,
    backoff: Backoff,
    /// Each request for a resync costs the primary a whole dump, so the wait grows while the
    /// requests do not help.
    resync_backoff: Backoff,
    /// No resync is asked for before this.
    next_resync: Option<Instant>,
    /// How many dumps have been loaded since the primary last knew this replica's position.
    fruitless_loads: u32,
}

impl Poller {
    /// The arguments are `iprop_replica_poll` and `iprop_resync_timeout`.
    pub fn new(interval: Duration, resync_timeout: Duration) -> Self {
        let backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(30));
        let resync_backoff = Backoff::new(Duration::from_secs(1), resync_timeout);
        Self {
            interval,
            resync_timeout,
            backoff,
            resync_backoff,
            next_resync: None,
            fruitless_loads: 0,
        }
    }

    /// The primary answered `GET_UPDATES`.
    pub fn updates_answered(&mut self, status: Status, now: Instant) -> Step {
        let is_promised = self.next_resync.is_some_and(|time| now < time);
        match status {
            Status::Ok => {
                self.fruitless_loads = 0;
                Step::Continue
            }
            Status::Nil => {
                self.backoff.succeeded();
                self.resync_backoff.succeeded();
                self.next_resync = None;
                self.fruitless_loads = 0;
                Step::Rest(self.interval)
            }
            Status::FullResyncNeeded if is_promised => {
                Step::AwaitDump(self.interval.min(self.resync_timeout))
            }
            // A change of policy can outdate one dump as soon as it is made. If several in a row
            // are outdated, the resyncs are going round in a loop.
            Status::FullResyncNeeded if self.fruitless_loads > 1 && self.next_resync.is_none() => {
                let wait = self.resync_backoff.failed();
                self.next_resync = Some(now + wait);
                Step::AwaitDump(self.interval.min(wait))
            }
            Status::FullResyncNeeded => Step::RequestResync,
            other => self.refused(other),
        }
    }

    /// The primary answered a request for a full resync.
    pub fn resync_answered(&mut self, status: Status, now: Instant) -> Step {
        if status != Status::Ok {
            return self.refused(status);
        }
        self.next_resync = Some(now + self.resync_timeout);
        Step::AwaitDump(self.interval.min(self.resync_timeout))
    }

    /// A dump has been loaded, so no other is on its way.
    pub fn transfer_loaded(&mut self) {
        if self.fruitless_loads == 0 {
            self.resync_backoff.succeeded();
        }
        self.fruitless_loads = self.fruitless_loads.saturating_add(1);
        self.next_resync = None;
    }

    /// A dump came, and was of no use.
    pub fn transfer_failed(&mut self, now: Instant) {
        self.next_resync = Some(now + self.resync_backoff.failed());
    }

    /// How long to wait after a failure.
    pub fn failed(&mut self) -> Duration {
        self.backoff.failed()
    }

    fn refused(&mut self, status: Status) -> Step {
        match status {
            Status::Busy => Step::BackOff(self.backoff.failed()),
            Status::PermissionDenied => Step::Fail(
                "permission denied; give this host's kiprop principal `p` in the primary's kadm5.acl",
            ),
            Status::Error => Step::Fail("the primary reports an error; see its kadmind log"),
            Status::Ok | Status::Nil | Status::FullResyncNeeded => {
                Step::Fail("the primary's answer makes no sense")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_resync_is_asked_for_again_only_after_its_timeout_or_a_transfer() {
        let mut poller = Poller::new(2 * SECOND, 300 * SECOND);
        let start = Instant::now();
        let needed = |poller: &mut Poller, seconds| {
            poller.updates_answered(Status::FullResyncNeeded, start + seconds * SECOND)
        };
        assert_eq!(needed(&mut poller, 0), Step::RequestResync);
        assert_eq!(poller.resync_answered(Status::Ok, start), Step::AwaitDump(2 * SECOND));
        assert_eq!(needed(&mut poller, 299), Step::AwaitDump(2 * SECOND));
        assert_eq!(needed(&mut poller, 300), Step::RequestResync);
        (0..3).for_each(|_| poller.transfer_failed(start));
        assert_eq!(needed(&mut poller, 3), Step::AwaitDump(2 * SECOND));
        assert_eq!(needed(&mut poller, 4), Step::RequestResync);
        poller.transfer_loaded();
        assert_eq!(needed(&mut poller, 1), Step::RequestResync);
    }

    #[test]
    fn dumps_that_load_and_do_not_help_are_asked_for_ever_more_seldom() {
        let mut poller = Poller::new(120 * SECOND, 300 * SECOND);
        let mut now = Instant::now();
        poller.transfer_loaded();
        assert_eq!(poller.updates_answered(Status::FullResyncNeeded, now), Step::RequestResync);
        for wait in [SECOND, 2 * SECOND, 4 * SECOND] {
            poller.transfer_loaded();
            assert_eq!(
                poller.updates_answered(Status::FullResyncNeeded, now),
                Step::AwaitDump(wait)
            );
            now += wait;
            assert_eq!(poller.updates_answered(Status::FullResyncNeeded, now), Step::RequestResync);
        }
        poller.updates_answered(Status::Nil, now);
        poller.transfer_loaded();
        assert_eq!(poller.updates_answered(Status::FullResyncNeeded, now), Step::RequestResync);
    }

    #[test]
    fn a_busy_primary_is_left_alone_for_longer_each_time() {
        let mut poller = Poller::new(SECOND, SECOND);
        let now = Instant::now();
        assert_eq!(poller.updates_answered(Status::Busy, now), Step::BackOff(SECOND / 4));
        assert_eq!(poller.resync_answered(Status::Busy, now), Step::BackOff(SECOND / 2));
        assert_eq!(poller.updates_answered(Status::Ok, now), Step::Continue);
        assert_eq!(poller.updates_answered(Status::Nil, now), Step::Rest(SECOND));
        assert_eq!(poller.updates_answered(Status::Busy, now), Step::BackOff(SECOND / 4));
        for status in [Status::Error, Status::PermissionDenied] {
            assert!(matches!(poller.updates_answered(status, now), Step::Fail(_)));
            assert!(matches!(poller.resync_answered(status, now), Step::Fail(_)));
        }
    }
}
