//! Records as JSON objects, for editing with tools like jq.
//!
//! Nothing is said twice, so no edit can be overruled: a tagged value that has a field of its own
//! stays in `tl` only as a bare type, which keeps its place.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::error::Fault;
use crate::fields::Parsed;
use crate::{
    Attributes, Enctype, Invalid, Key, Octets, Policy, PolicyName, Principal, PrincipalName,
};
use crate::{Record, Salt, Timestamp, TlData};

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
#[expect(clippy::large_enum_variant, reason = "only one exists at a time")]
enum Object {
    Principal(PrincipalObject),
    Policy(PolicyObject),
}

#[derive(Default, Serialize, Deserialize)]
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
    #[serde(skip_serializing_if = "Option::is_none")]
    extra_data: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    base_length: Option<u16>,
}

#[derive(Default, Serialize, Deserialize)]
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

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct KeyObject {
    kvno: u16,
    enctype: Loose,
    key: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    salt_type: Option<i16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    salt: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct TlObject {
    #[serde(rename = "type")]
    kind: i16,
    #[serde(skip_serializing_if = "Option::is_none")]
    data: Option<String>,
}

/// A time or an enctype: written as text, and read as either.
#[derive(Serialize, Deserialize)]
#[serde(untagged, expecting = "a time or enctype must be text or a whole number")]
enum Loose {
    Text(String),
    Number(i64),
}

pub(crate) fn write_principal(principal: &Principal, output: &mut Vec<u8>) -> Result<(), Invalid> {
    let mut tl: Vec<_> = principal.tl_data.iter().map(tl_object).collect();
    // A value gets a field only if that field would give the very same bytes back.
    let mut lift = |kind: i16, again: &[u8], rest: Option<&[u8]>| {
        let is_exact = principal.tl(kind) == Some(again);
        if let Some(first) = tl.iter_mut().find(|value| value.kind == kind).filter(|_| is_exact) {
            first.data = rest.map(const_hex::encode);
        }
        is_exact
    };
    let mut lift_time =
        |kind, at: Timestamp| time(at).filter(|_| lift(kind, &at.0.to_le_bytes(), None));
    let last_password_change =
        lift_time(TlData::LAST_PASSWORD_CHANGE, principal.last_password_change());
    let last_admin_unlock = lift_time(TlData::LAST_ADMIN_UNLOCK, principal.last_admin_unlock());
    let modified = principal
        .last_modification()
        .filter(|(at, by)| lift(TlData::LAST_MODIFIER, &modifier_bytes(*at, by), None));
    let strings: Map<_, _> =
        principal.strings().map(|(key, value)| (lossy(key), lossy(value).into())).collect();
    let has_strings = !strings.is_empty()
        && strings_bytes(&strings).is_ok_and(|again| lift(TlData::STRING_ATTRIBUTES, &again, None));
    let policy = principal.policy().filter(|policy| {
        let mut scratch = Principal::default();
        scratch.set_tl(TlData::KADMIN_DATA, principal.tl(TlData::KADMIN_DATA).unwrap_or_default());
        let [rest, again] = [None, Some(policy)].map(|policy| {
            scratch.set_policy(policy);
            scratch.tl_data[0].contents.clone()
        });
        lift(TlData::KADMIN_DATA, &again, Some(&rest))
    });
    let key = |key: &Key| KeyObject {
        kvno: key.kvno,
        enctype: Loose::Text(Enctype(key.enctype).to_string()),
        key: const_hex::encode(&*key.contents),
        salt_type: key.salt.as_ref().map(|salt| salt.kind),
        salt: key.salt.as_ref().map(|salt| const_hex::encode(&*salt.contents)),
    };
    let object = PrincipalObject {
        version: VERSION,
        name: name_text(&principal.name),
        flags: principal.attributes.names().collect(),
        max_life: principal.max_life,
        max_renewable_life: principal.max_renewable_life,
        expiration: time(principal.expiration),
        password_expiration: time(principal.password_expiration),
        last_success: time(principal.counters.last_success),
        last_failed: time(principal.counters.last_failed),
        fail_auth_count: principal.counters.fail_auth_count,
        policy: policy.map(|name| plain_text(name.as_bytes())),
        strings: if has_strings { strings } else { Map::new() },
        last_password_change,
        last_admin_unlock,
        modified_at: modified.as_ref().and_then(|(at, _)| time(*at)),
        modified_by: modified.map(|(_, by)| name_text(&by)),
        keys: principal.keys.iter().map(key).collect(),
        tl,
        extra_data: (!principal.extra_data.is_empty())
            .then(|| const_hex::encode(&*principal.extra_data)),
        base_length: Some(principal.base_length).filter(|&length| length != 38),
    };
    write(&Object::Principal(object), output)
}

pub(crate) fn write_policy(policy: &Policy, output: &mut Vec<u8>) -> Result<(), Invalid> {
    let object = PolicyObject {
        version: VERSION,
        name: plain_text(policy.name.as_bytes()),
        password_min_life: policy.password_min_life,
        password_max_life: policy.password_max_life,
        password_min_length: Some(policy.password_min_length),
        password_min_classes: Some(policy.password_min_classes),
        password_history: Some(policy.password_history),
        reference_count: policy.reference_count,
        max_failures: policy.max_failures,
        failure_interval: policy.failure_interval,
        lockout_duration: policy.lockout_duration,
        flags: policy.attributes.names().collect(),
        max_life: policy.max_life,
        max_renewable_life: policy.max_renewable_life,
        allowed_keysalts: policy.allowed_keysalts.as_deref().map(plain_text),
        tl: policy.tl_data.iter().map(tl_object).collect(),
    };
    write(&Object::Policy(object), output)
}

fn write(object: &Object, output: &mut Vec<u8>) -> Result<(), Invalid> {
    serde_json::to_writer(output, object).map_err(|error| Invalid(error.to_string()))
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

fn tl_object(value: &TlData) -> TlObject {
    TlObject { kind: value.kind, data: Some(const_hex::encode(&*value.contents)) }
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

fn time(time: Timestamp) -> Option<Loose> {
    (time != Timestamp::NEVER).then(|| Loose::Text(time.to_string()))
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

fn modifier_bytes(at: Timestamp, by: &PrincipalName) -> Vec<u8> {
    [&at.0.to_le_bytes(), by.as_bytes(), &[0]].concat()
}

fn strings_bytes(strings: &Map<String, Value>) -> Parsed<Vec<u8>> {
    let texts = strings.iter().flat_map(|(key, value)| [Some(key.as_str()), value.as_str()]);
    let terminated = texts
        .map(|text| text.filter(|text| !text.contains('\0')).map(|text| [text, "\0"].concat()));
    let all = terminated.collect::<Option<String>>();
    all.map(String::into_bytes)
        .ok_or_else(|| Fault::of_field("strings", "each value must be text, with no NUL"))
}

fn lossy(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}

/// A name doubles its own backslashes already, so `\xNN` can stand for a byte that is not UTF-8.
fn name_text(name: &PrincipalName) -> String {
    text(name.as_bytes(), r"\")
}

fn plain_text(bytes: &[u8]) -> String {
    text(bytes, r"\\")
}

fn text(bytes: &[u8], backslash: &str) -> String {
    bytes.utf8_chunks().fold(String::new(), |mut text, chunk| {
        text.push_str(&chunk.valid().replace('\\', backslash));
        text.extend(chunk.invalid().iter().map(|byte| format!("\\x{byte:02x}")));
        text
    })
}

/// The reverse of [`text`]. `doubled` is what two backslashes stand for.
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
