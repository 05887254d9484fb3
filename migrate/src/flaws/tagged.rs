//! The tagged values that MIT reads from any principal. It takes an empty one as absent.

use kreplica_dump::{Principal, PrincipalName, TlData};

use super::{Flaw, Remedy};

/// Arguments for the database module, which kadmin passes along and never stores.
const MODULE_ARGUMENTS: i16 = 0x7fff;

pub(super) fn inspect(principal: &Principal, scratch: &mut PrincipalName, flaws: &mut Vec<Flaw>) {
    let value = |kind| principal.tl(kind).filter(|data| !data.is_empty());
    for (kind, field, length, effect, remedy) in [
        (
            TlData::LAST_PASSWORD_CHANGE,
            "TL 1 (last password change)",
            4,
            "MIT reads it as never",
            Remedy::Set("last_password_change"),
        ),
        (
            TlData::MASTER_KEY_VERSION,
            "TL 8 (master key version)",
            2,
            "kadmin's getprinc fails",
            Remedy::NewKeys,
        ),
        (
            TlData::LAST_ADMIN_UNLOCK,
            "TL 1792 (last unlock)",
            4,
            "MIT ignores the unlock",
            Remedy::Set("last_admin_unlock"),
        ),
    ] {
        if let Some(data) = value(kind).filter(|data| data.len() != length) {
            let cause = format!("its length is {} and not {length}, so {effect}", data.len());
            flaws.push(Flaw::new(field, cause, remedy));
        }
    }
    if let Some(cause) = modifier_flaw(principal, scratch) {
        flaws.push(Flaw::new("TL 2 (last modifier)", cause, Remedy::Set("modified_by")));
    }
    let mut report = |field, cause| flaws.push(Flaw::new(field, cause, Remedy::RemoveValue));
    if value(TlData::KADMIN_DATA)
        .is_some_and(|data| !has_sound_policy_name(data) || principal.password_history().is_none())
    {
        report(
            "TL 3 (policy and password history)",
            "it is malformed, so kadmin can neither show nor change the principal",
        );
    }
    if value(TlData::STRING_ATTRIBUTES).is_some_and(|data| !is_string_pairs(data)) {
        report("TL 11 (string attributes)", "it is cut short, so MIT ignores the last attribute");
    }
    if value(TlData::ALIAS_TARGET).is_some_and(|data| !is_name(data, scratch)) {
        report("TL 12 (alias target)", "it is no name, so MIT 1.22 fails to look the alias up");
    }
    if principal.tl(MODULE_ARGUMENTS).is_some() {
        report("TL 32767 (module arguments)", "kdb5_util refuses to load it into a db2 database");
    }
}

fn modifier_flaw(principal: &Principal, scratch: &mut PrincipalName) -> Option<&'static str> {
    let Some(data) = principal.tl(TlData::LAST_MODIFIER) else {
        return Some("it is missing, so kadmin's getprinc fails");
    };
    let has_long_times =
        || principal.tl(TlData::LAST_PASSWORD_CHANGE).is_some_and(|time| time.len() == 8);
    if principal.is_from_heimdal() && has_long_times() {
        Some("Heimdal put 4 stray bytes before the name, so kadmin cannot show the right one")
    } else if !data.get(4..).is_some_and(|name| is_name(name, scratch)) {
        Some("it is not a time and a name, so kadmin's getprinc fails or shows a wrong name")
    } else {
        None
    }
}

/// Whether this is a C string that MIT parses as a name. MIT supplies a realm that is left out.
fn is_name(data: &[u8], scratch: &mut PrincipalName) -> bool {
    c_string(data).is_some_and(|name| {
        scratch.assign(name).is_ok() || scratch.assign(&[name, b"@REALM"].concat()).is_ok()
    })
}

/// The name follows a version and its own length, which is 0 where there is no policy.
fn has_sound_policy_name(data: &[u8]) -> bool {
    let Some((&[_, _, _, _, length @ ..], rest)) = data.split_first_chunk::<8>() else {
        return false;
    };
    let name = rest.get(..u32::from_be_bytes(length) as usize);
    name.is_some_and(|name| name.is_empty() || c_string(name).is_some())
}

fn is_string_pairs(data: &[u8]) -> bool {
    data.ends_with(&[0]) && data.iter().filter(|&&byte| byte == 0).count() % 2 == 0
}

fn c_string(data: &[u8]) -> Option<&[u8]> {
    data.strip_suffix(&[0]).filter(|text| !text.contains(&0))
}
