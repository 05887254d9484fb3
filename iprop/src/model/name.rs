use std::fmt;

use kreplica_dump::{Invalid, Policy, PolicyName, Principal, PrincipalName, Record};

/// The two kinds of record, in the order that a dump has them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    /// A user or service.
    Principal,
    /// A password and lockout policy.
    Policy,
}

impl Kind {
    /// Both kinds.
    pub const ALL: [Self; 2] = [Self::Principal, Self::Policy];
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Principal => "principal",
            Self::Policy => "policy",
        })
    }
}

/// What identifies a record.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Name {
    /// A principal's name.
    Principal(PrincipalName),
    /// A policy's name.
    Policy(PolicyName),
}

impl Name {
    /// Reads a name of the given kind.
    pub fn parse(kind: Kind, text: &[u8]) -> Result<Self, Invalid> {
        match kind {
            Kind::Principal => PrincipalName::parse(text).map(Self::Principal),
            Kind::Policy => PolicyName::parse(text).map(Self::Policy),
        }
    }

    /// The name of a record.
    pub fn of(record: &Record) -> Self {
        match record {
            Record::Principal(principal) => Self::Principal(principal.name.clone()),
            Record::Policy(policy) => Self::Policy(policy.name.clone()),
        }
    }

    /// Whether it names a principal or a policy.
    pub fn kind(&self) -> Kind {
        match self {
            Self::Principal(_) => Kind::Principal,
            Self::Policy(_) => Kind::Policy,
        }
    }

    /// The name as a dump holds it.
    pub fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Principal(name) => name.as_bytes(),
            Self::Policy(name) => name.as_bytes(),
        }
    }

    /// A record of this name with nothing else set.
    pub fn blank_record(self) -> Record {
        match self {
            Self::Principal(name) => {
                let mut principal = Principal::default();
                principal.name = name;
                Record::Principal(principal)
            }
            Self::Policy(name) => Record::Policy(Policy::new(name)),
        }
    }
}

impl Default for Name {
    fn default() -> Self {
        Self::Principal(PrincipalName::default())
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Principal(name) => name.fmt(f),
            Self::Policy(name) => write!(f, "policy {name}"),
        }
    }
}
