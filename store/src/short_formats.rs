//! The older dump formats have no room for lockout rules. A resync in one of them must not unlock
//! accounts by that, so the replica keeps the rules that it has.

use kreplica_dump::{Format, Record, TlData};

/// Whether the policies of a format lack their lockout fields.
pub fn is_short(format: Format) -> bool {
    matches!(format, Format::B7 | Format::R13 | Format::Iprop)
}

/// Gives `arriving` what a short `format` has left out of it, and lockout needs.
pub(crate) fn complete(arriving: &mut Record, stored: &Record, format: Format) {
    match (arriving, stored) {
        (Record::Policy(arriving), Record::Policy(stored)) => {
            arriving.max_failures = stored.max_failures;
            arriving.failure_interval = stored.failure_interval;
            arriving.lockout_duration = stored.lockout_duration;
        }
        // This value names the principal's policy.
        (Record::Principal(arriving), Record::Principal(stored)) if format == Format::B7 => {
            if let (None, Some(value)) =
                (arriving.tl(TlData::KADMIN_DATA), stored.tl(TlData::KADMIN_DATA))
            {
                arriving.set_tl(TlData::KADMIN_DATA, value);
            }
        }
        _ => {}
    }
}
