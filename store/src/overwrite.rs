//! Which local state a put replaces.

use kreplica_dump::Counters;

/// Which local state a put takes from the record it is given. The rest stays as stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the fields are those of the local state")]
pub struct Overwrite {
    pub tagged: bool,
    pub last_success: bool,
    pub last_failed: bool,
    pub fail_auth_count: bool,
}

impl Overwrite {
    /// Keep the store's own.
    pub const NOTHING: Self =
        Self { tagged: false, last_success: false, last_failed: false, fail_auth_count: false };
    /// Take the record's.
    pub const ALL: Self =
        Self { tagged: true, last_success: true, last_failed: true, fail_auth_count: true };

    pub(crate) fn touches_counters(self) -> bool {
        self.last_success || self.last_failed || self.fail_auth_count
    }

    pub(crate) fn counters(self, old: Counters, new: Counters) -> Counters {
        let pick = |is_taken| if is_taken { new } else { old };
        Counters {
            last_success: pick(self.last_success).last_success,
            last_failed: pick(self.last_failed).last_failed,
            fail_auth_count: pick(self.fail_auth_count).fail_auth_count,
        }
    }
}
