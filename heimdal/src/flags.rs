//! Heimdal's flags (`HDBFlags`) as MIT's attributes.

use kreplica_dump::Attributes;

use crate::entry::Entry;

const SERVER: u32 = 5;
const CLIENT: u32 = 6;

/// Heimdal's flag allows what MIT's forbids.
const OPPOSITE: [(u32, Attributes); 5] = [
    (1, Attributes::DISALLOW_FORWARDABLE),
    (2, Attributes::DISALLOW_PROXIABLE),
    (3, Attributes::DISALLOW_RENEWABLE),
    (4, Attributes::DISALLOW_POSTDATED),
    (SERVER, Attributes::DISALLOW_SVR),
];

const ALIKE: [(u32, Attributes); 10] = [
    (0, Attributes::DISALLOW_TGT_BASED),
    // Invalid.
    (7, Attributes::DISALLOW_ALL_TIX),
    (8, Attributes::REQUIRES_PREAUTH),
    (9, Attributes::PWCHANGE_SERVICE),
    (10, Attributes::REQUIRES_HW_AUTH),
    (11, Attributes::OK_AS_DELEGATE),
    (14, Attributes::OK_TO_AUTH_AS_DELEGATE),
    // Locked out.
    (17, Attributes::DISALLOW_ALL_TIX),
    (18, Attributes::REQUIRES_PWCHANGE),
    (23, Attributes::NO_AUTH_DATA_REQUIRED),
];

pub(crate) fn apply(flags: u32, entry: &mut Entry) {
    let is_set = |bit: u32| flags & 1 << bit != 0;
    for bit in (0..u32::BITS).filter(|&bit| bit != CLIENT) {
        let find = |table: &[(u32, Attributes)]| table.iter().find(|row| row.0 == bit).copied();
        match (find(&OPPOSITE), find(&ALIKE), is_set(bit)) {
            (Some((_, attribute)), _, false) | (_, Some((_, attribute)), true) => {
                entry.attributes.insert(attribute);
            }
            (None, None, true) => drop(entry.losses.insert(loss(bit))),
            _ => {}
        }
    }
    if !is_set(CLIENT) && !is_set(SERVER) {
        entry.attributes.insert(Attributes::DISALLOW_ALL_TIX);
    }
    if !is_set(CLIENT) && !entry.attributes.contains(Attributes::DISALLOW_ALL_TIX) {
        entry.losses.insert("the ban on logging in as a client");
    }
}

fn loss(bit: u32) -> &'static str {
    match bit {
        12 => "the flag user-to-user",
        13 => "the flag immutable",
        15 => "the flag allow-kerberos4",
        16 => "the flag allow-digest",
        19..=22 => "the flags for virtual keys and principals",
        24 => "the flag auth-data-reqd",
        _ => "an unknown flag",
    }
}
