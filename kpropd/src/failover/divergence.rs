//! Where two hosts' histories part, and what a replica must save before a resync undoes it.
//!
//! These are decisions only. The caller asks the other host, and brings back each answer.

use kreplica_dump::Serial;
use kreplica_iprop::{History, ResyncReason};

/// How a position of ours stands to another host's log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Relation {
    /// Its log holds the position.
    Shared,
    /// The position is older than its log.
    Forgotten,
    /// The position is of a change that it never had.
    Apart,
}

impl Relation {
    /// The other host's answer. `obstacle` is why its log, which ends at `head`, cannot go on from
    /// the position with the serial `asked`.
    pub fn of(asked: Serial, head: Serial, obstacle: Option<ResyncReason>) -> Self {
        match obstacle {
            None => Self::Shared,
            // Serial 0 is that of a replica that was told to forget its position.
            Some(_) if asked.0 == 0 || head.0 == 0 => Self::Forgotten,
            Some(ResyncReason::Empty | ResyncReason::TooOld) => Self::Forgotten,
            Some(ResyncReason::TooNew | ResyncReason::OtherHistory) => Self::Apart,
        }
    }
}

/// Finds the newest serial that both logs hold, by bisection.
#[derive(Debug)]
pub(crate) struct Search {
    /// The serials that are still in question.
    open: std::ops::Range<u64>,
    last_shared: Option<Serial>,
}

impl Search {
    pub fn new(own: History) -> Self {
        let open = own.floor.serial.0.into()..u64::from(own.head.serial.0) + 1;
        Self { open, last_shared: None }
    }

    /// The serial to ask about next. `None` when the search is over.
    pub fn question(&self) -> Option<Serial> {
        (!self.open.is_empty()).then(|| Serial(self.open.start.midpoint(self.open.end) as u32))
    }

    pub fn answered(&mut self, relation: Relation) {
        let Some(asked) = self.question() else { return };
        match relation {
            Relation::Apart => self.open.end = asked.0.into(),
            Relation::Shared | Relation::Forgotten => self.open.start = u64::from(asked.0) + 1,
        }
        if relation == Relation::Shared {
            self.last_shared = Some(asked);
        }
    }

    pub fn last_shared(&self) -> Option<Serial> {
        self.last_shared
    }
}

/// Whom a replica followed before the upstream that it is about to resync from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Past {
    /// Nobody. Its data was only a seed, or `demote` knew which changes were its own.
    NeverFollowed,
    /// It was a primary, and was demoted without knowing which changes were its own.
    DemotedWithoutFork,
    SameUpstream,
    OtherUpstream,
}

/// What to do next about a coming resync.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// Ask the upstream about our position with this serial.
    Ask(Serial),
    SaveNothing,
    SaveChangesAfter(Serial),
    SaveEverything,
}

/// Decides what a replica saves before a full resync.
#[derive(Debug)]
pub(crate) struct Divergence {
    own: History,
    past: Past,
    /// Whether the log was begun by a replica of a stock primary.
    has_stock_history: bool,
    /// Present once the upstream has said that it never had our newest change.
    search: Option<Search>,
}

impl Divergence {
    pub fn begin(own: History, past: Past, has_stock_history: bool) -> (Self, Step) {
        (Self { own, past, has_stock_history, search: None }, Step::Ask(own.head.serial))
    }

    pub fn answered(&mut self, relation: Relation) -> Step {
        let search = match (&mut self.search, relation) {
            (Some(search), _) => {
                search.answered(relation);
                search
            }
            (unstarted, Relation::Apart) => unstarted.insert(Search::new(self.own)),
            (None, Relation::Forgotten) if self.past == Past::DemotedWithoutFork => {
                return Step::SaveEverything;
            }
            // A new upstream whose log does not reach back may or may not have had our changes.
            (None, Relation::Forgotten)
                if self.past == Past::OtherUpstream && self.own.head.serial.0 != 0 =>
            {
                return Step::SaveEverything;
            }
            (None, Relation::Shared | Relation::Forgotten) => return Step::SaveNothing,
        };
        match (search.question(), search.last_shared()) {
            (Some(serial), _) => Step::Ask(serial),
            (None, Some(fork)) => Step::SaveChangesAfter(fork),
            (None, None) if self.past == Past::DemotedWithoutFork => Step::SaveEverything,
            // The primary has moved to kreplica and begun a log of its own, which undoes nothing.
            (None, None) if self.has_stock_history => Step::SaveNothing,
            (None, None) if self.past == Past::NeverFollowed => Step::SaveNothing,
            (None, None) => Step::SaveEverything,
        }
    }
}

