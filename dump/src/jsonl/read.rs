//! The general reader, which turns any JSON object into a record or names its fault.

use std::collections::BTreeSet;

use super::VERSION;
use super::value::{Object, Value, invalid};
use crate::error::Fault;
use crate::fields::Parsed;
use crate::tagged::modifier_bytes;
use crate::{Attributes, Enctype, Key, Octets, Policy, PolicyName, Principal, PrincipalName};
use crate::{Record, Salt, Timestamp, TlData};

const PRINCIPAL_FIELDS: &[&str] = &[
    "type",
    "version",
    "name",
    "flags",
    "max_life",
    "max_renewable_life",
    "expiration",
    "password_expiration",
    "last_success",
    "last_failed",
    "fail_auth_count",
    "policy",
    "strings",
    "last_password_change",
    "last_admin_unlock",
    "modified_at",
    "modified_by",
    "keys",
    "tl",
    "extra_data",
    "base_length",
];

const POLICY_FIELDS: &[&str] = &[
    "type",
    "version",
    "name",
    "password_min_life",
    "password_max_life",
    "password_min_length",
    "password_min_classes",
    "password_history",
    "reference_count",
    "max_failures",
    "failure_interval",
    "lockout_duration",
    "flags",
    "max_life",
    "max_renewable_life",
    "allowed_keysalts",
    "tl",
];

pub(super) fn read(text: &[u8]) -> Parsed<Record> {
    let value = Value::parse(text)?;
    let object = value.object()?;
    if object.or_default("version", Value::number::<u32>)? > VERSION {
        return Err(Fault::of_field("version", "it is newer than this kreplica"));
    }
    let record = match object.required("type", Value::text)? {
        "principal" => Record::Principal(read_principal(object.allow_only(PRINCIPAL_FIELDS)?)?),
        "policy" => Record::Policy(read_policy(object.allow_only(POLICY_FIELDS)?)?),
        _ => return Err(Fault::of_field("type", "expected `principal` or `policy`")),
    };
    record.validate().map(|()| record).map_err(invalid)
}

fn read_principal(object: Object<'_>) -> Parsed<Principal> {
    let mut principal = Principal {
        name: object.required("name", read_name)?,
        attributes: object.or_default("flags", read_flags)?,
        max_life: object.or_default("max_life", Value::number)?,
        max_renewable_life: object.or_default("max_renewable_life", Value::number)?,
        expiration: object.or_default("expiration", read_time)?,
        password_expiration: object.or_default("password_expiration", read_time)?,
        keys: object.or_default("keys", |keys| keys.list(read_key))?,
        extra_data: object.optional("extra_data", read_hex)?.unwrap_or_default(),
        ..Principal::default()
    };
    principal.counters.last_success = object.or_default("last_success", read_time)?;
    principal.counters.last_failed = object.or_default("last_failed", read_time)?;
    principal.counters.fail_auth_count = object.or_default("fail_auth_count", Value::number)?;
    if let Some(length) = object.optional("base_length", Value::number)? {
        principal.base_length = length;
    }

    let lifted = read_lifted(object)?;
    let listed = object.or_default("tl", |values| values.list(read_tl))?;
    place_values(&mut principal, listed, lifted);
    if let Some(policy) = object.optional("policy", read_policy_name)? {
        principal.set_policy(Some(&policy));
        let data = principal.tl(TlData::KADMIN_DATA).unwrap_or_default();
        check_length(data).map_err(|fault| fault.under("policy"))?;
    }
    Ok(principal)
}

/// Gives a principal the values that are `listed` in `tl`, with the `lifted` ones in their places.
pub(super) fn place_values(
    principal: &mut Principal,
    listed: Vec<(i16, Option<Octets>)>,
    lifted: Lifted,
) {
    let lifted = lifted.into_values();
    for (kind, data) in listed {
        if data.is_some() || lifted.iter().any(|(lifted, _)| *lifted == kind) {
            principal.tl_data.push(TlData { kind, contents: data.unwrap_or_default() });
        }
    }
    for (kind, contents) in lifted {
        principal.set_tl(kind, contents);
    }
}

