use kreplica_dump::Position;

/// The stretch of history that a log covers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct History {
    /// The position just before the oldest entry: the oldest that a replica can go on from.
    pub floor: Position,
    /// The position of the newest entry. It equals `floor` when there are none.
    pub head: Position,
}

/// Why updates cannot bring a replica up to date.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ResyncReason {
    /// It has never held data.
    #[error("the replica is new")]
    Empty,
    /// The entries it needs are gone.
    #[error("the replica's position is too old for the upstream's log")]
    TooOld,
    /// It has updates that the upstream lacks.
    #[error("the replica's position is too new; was the upstream restored from a backup?")]
    TooNew,
    /// The serial is in the log, with another time.
    #[error("the replica's position is from another history")]
    OtherHistory,
}

impl History {
    /// Whether a replica can go on from `position`. `logged` is the position of the entry with
    /// the same serial, if the log has one.
    pub fn check(&self, position: Position, logged: Option<Position>) -> Result<(), ResyncReason> {
        if position == Position::default() {
            Err(ResyncReason::Empty)
        } else if position == self.floor || Some(position) == logged {
            Ok(())
        } else if position.serial < self.floor.serial {
            Err(ResyncReason::TooOld)
        } else if position.serial > self.head.serial {
            Err(ResyncReason::TooNew)
        } else {
            Err(ResyncReason::OtherHistory)
        }
    }
}

#[cfg(test)]
mod tests {
    use kreplica_dump::{Serial, Timestamp};

    use super::*;

    #[test]
    fn both_serial_and_time_must_match() {
        let at = |serial, microseconds| Position {
            serial: Serial(serial),
            seconds: Timestamp(100),
            microseconds,
        };
        let history = History { floor: at(5, 0), head: at(9, 0) };
        assert_eq!(history.check(at(5, 0), None), Ok(()));
        assert_eq!(history.check(at(7, 0), Some(at(7, 0))), Ok(()));
        assert_eq!(history.check(at(7, 1), Some(at(7, 0))), Err(ResyncReason::OtherHistory));
        assert_eq!(history.check(at(5, 1), None), Err(ResyncReason::OtherHistory));
        assert_eq!(history.check(at(4, 0), None), Err(ResyncReason::TooOld));
        assert_eq!(history.check(at(10, 0), None), Err(ResyncReason::TooNew));
        assert_eq!(history.check(Position::default(), None), Err(ResyncReason::Empty));
    }
}
