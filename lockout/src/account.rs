use kreplica_dump::{Attributes, Counters, Policy, Principal, Timestamp};

/// The lockout fields of a policy. The default locks nobody.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rules {
    /// The failures that lock an account. Zero means that none do.
    pub max_failures: u32,
    /// The quiet seconds after which the count starts again. Zero means never.
    pub failure_interval: u32,
    /// The seconds that a lock lasts. Zero means until an administrator unlocks.
    pub lockout_duration: u32,
}

/// A KDC's `[dbmodules]` settings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Switches {
    /// Failures are neither counted nor held against anyone.
    pub disable_lockout: bool,
    /// The time of a success is not recorded.
    pub disable_last_success: bool,
}

/// All that lockout needs to know about a principal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Account {
    /// This KDC's counters.
    pub counters: Counters,
    /// When an administrator last unlocked it.
    pub last_admin_unlock: Timestamp,
    /// Without preauthentication, a ticket proves nothing about the password.
    pub requires_preauth: bool,
    /// Its policy's rules.
    pub rules: Rules,
}

/// What the KDC made of a password.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attempt {
    /// It issued a ticket.
    Success,
    /// It answered `PREAUTH_FAILED` or `BAD_INTEGRITY`.
    Failure,
}

/// A lock that is in force.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lock {
    /// The time of the failure that caused it.
    pub since: Timestamp,
    /// The first second at which it no longer holds. `None` means until unlocked.
    pub until: Option<Timestamp>,
}

impl From<&Policy> for Rules {
    fn from(policy: &Policy) -> Self {
        Self {
            max_failures: policy.max_failures,
            failure_interval: policy.failure_interval,
            lockout_duration: policy.lockout_duration,
        }
    }
}

impl Rules {
    /// The lock that is in force at `now`, if any, after `failures` failures of which the last was
    /// at `since`.
    pub fn lock(&self, failures: u32, since: Timestamp, now: Timestamp) -> Option<Lock> {
        let until =
            (self.lockout_duration != 0).then(|| Timestamp(after(since, self.lockout_duration)));
        let holds = self.max_failures != 0
            && failures >= self.max_failures
            && until.is_none_or(|until| now < until);
        holds.then_some(Lock { since, until })
    }

    /// Whether a failure at `now` starts a new count because the one before is too long ago.
    pub fn has_interval_passed(&self, last_failed: Timestamp, now: Timestamp) -> bool {
        self.failure_interval != 0 && now.0 > after(last_failed, self.failure_interval)
    }
}

impl Account {
    /// Combines a principal with its policy. As with MIT, a policy that is named but does not exist
    /// locks nobody.
    pub fn new(principal: &Principal, policy: Option<&Policy>) -> Self {
        Self {
            counters: principal.counters,
            last_admin_unlock: principal.last_admin_unlock(),
            requires_preauth: principal.attributes.contains(Attributes::REQUIRES_PREAUTH),
            rules: policy.map(Rules::from).unwrap_or_default(),
        }
    }

    /// The check before authentication.
    pub fn check(&self, switches: Switches, now: Timestamp) -> Option<Lock> {
        let lock = self.rules.lock(self.standing_failures(), self.counters.last_failed, now);
        lock.filter(|_| !switches.disable_lockout)
    }

    /// The audit after authentication: the counters once `attempt` is recorded.
    pub fn audit(&self, attempt: Attempt, switches: Switches, now: Timestamp) -> Counters {
        let mut counters = self.counters;
        if self.check(switches, now).is_some() {
            return counters;
        }
        match attempt {
            Attempt::Success if self.requires_preauth => {
                if !switches.disable_lockout {
                    counters.fail_auth_count = 0;
                }
                if !switches.disable_last_success {
                    counters.last_success = now;
                }
            }
            Attempt::Failure if !switches.disable_lockout => {
                let is_stale = self.rules.has_interval_passed(counters.last_failed, now);
                let earlier = if is_stale { 0 } else { self.standing_failures() };
                counters.fail_auth_count = earlier.saturating_add(1);
                counters.last_failed = now;
            }
            Attempt::Success | Attempt::Failure => {}
        }
        counters
    }

    /// The failure count, or zero if an administrator unlocked the account in the second of the
    /// last failure or later.
    pub fn standing_failures(&self) -> u32 {
        if self.counters.last_failed > self.last_admin_unlock {
            self.counters.fail_auth_count
        } else {
            0
        }
    }
}

