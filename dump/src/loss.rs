use std::collections::BTreeMap;
use std::fmt;

use crate::format::PolicyFields;
use crate::{Attributes, Counters, Format, Policy, Principal, Record, TlData};

/// What a format had no room for, summed over the records written.
///
/// Shown as one line for each kind of loss, with a count and an example.
#[derive(Clone, Debug, Default)]
pub struct Losses(BTreeMap<&'static str, (u64, String)>);

impl Losses {
    /// Whether everything fitted.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Counts what `format` would leave out of `record`, without writing it.
    pub fn note(&mut self, record: &Record, format: Format) {
        match record {
            Record::Principal(principal) => self.note_principal(principal, format),
            Record::Policy(policy) => self.note_policy(policy, format),
        }
    }

    pub(crate) fn note_principal(&mut self, principal: &Principal, format: Format) {
        if format == Format::B7 && principal.tl(TlData::KADMIN_DATA).is_some() {
            self.count("kadmin data (policy link and password history)", &principal.name);
        }
        if format.is_iprop() && principal.counters != Counters::default() {
            self.count(
                "login counters (last success, last failure, failure count)",
                &principal.name,
            );
        }
    }

    pub(crate) fn note_policy(&mut self, policy: &Policy, format: Format) {
        let lockout = [policy.max_failures, policy.failure_interval, policy.lockout_duration];
        if format.policy_fields() < PolicyFields::Lockout && lockout != [0; 3] {
            self.count("lockout policy fields (max failures, interval, duration)", &policy.name);
        }
        if format.policy_fields() < PolicyFields::Ticket {
            let lives = [policy.max_life, policy.max_renewable_life];
            if policy.attributes != Attributes::default() || lives != [0; 2] {
                self.count(
                    "ticket policy fields (attributes, max life, renewable life)",
                    &policy.name,
                );
            }
            if policy.allowed_keysalts.is_some() {
                self.count("allowed key/salt types", &policy.name);
            }
            if !policy.tl_data.is_empty() {
                self.count("policy TL values", &policy.name);
            }
        }
    }

    /// Counts a loss of the caller's own, for a format that this crate does not write.
    pub fn add(&mut self, what: &'static str, record: &Record) {
        match record {
            Record::Principal(principal) => self.count(what, &principal.name),
            Record::Policy(policy) => self.count(what, &policy.name),
        }
    }

    fn count(&mut self, what: &'static str, example: &dyn fmt::Display) {
        self.0.entry(what).or_insert_with(|| (0, example.to_string())).0 += 1;
    }
}

impl fmt::Display for Losses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, (what, (count, example))) in self.0.iter().enumerate() {
            write!(f, "{}  {what} of {example}", if index > 0 { "\n" } else { "" })?;
            if *count > 1 {
                write!(f, " and {} more", count - 1)?;
            }
        }
        Ok(())
    }
}
