//! Sums a realm up from its records.

use std::collections::BTreeMap;
use std::io::{self, Seek};

use kreplica_dump::{
    Attributes, Enctype, Format, Policy, PolicyName, Principal, Reader, Record, Timestamp, Writer,
};
use kreplica_lockout::{Account, Switches};
use serde::Serialize;
use tempfile::SpooledTempFile;

const NAMES_KEPT: usize = 20;

/// Some principals: how many, and the first of them.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Group {
    /// How many there are.
    pub count: u64,
    /// The first twenty.
    pub names: Vec<String>,
}

/// What a realm holds, and what in it may need attention.
#[derive(Debug, Default, Serialize)]
pub struct Summary {
    /// How many principals there are.
    pub principals: u64,
    /// How many policies there are.
    pub policies: u64,
    /// For each enctype, how many principals have a key of it.
    pub enctypes: BTreeMap<String, u64>,
    /// Principals whose newest keys are all DES, triple DES or RC4.
    pub only_weak_keys: Group,
    /// Principals past their expiry.
    pub expired: Group,
    /// Principals whose password is past its expiry.
    pub expired_passwords: Group,
    /// Principals that the dump's counters lock out.
    pub locked: Group,
    /// For each policy that is named and absent, who names it.
    pub missing_policies: BTreeMap<String, Group>,
    /// For each lockout policy, its principals that lack `requires_preauth` and so are never locked.
    pub lockout_without_preauth: BTreeMap<String, Group>,
}

/// Builds a [`Summary`] from one record at a time.
pub struct Census {
    now: Timestamp,
    summary: Summary,
    enctypes: BTreeMap<Enctype, u64>,
    policies: BTreeMap<PolicyName, Policy>,
    /// For each policy name: all who have it, and those of them without preauthentication.
    members: BTreeMap<PolicyName, (Group, Group)>,
    /// Policies come last, so principals with failures wait here, without their keys.
    suspects: Writer<SpooledTempFile>,
}

impl Group {
    fn add(&mut self, principal: &Principal) {
        self.count += 1;
        self.names.extend((self.names.len() < NAMES_KEPT).then(|| principal.name.to_string()));
    }
}

impl Census {
    /// Expiry and locks are judged as at `now`.
    pub fn new(now: Timestamp) -> Self {
        let suspects = Writer::new(SpooledTempFile::new(4 << 20), Format::V7);
        Self {
            now,
            summary: Summary::default(),
            enctypes: BTreeMap::new(),
            policies: BTreeMap::new(),
            members: BTreeMap::new(),
            suspects,
        }
    }

    /// Counts a record.
    pub fn add(&mut self, record: &Record) -> io::Result<()> {
        match record {
            Record::Principal(principal) => return self.add_principal(principal),
            Record::Policy(policy) => self.policies.insert(policy.name.clone(), policy.clone()),
        };
        Ok(())
    }

    /// Checks the principals against their policies, and gives the summary.
    pub fn finish(self) -> io::Result<Summary> {
        let mut summary = self.summary;
        let mut suspects = self.suspects.finish()?;
        summary.policies = self.policies.len() as u64;
        summary.enctypes = self
            .enctypes
            .into_iter()
            .map(|(enctype, count)| (enctype.to_string(), count))
            .collect();
        for (name, (all, without_preauth)) in self.members {
            match self.policies.get(&name) {
                None => summary.missing_policies.insert(name.to_string(), all),
                Some(policy) if policy.max_failures == 0 || without_preauth.count == 0 => None,
                Some(_) => {
                    summary.lockout_without_preauth.insert(name.to_string(), without_preauth)
                }
            };
        }
        suspects.rewind()?;
        let mut reader = Reader::new(suspects, "a temporary file").map_err(io::Error::other)?;
        while let Some(Record::Principal(principal)) =
            reader.next_record().map_err(io::Error::other)?
        {
            let policy = principal.policy().and_then(|name| self.policies.get(&name));
            if Account::new(principal, policy).check(Switches::default(), self.now).is_some() {
                summary.locked.add(principal);
            }
        }
        Ok(summary)
    }

    fn add_principal(&mut self, principal: &Principal) -> io::Result<()> {
        let summary = &mut self.summary;
        let keys = &principal.keys;
        summary.principals += 1;
        let mut enctypes: Vec<_> = keys.iter().map(|key| Enctype(key.enctype)).collect();
        enctypes.sort_unstable();
        enctypes.dedup();
        for enctype in enctypes {
            *self.enctypes.entry(enctype).or_default() += 1;
        }
        if let Some(newest) = keys.iter().map(|key| key.kvno).max()
            && keys.iter().all(|key| key.kvno != newest || Enctype(key.enctype).is_weak())
        {
            summary.only_weak_keys.add(principal);
        }
        for (time, group) in [
            (principal.expiration, &mut summary.expired),
            (principal.password_expiration, &mut summary.expired_passwords),
        ] {
            if time != Timestamp::NEVER && time < self.now {
                group.add(principal);
            }
        }
        let Some(policy) = principal.policy() else { return Ok(()) };
        if principal.counters.fail_auth_count > 0 {
            let mut suspect = Principal::default();
            suspect.name = principal.name.clone();
            suspect.counters = principal.counters;
            suspect.set_last_admin_unlock(principal.last_admin_unlock());
            suspect.set_policy(Some(&policy));
            self.suspects.write_principal(&suspect)?;
        }
        let (all, without_preauth) = self.members.entry(policy).or_default();
        all.add(principal);
        if !principal.attributes.contains(Attributes::REQUIRES_PREAUTH) {
            without_preauth.add(principal);
        }
        Ok(())
    }
}
