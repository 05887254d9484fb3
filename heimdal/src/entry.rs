//! A Heimdal principal, whichever form of dump it comes from.

use std::collections::BTreeSet;

use kreplica_dump::{Attributes, PrincipalName};
use zeroize::Zeroizing;

/// One line of a dump. It has no `Debug`, because its keys may be in the clear.
#[derive(Default)]
pub struct Entry {
    pub(crate) name: PrincipalName,
    pub(crate) attributes: Attributes,
    pub(crate) current: KeySet,
    pub(crate) old: Vec<KeySet>,
    /// The last modification, or else the creation.
    pub(crate) modified: Option<Event>,
    pub(crate) password_changed: Option<Seconds>,
    pub(crate) valid_from: Option<Seconds>,
    pub(crate) valid_until: Option<Seconds>,
    pub(crate) password_until: Option<Seconds>,
    /// `None` is no limit, here and in `max_renewable_life`.
    pub(crate) max_life: Option<u32>,
    pub(crate) max_renewable_life: Option<u32>,
    pub(crate) aliases: BTreeSet<PrincipalName>,
    /// What the line has that MIT cannot hold.
    pub(crate) losses: BTreeSet<&'static str>,
}

/// A time, in seconds since 1970. Heimdal's can lie outside MIT's range.
pub(crate) type Seconds = i64;

pub(crate) struct Event {
    pub time: Seconds,
    pub by: Option<PrincipalName>,
}

/// The keys of one version.
#[derive(Default)]
pub(crate) struct KeySet {
    pub kvno: u32,
    pub keys: Vec<Key>,
}

pub(crate) struct Key {
    pub enctype: i32,
    pub sealing: Sealing,
    pub bytes: Zeroizing<Vec<u8>>,
    pub salt: Salt,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sealing {
    Clear,
    /// Encrypted under Heimdal's master key, whose version the export does not give.
    Sealed(Option<u32>),
}

pub(crate) enum Salt {
    /// The realm and the name, as they are now.
    OfName,
    Password(Vec<u8>),
    /// Of a type that changes how the key is derived, such as AFS3.
    Foreign,
}

impl Salt {
    /// From Heimdal's number for the type.
    pub fn new(kind: u32, bytes: Vec<u8>) -> Self {
        const PASSWORD: u32 = 3;
        if kind == PASSWORD { Self::Password(bytes) } else { Self::Foreign }
    }
}
