use std::fmt;
use std::ops::{Deref, DerefMut};

use crate::{Attributes, PolicyName, PrincipalName, Timestamp, TlData};

/// One line of a dump.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    /// A `princ` line.
    Principal(Principal),
    /// A `policy` line.
    Policy(Policy),
}

impl Record {
    /// The principal, if that is what it is.
    pub fn into_principal(self) -> Option<Principal> {
        match self {
            Self::Principal(principal) => Some(principal),
            Self::Policy(_) => None,
        }
    }
}

/// A user or service, with its keys. Start a new one from `Principal::default()`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Principal {
    /// The full name.
    pub name: PrincipalName,
    /// Its flags.
    pub attributes: Attributes,
    /// The longest ticket life, in seconds.
    pub max_life: i32,
    /// The longest renewable life, in seconds.
    pub max_renewable_life: i32,
    /// When the account expires.
    pub expiration: Timestamp,
    /// When the password expires.
    pub password_expiration: Timestamp,
    /// One KDC's record of logins.
    pub counters: Counters,
    /// Tagged values, in the database's order.
    pub tl_data: Vec<TlData>,
    /// Keys, encrypted under the master key.
    pub keys: Vec<Key>,
    /// Extra data, which MIT carries and does not use.
    pub extra_data: Octets,
    /// The first number on the line, which MIT sets to 38.
    pub base_length: u16,
}

impl Default for Principal {
    fn default() -> Self {
        Self {
            name: PrincipalName::default(),
            attributes: Attributes::default(),
            max_life: 0,
            max_renewable_life: 0,
            expiration: Timestamp::NEVER,
            password_expiration: Timestamp::NEVER,
            counters: Counters::default(),
            tl_data: Vec::new(),
            keys: Vec::new(),
            extra_data: Octets::default(),
            base_length: 38,
        }
    }
}

/// The three values that each KDC keeps for itself about a principal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// The last successful preauthentication.
    pub last_success: Timestamp,
    /// The last failed one.
    pub last_failed: Timestamp,
    /// Failures since the count was last reset.
    pub fail_auth_count: u32,
}

/// One of a principal's keys.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Key {
    /// The key version number.
    pub kvno: u16,
    /// The encryption type, such as 18 for `aes256-cts-hmac-sha1-96`.
    pub enctype: i16,
    /// The key, encrypted under the master key.
    pub contents: Octets,
    /// The salt, where one is recorded.
    pub salt: Option<Salt>,
}

/// The salt that a key was derived with.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Salt {
    /// The salt type, such as 4 for `special`.
    pub kind: i16,
    /// The salt itself, for the types that do not derive it from the name.
    pub contents: Octets,
}

/// A password and lockout policy. Times are in seconds, and zero means no limit.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Policy {
    /// The name that principals refer to it by.
    pub name: PolicyName,
    /// How long a password must be kept.
    pub password_min_life: u32,
    /// How long a password may be kept.
    pub password_max_life: u32,
    /// The shortest password.
    pub password_min_length: u32,
    /// The fewest character classes in a password.
    pub password_min_classes: u32,
    /// How many passwords cannot be used again.
    pub password_history: u32,
    /// How many principals used it. Only old releases keep this count.
    pub reference_count: u32,
    /// The failures that lock an account.
    pub max_failures: u32,
    /// The quiet time after which the failure count starts again.
    pub failure_interval: u32,
    /// How long a lock lasts. Zero means until an administrator unlocks.
    pub lockout_duration: u32,
    /// Flags for principals of this policy.
    pub attributes: Attributes,
    /// The longest ticket life.
    pub max_life: u32,
    /// The longest renewable life.
    pub max_renewable_life: u32,
    /// The key and salt types allowed, as kadmin takes them.
    pub allowed_keysalts: Option<Vec<u8>>,
    /// Tagged values.
    pub tl_data: Vec<TlData>,
}

impl Policy {
    /// A policy as kadmin's `addpol` makes it when given no options.
    pub fn new(name: PolicyName) -> Self {
        Self {
            name,
            password_min_life: 0,
            password_max_life: 0,
            password_min_length: 1,
            password_min_classes: 1,
            password_history: 1,
            reference_count: 0,
            max_failures: 0,
            failure_interval: 0,
            lockout_duration: 0,
            attributes: Attributes::default(),
            max_life: 0,
            max_renewable_life: 0,
            allowed_keysalts: None,
            tl_data: Vec::new(),
        }
    }
}

/// Bytes that may be key material. `Debug` shows only how many there are.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Octets(Vec<u8>);

impl<T: Into<Vec<u8>>> From<T> for Octets {
    fn from(bytes: T) -> Self {
        Self(bytes.into())
    }
}

impl Deref for Octets {
    type Target = Vec<u8>;

    fn deref(&self) -> &Vec<u8> {
        &self.0
    }
}

impl DerefMut for Octets {
    fn deref_mut(&mut self) -> &mut Vec<u8> {
        &mut self.0
    }
}

impl fmt::Debug for Octets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "<{} bytes>", self.0.len())
    }
}
