//! Trouble that waits for an operator. A replica reports it upstream too, so that the primary's
//! status shows it.

use std::path::Path;

use kreplica_dump::Timestamp;

use crate::failover;
use crate::ledger::Own;

const DAY: u32 = 86400;
/// So long before a certificate expires, status warns.
const WARN_BEFORE: u32 = 30 * DAY;
/// So long before, the host is unhealthy.
const ALERT_BEFORE: u32 = 7 * DAY;

/// What a host sends upstream at most, and what the upstream keeps of it.
pub(crate) const MAX_REPORTED: usize = 8;

pub(crate) fn of(
    database_name: &Path,
    own: &Own,
    certificate_expires: Option<Timestamp>,
) -> Vec<String> {
    let drift = own.verification.filter(|last| last.differing > 0).map(|last| {
        format!(
            "{} records differed from the upstream's at serial {}; run `kreplica verify --repair`",
            last.differing, last.serial
        )
    });
    let undone = failover::diverged_dumps(database_name).into_iter().map(|path| {
        let (what, remedy) = match path.extension().is_some_and(|ending| ending == "dump") {
true => ("changes", "apply those that are wanted on the primary with `kreplica load --update`"),
false => ("deletions", "repeat them on the primary"),
};
format!("{what} that the upstream lacked, after a failover or its restore from a backup, are saved in {}; {remedy}, then remove the file", path.display())
    });
    drift.into_iter().chain(expiry(certificate_expires, ALERT_BEFORE)).chain(undone).collect()
}

pub(crate) fn certificate_warning(expires: Option<Timestamp>) -> Option<String> {
    expiry(expires, WARN_BEFORE)
}

fn expiry(expires: Option<Timestamp>, within: u32) -> Option<String> {
    let expires =
        expires.filter(|expires| expires.0.saturating_sub(within) < Timestamp::now().0)?;
    Some(format!(
        "the TLS certificate is valid only until {expires}; run `kreplica certs --renew` and send the daemon SIGHUP"
    ))
}