/// kadmin accepts a negative time, and MIT adds it with its sign.
fn after(time: Timestamp, seconds: u32) -> u32 {
    time.0.saturating_add_signed(seconds.cast_signed())
}

#[cfg(test)]
mod tests {
    use super::Attempt::*;
    use super::*;

    const ON: Switches = Switches { disable_lockout: false, disable_last_success: false };

    fn account(max_failures: u32, failure_interval: u32, lockout_duration: u32) -> Account {
        let rules = Rules { max_failures, failure_interval, lockout_duration };
        Account { rules, requires_preauth: true, ..Account::default() }
    }

    fn after(mut account: Account, switches: Switches, attempts: &[(Attempt, u32)]) -> Account {
        for &(attempt, time) in attempts {
            account.counters = account.audit(attempt, switches, Timestamp(time));
        }
        account
    }

    fn is_locked(account: Account, time: u32) -> bool {
        account.check(ON, Timestamp(time)).is_some()
    }

    #[test]
    fn a_lock_lasts_exactly_its_duration_across_2038() {
        let start = i32::MAX.cast_unsigned() - 5;
        let locked = after(account(2, 0, 60), ON, &[(Failure, start - 1), (Failure, start)]);
        assert!(is_locked(locked, start + 59) && !is_locked(locked, start + 60));
        let again = after(locked, ON, &[(Failure, start + 60)]);
        assert!(is_locked(again, start + 61), "the count outlives the lock");
    }

    #[test]
    fn a_duration_of_zero_or_past_2106_does_not_run_out() {
        for duration in [0, i32::MAX.cast_unsigned()] {
            assert!(is_locked(
                after(account(1, 0, duration), ON, &[(Failure, 3 << 30)]),
                u32::MAX - 1
            ));
        }
    }

    #[test]
    fn attempts_on_a_locked_account_change_nothing() {
        let locked = after(account(1, 5, 0), ON, &[(Failure, 100)]);
        assert_eq!(after(locked, ON, &[(Success, 101), (Failure, 200)]), locked);
    }

    #[test]
    fn the_count_starts_again_only_once_the_interval_has_passed() {
        let count = |second| {
            after(account(9, 10, 0), ON, &[(Failure, 100), (Failure, second)])
                .counters
                .fail_auth_count
        };
        assert_eq!((count(110), count(111)), (2, 1));
    }

    #[test]
    fn an_unlock_at_or_after_the_last_failure_releases_and_the_next_failure_counts_as_one() {
        let mut locked = after(account(2, 0, 0), ON, &[(Failure, 99), (Failure, 100)]);
        locked.last_admin_unlock = Timestamp(99);
        assert!(is_locked(locked, 101));
        locked.last_admin_unlock = Timestamp(100);
        assert!(!is_locked(locked, 101));
        assert_eq!(after(locked, ON, &[(Failure, 101)]).counters.fail_auth_count, 1);
    }

    #[test]
    fn a_success_counts_only_with_preauthentication() {
        let failed = after(account(9, 0, 0), ON, &[(Failure, 100)]);
        let expected = Counters {
            last_success: Timestamp(101),
            last_failed: Timestamp(100),
            fail_auth_count: 0,
        };
        assert_eq!(after(failed, ON, &[(Success, 101)]).counters, expected);
        let without = Account { requires_preauth: false, ..failed };
        assert_eq!(after(without, ON, &[(Success, 101)]), without);
    }

    #[test]
    fn each_switch_turns_off_its_own_part() {
        let locked = after(account(1, 0, 0), ON, &[(Failure, 100)]);
        let no_lockout = Switches { disable_lockout: true, ..ON };
        assert_eq!(locked.check(no_lockout, Timestamp(101)), None);
        let expected = Counters { last_success: Timestamp(102), ..locked.counters };
        assert_eq!(after(locked, no_lockout, &[(Failure, 101), (Success, 102)]).counters, expected);

        let no_success = Switches { disable_last_success: true, ..ON };
        let counters =
            after(account(9, 0, 0), no_success, &[(Failure, 100), (Success, 101)]).counters;
        assert_eq!(counters, Counters { last_failed: Timestamp(100), ..Counters::default() });
    }
}