#[cfg(test)]
mod tests {
    use kreplica_dump::Position;

    use super::*;

    /// Plays a replica with the log `own` against an upstream whose log starts at `floor`, and that
    /// had the replica's changes up to `fork`. It gives the outcome and the number of questions.
    fn decide(own: (u32, u32), floor: u32, fork: u32, past: Past, is_stock: bool) -> (Step, u32) {
        let at = |serial| Position { serial: Serial(serial), ..Position::default() };
        let own = History { floor: at(own.0), head: at(own.1) };
        let (mut divergence, mut step) = Divergence::begin(own, past, is_stock);
        let mut questions = 0;
        while let Step::Ask(Serial(serial)) = step {
            questions += 1;
            step = divergence.answered(match serial {
                _ if serial < floor => Relation::Forgotten,
                _ if serial <= fork => Relation::Shared,
                _ => Relation::Apart,
            });
        }
        (step, questions)
    }

    #[test]
    fn the_fork_is_found_wherever_both_logs_reach_it() {
        for fork in 10..40 {
            for floor in 0..=fork {
                let (step, _) = decide((10, 40), floor, fork, Past::SameUpstream, false);
                assert_eq!(step, Step::SaveChangesAfter(Serial(fork)));
            }
        }
        let (step, questions) = decide((1, u32::MAX), 1, 12345, Past::NeverFollowed, false);
        assert_eq!(step, Step::SaveChangesAfter(Serial(12345)));
        assert!(questions <= 34);
    }

    #[test]
    fn a_replica_that_is_only_behind_saves_nothing() {
        assert_eq!(decide((10, 40), 1, 50, Past::OtherUpstream, false), (Step::SaveNothing, 1));
        assert_eq!(decide((10, 40), 45, 50, Past::SameUpstream, false), (Step::SaveNothing, 1));
    }

    #[test]
    fn everything_is_saved_when_nobody_can_tell_what_would_be_lost() {
        assert_eq!(decide((10, 40), 45, 50, Past::OtherUpstream, false).0, Step::SaveEverything);
        assert_eq!(decide((10, 40), 1, 5, Past::SameUpstream, false).0, Step::SaveEverything);
        assert_eq!(
            decide((10, 40), 45, 50, Past::DemotedWithoutFork, false).0,
            Step::SaveEverything
        );
        assert_eq!(decide((10, 40), 1, 5, Past::DemotedWithoutFork, true).0, Step::SaveEverything);
    }

    #[test]
    fn a_seed_a_reset_log_and_a_stock_history_hold_nothing_to_save() {
        assert_eq!(decide((10, 40), 1, 5, Past::NeverFollowed, false).0, Step::SaveNothing);
        assert_eq!(decide((0, 0), 1, 5, Past::OtherUpstream, false).0, Step::SaveNothing);
        assert_eq!(decide((10, 40), 1, 5, Past::SameUpstream, true).0, Step::SaveNothing);
    }

    #[test]
    fn a_forgotten_position_is_not_taken_for_another_history() {
        let too_new = Some(ResyncReason::TooNew);
        assert_eq!(Relation::of(Serial(9), Serial(5), too_new), Relation::Apart);
        assert_eq!(Relation::of(Serial(9), Serial(0), too_new), Relation::Forgotten);
        assert_eq!(Relation::of(Serial(3), Serial(5), None), Relation::Shared);
    }
}
