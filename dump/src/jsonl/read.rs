//! Reads a JSON object into a record.

use serde::Deserialize;
use serde_json::{Map, Value};

use super::{VERSION, modifier_bytes, strings_bytes};
use crate::error::Fault;
use crate::fields::Parsed;
use crate::{
    Attributes, Enctype, Invalid, Key, Octets, Policy, PolicyName, Principal, PrincipalName,
};
use crate::{Record, Salt, Timestamp, TlData};

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
#[expect(clippy::large_enum_variant, reason = "only one exists at a time")]
enum Object {
    Principal(PrincipalObject),
    Policy(PolicyObject),
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct PrincipalObject {
    version: u32,
    name: String,
    flags: Vec<String>,
    max_life: i32,
    max_renewable_life: i32,
    expiration: Option<Loose>,
    password_expiration: Option<Loose>,
    last_success: Option<Loose>,
    last_failed: Option<Loose>,
    fail_auth_count: u32,
    policy: Option<String>,
    strings: Map<String, Value>,
    last_password_change: Option<Loose>,
    last_admin_unlock: Option<Loose>,
    modified_at: Option<Loose>,
    modified_by: Option<String>,
    keys: Vec<KeyObject>,
    tl: Vec<TlObject>,
    extra_data: Option<String>,
    base_length: Option<u16>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct PolicyObject {
    version: u32,
    name: String,
    password_min_life: u32,
    password_max_life: u32,
    password_min_length: Option<u32>,
    password_min_classes: Option<u32>,
    password_history: Option<u32>,
    reference_count: u32,
    max_failures: u32,
    failure_interval: u32,
    lockout_duration: u32,
    flags: Vec<String>,
    max_life: u32,
    max_renewable_life: u32,
    allowed_keysalts: Option<String>,
    tl: Vec<TlObject>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct KeyObject {
    kvno: u16,
    enctype: Loose,
    key: String,
    salt_type: Option<i16>,
    salt: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TlObject {
    #[serde(rename = "type")]
    kind: i16,
    data: Option<String>,
}

/// A time or an enctype.
#[derive(Deserialize)]
#[serde(untagged, expecting = "a time or enctype must be text or a whole number")]
enum Loose {
    Text(String),
    Number(i64),
}

pub(crate) fn read(text: &[u8]) -> Parsed<Record> {
    let object =
        serde_json::from_slice(text).map_err(|error| Fault::of_line(without_values(&error)))?;
    let (Object::Principal(PrincipalObject { version, .. })
    | Object::Policy(PolicyObject { version, .. })) = object;
    if version > VERSION {
        return Err(Fault::of_field("version", "it is newer than this kreplica"));
    }
    let record = match object {
        Object::Principal(object) => Record::Principal(read_principal(object)?),
        Object::Policy(object) => Record::Policy(read_policy(object)?),
    };
    record.validate().map(|()| record).map_err(|invalid| Fault::of_line(invalid.0).into())
}

fn read_principal(object: PrincipalObject) -> Parsed<Principal> {
    let mut principal =
        Principal { name: read_name("name", &object.name)?, ..Principal::default() };
    principal.attributes = read_flags(&object.flags)?;
    (principal.max_life, principal.max_renewable_life) =
        (object.max_life, object.max_renewable_life);
    principal.expiration = read_time("expiration", object.expiration)?;
    principal.password_expiration = read_time("password_expiration", object.password_expiration)?;
    principal.counters.last_success = read_time("last_success", object.last_success)?;
    principal.counters.last_failed = read_time("last_failed", object.last_failed)?;
    principal.counters.fail_auth_count = object.fail_auth_count;
    principal.extra_data = read_hex("extra_data", object.extra_data.as_deref())?;
    principal.base_length = object.base_length.unwrap_or(principal.base_length);
    principal.keys = object.keys.into_iter().map(read_key).collect::<Parsed<_>>()?;

    let mut lifted = Vec::new();
    for (kind, field, value) in [
        (TlData::LAST_PASSWORD_CHANGE, "last_password_change", object.last_password_change),
        (TlData::LAST_ADMIN_UNLOCK, "last_admin_unlock", object.last_admin_unlock),
    ] {
        lifted.extend(
            Some(read_time(field, value)?.0)
                .filter(|&at| at != 0)
                .map(|at| (kind, at.to_le_bytes().to_vec())),
        );
    }
    match (read_time("modified_at", object.modified_at)?, object.modified_by) {
        (at, Some(by)) => lifted
            .push((TlData::LAST_MODIFIER, modifier_bytes(at, &read_name("modified_by", &by)?))),
        (Timestamp::NEVER, None) => {}
        (_, None) => return Err(Fault::of_field("modified_by", "it is needed with modified_at")),
    }
    if !object.strings.is_empty() {
        lifted.push((TlData::STRING_ATTRIBUTES, strings_bytes(&object.strings)?));
    }
    let has_value = |value: &&TlObject| {
        value.data.is_some() || lifted.iter().any(|(kind, _)| *kind == value.kind)
    };
    principal.tl_data = object.tl.iter().filter(has_value).map(read_tl).collect::<Parsed<_>>()?;
    lifted.into_iter().for_each(|(kind, contents)| principal.set_tl(kind, contents));
    if let Some(policy) = object.policy {
        principal.set_policy(Some(&read_policy_name("policy", &policy)?));
    }
    Ok(principal)
}

fn read_policy(object: PolicyObject) -> Parsed<Policy> {
    Ok(Policy {
        name: read_policy_name("name", &object.name)?,
        password_min_life: object.password_min_life,
        password_max_life: object.password_max_life,
        password_min_length: object.password_min_length.unwrap_or(1),
        password_min_classes: object.password_min_classes.unwrap_or(1),
        password_history: object.password_history.unwrap_or(1),
        reference_count: object.reference_count,
        max_failures: object.max_failures,
        failure_interval: object.failure_interval,
        lockout_duration: object.lockout_duration,
        attributes: read_flags(&object.flags)?,
        max_life: object.max_life,
        max_renewable_life: object.max_renewable_life,
        // A dash is how the other formats say that there are none.
        allowed_keysalts: object
            .allowed_keysalts
            .map(|text| read_bytes(&text, br"\"))
            .filter(|keysalts| keysalts != b"-"),
        tl_data: object.tl.iter().map(read_tl).collect::<Parsed<_>>()?,
    })
}

fn read_key(object: KeyObject) -> Parsed<Key> {
    let enctype = match object.enctype {
        Loose::Text(text) => text.parse(),
        Loose::Number(number) => number.to_string().parse(),
    };
    let Enctype(enctype) =
        enctype.map_err(|invalid: Invalid| Fault::of_field("enctype", invalid.0))?;
    let has_salt = object.salt_type.is_some() || object.salt.is_some();
    let salt = Salt {
        kind: object.salt_type.unwrap_or(0),
        contents: read_hex("salt", object.salt.as_deref())?,
    };
    Ok(Key {
        kvno: object.kvno,
        enctype,
        contents: read_hex("key", Some(&object.key))?,
        salt: has_salt.then_some(salt),
    })
}

fn read_tl(object: &TlObject) -> Parsed<TlData> {
    Ok(TlData { kind: object.kind, contents: read_hex("tl", object.data.as_deref())? })
}

fn read_hex(field: &str, text: Option<&str>) -> Parsed<Octets> {
    const_hex::decode(text.unwrap_or_default())
        .map(Octets::from)
        .map_err(|_| Fault::of_field(field, "it is not pairs of hex digits"))
}

fn read_flags(names: &[String]) -> Parsed<Attributes> {
    names.iter().try_fold(Attributes::default(), |flags, name| {
        let bit = (0..32).find(|&bit| Attributes::name_of_bit(bit).eq_ignore_ascii_case(name));
        let unknown = || {
            Fault::of_field(
                "flags",
                "one is unknown; they are MIT's, such as REQUIRES_PRE_AUTH or DISALLOW_ALL_TIX",
            )
        };
        Ok(flags | Attributes(1 << bit.ok_or_else(unknown)?))
    })
}

fn read_time(field: &str, value: Option<Loose>) -> Parsed<Timestamp> {
    let seconds = match value {
        None => Some(0),
        Some(Loose::Number(seconds)) => Some(seconds),
        Some(Loose::Text(text)) => {
            text.parse::<jiff::Timestamp>().ok().map(|time| time.as_second())
        }
    };
    let cause =
        "a time is null, seconds since 1970, or like 2040-01-31T00:00:00Z, and is before 2106";
    seconds
        .and_then(|seconds| seconds.try_into().ok())
        .map(Timestamp)
        .ok_or_else(|| Fault::of_field(field, cause))
}

/// Undoes the escapes of a name. `doubled` is what two backslashes stand for.
fn read_bytes(text: &str, doubled: &[u8]) -> Vec<u8> {
    let (mut bytes, mut rest) = (Vec::new(), text.as_bytes());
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

fn read_name(field: &str, text: &str) -> Parsed<PrincipalName> {
    PrincipalName::parse(&read_bytes(text, br"\\"))
        .map_err(|invalid| Fault::of_field(field, invalid.0))
}

fn read_policy_name(field: &str, text: &str) -> Parsed<PolicyName> {
    PolicyName::parse(&read_bytes(text, br"\")).map_err(|invalid| Fault::of_field(field, invalid.0))
}

/// serde quotes a value of the wrong type, and that value may be a key.
fn without_values(error: &serde_json::Error) -> String {
    let message = error.to_string();
    let message = message.split(" at line ").next().unwrap_or_default();
    match message.rsplit_once(", expected ") {
        Some((found, expected)) if !found.starts_with("unknown field") => {
            format!("a value is not what its field takes: expected {expected}")
        }
        _ if error.is_data() => crate::Escaped(message.as_bytes()).to_string(),
        _ => format!("this is not JSON: {message}"),
    }
}

/// Finds where an object ends that is spread over lines, as jq prints it without `-c`.
#[derive(Default)]
pub(crate) struct Nesting {
    depth: usize,
}

impl Nesting {
    /// Takes a line, and tells whether the object is still open after it.
    pub fn is_open_after(&mut self, line: &[u8]) -> bool {
        let (mut in_string, mut bytes) = (false, line.iter());
        while let Some(byte) = bytes.next() {
            match (in_string, byte) {
                (true, b'\\') => _ = bytes.next(),
                (_, b'"') => in_string = !in_string,
                (false, b'{') => self.depth += 1,
                (false, b'}') => self.depth = self.depth.saturating_sub(1),
                _ => {}
            }
        }
        self.depth > 0 && !in_string
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dash_for_allowed_keysalts_means_none_as_in_v7() {
        let record = read(br#"{"type":"policy","name":"p","allowed_keysalts":"-"}"#).ok();
        assert_eq!(record, "p".parse().ok().map(Policy::new).map(Record::Policy));
    }
}
