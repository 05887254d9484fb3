//! Finds the records that a dump can hold but that MIT's KDC or kadmin cannot use.
//!
//! Without the master key, a key can be judged only by its shape.

mod keys;
mod master;
mod tagged;

use std::fmt;

use kreplica_dump::{Policy, Principal, PrincipalName, Record, Timestamp};

use self::master::MasterKeys;

const BASE_LENGTH: u16 = 38;
const CHARACTER_CLASSES: u32 = 5;

/// One thing that is wrong with a record.
pub struct Flaw {
    /// The part of the record.
    pub field: String,
    /// What is wrong with it, and what MIT does then.
    pub cause: String,
    /// How to mend it.
    pub remedy: Remedy,
}

/// How to mend a flaw. The edits are of the dump's jsonl form.
#[derive(Clone, Copy)]
pub enum Remedy {
    /// Replace the principal's keys.
    NewKeys,
    /// Convert Heimdal's export, which keeps every password.
    Import,
    /// Keep the salt that the key was made with.
    SpecialSalt,
    /// Take a tagged value out.
    RemoveValue,
    /// Give a field a value.
    Set(&'static str),
    /// Take a field out.
    Remove(&'static str),
    /// Take `K/M` from elsewhere, because new keys for it would lock the realm out.
    RestoreMasterKey,
    /// Bring the master key that the keys are under, which keeps every password.
    MatchingMasterKey,
}

impl fmt::Display for Remedy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NewKeys => {
                f.write_str("give it new keys with kadmin's `purgekeys -all` and then `cpw`")
            }
            Self::Import => f.write_str("convert the dump with `kreplica import-heimdal`"),
            Self::SpecialSalt => f.write_str("in jsonl, set the key's `salt_type` to 4"),
            Self::RemoveValue => f.write_str("in jsonl, remove it from `tl`"),
            Self::Set(field) => write!(f, "in jsonl, set `{field}`"),
            Self::Remove(field) => write!(f, "in jsonl, remove `{field}`"),
            Self::MatchingMasterKey => f.write_str("take K/M from the dump that it came from"),
            Self::RestoreMasterKey => f.write_str("take this record from a sound dump"),
        }
    }
}

impl Flaw {
    #[cold]
    fn new(field: impl fmt::Display, cause: impl Into<String>, remedy: Remedy) -> Self {
        Self { field: field.to_string(), cause: cause.into(), remedy }
    }
}

/// Judges the records of one dump.
pub struct Inspector {
    now: Timestamp,
    master_keys: Option<MasterKeys>,
    has_seen_krbtgt: bool,
    /// Spares an allocation for each name that is parsed.
    scratch: PrincipalName,
}

impl Inspector {
    /// `now` decides which master key is active.
    pub fn new(now: Timestamp) -> Self {
        Self { now, master_keys: None, has_seen_krbtgt: false, scratch: PrincipalName::default() }
    }

    /// The flaws of a record. `master_key` is the dump's `K/M`, if it has one.
    pub fn inspect(&mut self, record: &Record, master_key: Option<&Principal>) -> Vec<Flaw> {
        if self.master_keys.is_none() {
            self.master_keys = master_key.map(MasterKeys::of);
        }
        match record {
            Record::Principal(principal) => self.inspect_principal(principal),
            Record::Policy(policy) => inspect_policy(policy).into_iter().collect(),
        }
    }

    /// Whether the krbtgt of `K/M`'s realm was among the records.
    pub fn has_seen_krbtgt(&self) -> bool {
        self.has_seen_krbtgt
    }

    fn inspect_principal(&mut self, principal: &Principal) -> Vec<Flaw> {
        let mut flaws = Vec::new();
        let master_keys = self.master_keys.as_ref().filter(|keys| keys.can_judge(principal));
        keys::inspect(principal, master_keys, &mut flaws);
        tagged::inspect(principal, &mut self.scratch, &mut flaws);
        if self.master_keys.as_ref().is_some_and(|keys| keys.krbtgt == principal.name) {
            self.has_seen_krbtgt = true;
            if principal.keys.is_empty() {
                let cause = "there are none, so the KDC can issue no ticket";
                flaws.push(Flaw::new("keys", cause, Remedy::NewKeys));
            }
        }
        if principal.name.as_bytes().starts_with(b"K/M@") {
            master::inspect(principal, self.now, &mut flaws);
            for flaw in flaws.iter_mut().filter(|flaw| matches!(flaw.remedy, Remedy::NewKeys)) {
                flaw.remedy = Remedy::RestoreMasterKey;
            }
        }
        if principal.is_from_heimdal() {
            flaws.iter_mut().for_each(|flaw| flaw.remedy = Remedy::Import);
        }
        if principal.base_length != BASE_LENGTH {
            let cause = "it is not 38, so MIT's db2 database aborts on storing the record";
            flaws.push(Flaw::new("base length", cause, Remedy::Remove("base_length")));
        }
        if !principal.extra_data.is_empty() {
            let cause = "MIT's db2 database cannot read back a record that has any";
            flaws.push(Flaw::new("extra data", cause, Remedy::Remove("extra_data")));
        }
        flaws
    }
}

fn inspect_policy(policy: &Policy) -> Option<Flaw> {
    (policy.password_min_classes > CHARACTER_CLASSES).then(|| {
        let cause = "it is more than the 5 that exist, so kadmin refuses every password";
        Flaw::new("minimum character classes", cause, Remedy::Set("password_min_classes"))
    })
}