/// The tagged values that have fields of their own, apart from the policy.
pub(super) struct Lifted {
    pub last_password_change: Timestamp,
    pub last_admin_unlock: Timestamp,
    pub modifier: Option<Vec<u8>>,
    pub strings: Vec<u8>,
}

impl Lifted {
    /// The type and bytes of each that is set.
    fn into_values(self) -> Vec<(i16, Vec<u8>)> {
        let mut values = Vec::new();
        for (kind, time) in [
            (TlData::LAST_PASSWORD_CHANGE, self.last_password_change),
            (TlData::LAST_ADMIN_UNLOCK, self.last_admin_unlock),
        ] {
            if time != Timestamp::NEVER {
                values.push((kind, time.0.to_le_bytes().to_vec()));
            }
        }
        values.extend(self.modifier.map(|data| (TlData::LAST_MODIFIER, data)));
        if !self.strings.is_empty() {
            values.push((TlData::STRING_ATTRIBUTES, self.strings));
        }
        values
    }
}

fn read_lifted(object: Object<'_>) -> Parsed<Lifted> {
    Ok(Lifted {
        last_password_change: object.or_default("last_password_change", read_time)?,
        last_admin_unlock: object.or_default("last_admin_unlock", read_time)?,
        modifier: read_modifier(object)?,
        strings: object.or_default("strings", read_strings)?,
    })
}

fn read_modifier(object: Object<'_>) -> Parsed<Option<Vec<u8>>> {
    let modified_at = object.or_default("modified_at", read_time)?;
    match object.optional("modified_by", read_name)? {
        Some(modified_by) => {
            let data = modifier_bytes(modified_at, &modified_by);
            check_length(&data).map_err(|fault| fault.under("modified_by"))?;
            Ok(Some(data))
        }
        None if modified_at == Timestamp::NEVER => Ok(None),
        None => Err(Fault::of_field("modified_by", "it is needed with modified_at")),
    }
}

fn read_policy(object: Object<'_>) -> Parsed<Policy> {
    let or_zero = |field| object.or_default(field, Value::number::<u32>);
    let or_one = |field| object.optional(field, Value::number).map(|number| number.unwrap_or(1));
    let tagged = |value: &Value<'_>| {
        read_tl(value).map(|(kind, data)| TlData { kind, contents: data.unwrap_or_default() })
    };
    Ok(Policy {
        name: object.required("name", read_policy_name)?,
        password_min_life: or_zero("password_min_life")?,
        password_max_life: or_zero("password_max_life")?,
        password_min_length: or_one("password_min_length")?,
        password_min_classes: or_one("password_min_classes")?,
        password_history: or_one("password_history")?,
        reference_count: or_zero("reference_count")?,
        max_failures: or_zero("max_failures")?,
        failure_interval: or_zero("failure_interval")?,
        lockout_duration: or_zero("lockout_duration")?,
        attributes: object.or_default("flags", read_flags)?,
        max_life: or_zero("max_life")?,
        max_renewable_life: or_zero("max_renewable_life")?,
        // A dash is how the other formats say that there are none.
        allowed_keysalts: object
            .optional("allowed_keysalts", read_keysalts)?
            .filter(|keysalts| keysalts != b"-"),
        tl_data: object.or_default("tl", |values| values.list(tagged))?,
    })
}

fn read_key(value: &Value<'_>) -> Parsed<Key> {
    let object = value.object()?.allow_only(&["kvno", "enctype", "key", "salt_type", "salt"])?;
    let salt =
        match (object.optional("salt_type", Value::number)?, object.optional("salt", read_hex)?) {
            (None, None) => None,
            (kind, contents) => {
                Some(Salt { kind: kind.unwrap_or(0), contents: contents.unwrap_or_default() })
            }
        };
    Ok(Key {
        kvno: object.required("kvno", Value::number)?,
        enctype: object.required("enctype", read_enctype)?,
        contents: object.required("key", read_hex)?,
        salt,
    })
}

fn read_enctype(value: &Value<'_>) -> Parsed<i16> {
    match value {
        Value::Text(name) => name.parse().map(|Enctype(number)| number).map_err(invalid),
        Value::Number(_) => value.number(),
        _ => Err(value.is_not("an enctype's name or number")),
    }
}

