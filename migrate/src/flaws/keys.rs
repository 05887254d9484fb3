//! A principal's keys and salts.
//!
//! A stored key is its length, in two bytes with the low one first, and then the key encrypted
//! under a master key.

use kreplica_dump::{Enctype, Key, Principal, PrincipalName};

use super::master::MasterKeys;
use super::{Flaw, Remedy};

const NORMAL_SALT: i16 = 0;
const NO_REALM_SALT: i16 = 2;
const ONLY_REALM_SALT: i16 = 3;
const SPECIAL_SALT: i16 = 4;

/// Every value of [`overhead`].
const OVERHEADS: [usize; 5] = [16, 24, 28, 32, 40];

/// A principal's keys tend to share a flaw, so each kind is reported for the first key only.
pub(super) fn inspect(principal: &Principal, master: Option<&MasterKeys>, flaws: &mut Vec<Flaw>) {
    let Some(newest) = principal.keys.iter().map(|key| key.kvno).max() else { return };
    let earlier = flaws.len();
    let numbered = || principal.keys.iter().zip(1..);
    let overheads = master.map_or(&OVERHEADS[..], MasterKeys::overheads);
    let misshapen = numbered().find_map(|(key, number)| {
        let cause = shape_flaw(key, overheads)?;
        Some(Flaw::new(format_args!("key {number}"), cause, Remedy::NewKeys))
    });
    if let Some(flaw) = misshapen {
        flaws.push(flaw);
    } else if principal.is_from_heimdal() {
        let cause = "Heimdal encrypted them, in a way that MIT cannot decrypt";
        flaws.push(Flaw::new("keys", cause, Remedy::NewKeys));
    } else if !principal.keys.iter().any(|key| key.kvno == newest && is_supported(key.enctype)) {
        let cause = "the newest are all single DES or raw, which MIT cannot use since 1.18";
        flaws.push(Flaw::new("keys", cause, Remedy::NewKeys));
    }
    let needs_new_keys = flaws.len() > earlier;
    flaws.extend(numbered().find_map(|(key, number)| {
        let (cause, remedy) = salt_flaw(key, &principal.name, newest)?;
        let remedy = if needs_new_keys { Remedy::NewKeys } else { remedy };
        Some(Flaw::new(format_args!("salt of key {number}"), cause, remedy))
    }));
    if let Some(version) = crate::master_key_version(principal)
        && master.is_some_and(|master| !master.has_version(version))
    {
        let cause = format!("the keys are under master key version {version}, which K/M lacks");
        flaws.push(Flaw::new("TL 8 (master key version)", cause, Remedy::MatchingMasterKey));
    }
}

/// How many bytes a master key of this enctype adds to a key that it encrypts.
pub(super) fn overhead(enctype: i16) -> Option<usize> {
    match enctype {
        1 => Some(16),
        2 | 3 | 23 | 24 => Some(24),
        8 | 16..=18 => Some(28),
        19 | 25 | 26 => Some(32),
        20 => Some(40),
        _ => None,
    }
}

fn key_length(enctype: i16) -> Option<usize> {
    match enctype {
        1..=4 | 8 => Some(8),
        17 | 19 | 23..=25 => Some(16),
        6 | 16 => Some(24),
        18 | 20 | 26 => Some(32),
        _ => None,
    }
}

fn is_supported(enctype: i16) -> bool {
    matches!(enctype, 16..=20 | 23..=26)
}

fn shape_flaw(key: &Key, overheads: &[usize]) -> Option<String> {
    let enctype = Enctype(key.enctype);
    let Some(length) = key_length(key.enctype) else {
        return Some(format!("MIT has no enctype {enctype}"));
    };
    let (stated, encrypted) = match key.contents.split_first_chunk() {
        Some((stated, encrypted)) => (usize::from(u16::from_le_bytes(*stated)), encrypted.len()),
        None => return Some("it is empty".into()),
    };
    // The stated length is not shown, because in a bare key those two bytes are secret.
    if key.contents.len() == length || (stated == length && encrypted == length) {
        Some("it is in the clear, and MIT takes only keys encrypted under the master key".into())
    } else if stated != length {
        Some(format!("it does not have the {length} bytes that a key of {enctype} has"))
    } else if !overheads.iter().any(|overhead| length + overhead == encrypted) {
        Some(format!(
            "no master key of this realm encrypts a key of {enctype} to {encrypted} bytes, \
             so it was cut or comes from another realm"
        ))
    } else {
        None
    }
}

fn salt_flaw(key: &Key, name: &PrincipalName, newest: u16) -> Option<(String, Remedy)> {
    // Old realms have DES keys with retired salt types beside good keys, and the KDC skips those.
    let salt = key.salt.as_ref().filter(|_| is_supported(key.enctype))?;
    let is_salted = !matches!(key.enctype, 23 | 24);
    let derived = match salt.kind {
        SPECIAL_SALT => return None,
        NORMAL_SALT | NO_REALM_SALT | ONLY_REALM_SALT
            if salt.contents.is_empty() || key.kvno != newest || !is_salted =>
        {
            return None;
        }
        NORMAL_SALT => [name.realm(), name.components().concat()].concat(),
        NO_REALM_SALT => name.components().concat(),
        ONLY_REALM_SALT => name.realm(),
        kind => {
            let cause = format!("MIT has no salt type {kind}, so the KDC cannot use the key");
            return Some((cause, Remedy::NewKeys));
        }
    };
    (derived != *salt.contents).then(|| {
        let cause = format!(
            "with salt type {} MIT ignores the stored salt and derives another from the name, \
             so the password is refused",
            salt.kind
        );
        (cause, Remedy::SpecialSalt)
    })
}