/// A type, and its data unless that is in a field of its own.
fn read_tl(value: &Value<'_>) -> Parsed<(i16, Option<Octets>)> {
    let object = value.object()?.allow_only(&["type", "data"])?;
    Ok((object.required("type", Value::number)?, object.optional("data", read_hex)?))
}

fn read_strings(value: &Value<'_>) -> Parsed<Vec<u8>> {
    let mut data = Vec::new();
    let mut seen = BTreeSet::new();
    value.object()?.each(|key, value| {
        if !seen.insert(key) {
            return Err(invalid("the field is given twice; delete one"));
        }
        for text in [key, value.text()?] {
            if text.contains('\0') {
                return Err(invalid("it holds a NUL"));
            }
            data.extend_from_slice(text.as_bytes());
            data.push(0);
        }
        Ok(())
    })?;
    check_length(&data).map(|()| data)
}

fn read_keysalts(value: &Value<'_>) -> Parsed<Vec<u8>> {
    let keysalts = read_bytes(value.text()?, br"\");
    match memchr::memchr3(b'\t', b'\n', 0, &keysalts) {
        Some(_) => Err(invalid("it holds a tab, newline or NUL")),
        None => Ok(keysalts),
    }
}

fn read_hex(value: &Value<'_>) -> Parsed<Octets> {
    let bytes =
        const_hex::decode(value.text()?).map_err(|_| invalid("it is not pairs of hex digits"))?;
    check_length(&bytes).map(|()| bytes.into())
}

fn check_length(bytes: &[u8]) -> Parsed<()> {
    u16::try_from(bytes.len()).map(drop).map_err(|_| invalid("it takes more than 65,535 bytes"))
}

fn read_flags(value: &Value<'_>) -> Parsed<Attributes> {
    let flags = value.list(|name| {
        Attributes::named(name.text()?).ok_or_else(|| {
            invalid("unknown flag; flags are MIT's, such as REQUIRES_PRE_AUTH or DISALLOW_ALL_TIX")
        })
    })?;
    Ok(flags.into_iter().fold(Attributes::default(), |all, flag| all | flag))
}

fn read_time(value: &Value<'_>) -> Parsed<Timestamp> {
    let time = match value {
        Value::Null => Some(Timestamp::NEVER),
        Value::Text(text) => time_of(text),
        _ => value.number().ok().map(Timestamp),
    };
    time.ok_or_else(|| {
        invalid(
            "a time is null, whole seconds since 1970, or like 2040-01-31T00:00:00Z, \
             and is before 2106",
        )
    })
}

pub(super) fn time_of(text: &str) -> Option<Timestamp> {
    text.parse::<jiff::Timestamp>().ok()?.as_second().try_into().ok().map(Timestamp)
}

fn read_name(value: &Value<'_>) -> Parsed<PrincipalName> {
    PrincipalName::parse(&read_bytes(value.text()?, br"\\")).map_err(invalid)
}

fn read_policy_name(value: &Value<'_>) -> Parsed<PolicyName> {
    PolicyName::parse(&read_bytes(value.text()?, br"\")).map_err(invalid)
}

/// Undoes the escapes of a name. `doubled` is what two backslashes stand for.
fn read_bytes(text: &str, doubled: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut rest = text.as_bytes();
    while let [first, after @ ..] = rest {
        let escaped = rest
            .strip_prefix(br"\x")
            .and_then(|hex| const_hex::decode_to_array::<_, 1>(hex.get(..2)?).ok());
        rest = match (escaped, rest.strip_prefix(br"\\")) {
            (Some([byte]), _) => {
                bytes.push(byte);
                &rest[4..]
            }
            (None, Some(after)) => {
                bytes.extend(doubled);
                after
            }
            (None, None) => {
                bytes.push(*first);
                after
            }
        };
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dash_for_allowed_keysalts_means_none_as_in_v7() {
        let record = read(br#"{"type":"policy","name":"p","allowed_keysalts":"-"}"#).unwrap();
        assert_eq!(record, Record::Policy(Policy::new("p".parse().unwrap())));
    }
}
