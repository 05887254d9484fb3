//! Writes a record as a JSON object. Serialising through serde takes twice as long.

use std::fmt::Display;
use std::io::Write;

use serde_json::{Map, Value};

use super::VERSION;
use crate::tagged::modifier_bytes;
use crate::{Attributes, Enctype, Octets, Policy, PolicyName, Principal, Timestamp, TlData};

pub(crate) fn write_principal(principal: &Principal, output: &mut Vec<u8>) {
    // A tagged value gets a field of its own only if reading that field back gives exactly the same
    // bytes.
    let is_exact = |kind, again: &[u8]| principal.tl(kind) == Some(again);
    let lift_time = |kind, at: Timestamp| {
        Some(at).filter(|&at| at != Timestamp::NEVER && is_exact(kind, &at.0.to_le_bytes()))
    };
    let password_change = lift_time(TlData::LAST_PASSWORD_CHANGE, principal.last_password_change());
    let unlock = lift_time(TlData::LAST_ADMIN_UNLOCK, principal.last_admin_unlock());
    let modified = principal
        .last_modification()
        .filter(|(at, by)| is_exact(TlData::LAST_MODIFIER, &modifier_bytes(*at, by)));
    let lossy = |bytes| String::from_utf8_lossy(bytes).into_owned();
    let strings = principal.strings().next().map(|_| {
        principal
            .strings()
            .map(|(key, value)| (lossy(key), lossy(value).into()))
            .collect::<Map<_, _>>()
    });
    let strings =
        strings.filter(|strings| is_exact(TlData::STRING_ATTRIBUTES, &strings_bytes(strings)));
    let policy = lift_policy(principal);

    let mut json = Json(output);
    json.raw(r#"{"type":"principal","version":"#).number(VERSION);
    json.key("name").name(principal.name.as_bytes(), r"\");
    json.key("flags").flags(principal.attributes);
    json.key("max_life").number(principal.max_life);
    json.key("max_renewable_life").number(principal.max_renewable_life);
    json.key("expiration").time(principal.expiration);
    json.key("password_expiration").time(principal.password_expiration);
    json.key("last_success").time(principal.counters.last_success);
    json.key("last_failed").time(principal.counters.last_failed);
    json.key("fail_auth_count").number(principal.counters.fail_auth_count);
    json.key("policy").optional(policy.as_ref().map(|(name, _)| name.as_bytes()), r"\\");
    match &strings {
        Some(strings) => json.key("strings").serialised(strings),
        None => json.key("strings").raw("{}"),
    };
    json.key("last_password_change").time(password_change.unwrap_or_default());
    json.key("last_admin_unlock").time(unlock.unwrap_or_default());
    json.key("modified_at").time(modified.as_ref().map_or(Timestamp::NEVER, |(at, _)| *at));
    json.key("modified_by").optional(modified.as_ref().map(|(_, by)| by.as_bytes()), r"\");
    json.key("keys").list(&principal.keys, |json, key| {
        json.raw(r#"{"kvno":"#).number(key.kvno);
        json.key("enctype").word(Enctype(key.enctype)).key("key").hex(&key.contents);
        if let Some(salt) = &key.salt {
            json.key("salt_type").number(salt.kind).key("salt").hex(&salt.contents);
        }
        json.raw("}");
    });
    // For each type that gets a field of its own: the type, and the data of its first value that
    // stays in `tl`.
    let mut lifted = [
        password_change.map(|_| (TlData::LAST_PASSWORD_CHANGE, None)),
        unlock.map(|_| (TlData::LAST_ADMIN_UNLOCK, None)),
        modified.map(|_| (TlData::LAST_MODIFIER, None)),
        strings.map(|_| (TlData::STRING_ATTRIBUTES, None)),
        policy.as_ref().map(|(_, rest)| (TlData::KADMIN_DATA, Some(rest))),
    ];
    json.key("tl").list(&principal.tl_data, |json, value| {
        let first =
            lifted.iter_mut().find_map(|entry| entry.take_if(|(kind, _)| *kind == value.kind));
        json.tagged(value.kind, first.map_or(Some(&value.contents), |(_, rest)| rest));
    });
    if !principal.extra_data.is_empty() {
        json.key("extra_data").hex(&principal.extra_data);
    }
    if principal.base_length != 38 {
        json.key("base_length").number(principal.base_length);
    }
    json.raw("}");
}

fn strings_bytes(strings: &Map<String, Value>) -> Vec<u8> {
    let texts = strings.iter().flat_map(|(key, value)| [key, value.as_str().unwrap_or_default()]);
    texts.flat_map(|text| text.bytes().chain([0])).collect()
}

/// The policy, and kadmin's data without it, if the two make up that data exactly.
fn lift_policy(principal: &Principal) -> Option<(PolicyName, Octets)> {
    let policy = principal.policy()?;
    let data = principal.tl(TlData::KADMIN_DATA)?;
    let rest = crate::kadmin::with_policy(data, None)?;
    (crate::kadmin::with_policy(&rest, Some(&policy))? == data).then(|| (policy, rest.into()))
}

pub(crate) fn write_policy(policy: &Policy, output: &mut Vec<u8>) {
    let mut json = Json(output);
    json.raw(r#"{"type":"policy","version":"#).number(VERSION);
    json.key("name").name(policy.name.as_bytes(), r"\\");
    json.key("password_min_life").number(policy.password_min_life);
    json.key("password_max_life").number(policy.password_max_life);
    json.key("password_min_length").number(policy.password_min_length);
    json.key("password_min_classes").number(policy.password_min_classes);
    json.key("password_history").number(policy.password_history);
    json.key("reference_count").number(policy.reference_count);
    json.key("max_failures").number(policy.max_failures);
    json.key("failure_interval").number(policy.failure_interval);
    json.key("lockout_duration").number(policy.lockout_duration);
    json.key("flags").flags(policy.attributes);
    json.key("max_life").number(policy.max_life);
    json.key("max_renewable_life").number(policy.max_renewable_life);
    json.key("allowed_keysalts").optional(policy.allowed_keysalts.as_deref(), r"\\");
    json.key("tl")
        .list(&policy.tl_data, |json, value| json.tagged(value.kind, Some(&value.contents)));
    json.raw("}");
}

/// Appends to a `Vec`, which cannot fail.
struct Json<'a>(&'a mut Vec<u8>);

impl Json<'_> {
    #[inline]
    fn raw(&mut self, text: &str) -> &mut Self {
        self.0.extend_from_slice(text.as_bytes());
        self
    }

    /// Starts a field that is not the first.
    #[inline]
    fn key(&mut self, name: &str) -> &mut Self {
        self.raw(",\"").raw(name).raw("\":")
    }

    fn number(&mut self, number: impl itoa::Integer) -> &mut Self {
        self.raw(itoa::Buffer::new().format(number))
    }

    /// Text that needs no escapes.
    fn word(&mut self, word: impl Display) -> &mut Self {
        let _ = write!(self.0, "\"{word}\"");
        self
    }

    fn serialised(&mut self, value: &(impl serde::Serialize + ?Sized)) -> &mut Self {
        let _ = serde_json::to_writer(&mut *self.0, value);
        self
    }

    fn time(&mut self, time: Timestamp) -> &mut Self {
        if time == Timestamp::NEVER { self.raw("null") } else { self.word(time) }
    }

    fn hex(&mut self, bytes: &[u8]) -> &mut Self {
        let start = self.0.len() + 1;
        self.0.resize(start + bytes.len() * 2, b'"');
        let _ = const_hex::encode_to_slice(bytes, &mut self.0[start..]);
        self.raw("\"")
    }

    /// `\xNN` stands for a byte that is not UTF-8, so a real backslash becomes `backslash`. A
    /// principal's name has its own doubled already.
    fn name(&mut self, bytes: &[u8], backslash: &str) -> &mut Self {
        if let Some(text) = str::from_utf8(bytes).ok().filter(|text| !text.contains('\\')) {
            return self.serialised(text);
        }
        let mut text = String::new();
        for chunk in bytes.utf8_chunks() {
            text.push_str(&chunk.valid().replace('\\', backslash));
            text.extend(chunk.invalid().iter().map(|byte| format!("\\x{byte:02x}")));
        }
        self.serialised(&text)
    }

    fn optional(&mut self, name: Option<&[u8]>, backslash: &str) -> &mut Self {
        match name {
            Some(name) => self.name(name, backslash),
            None => self.raw("null"),
        }
    }

    fn flags(&mut self, flags: Attributes) {
        self.list(flags.names(), |json, name| _ = json.serialised(&name));
    }

    fn tagged(&mut self, kind: i16, data: Option<&Octets>) {
        self.raw(r#"{"type":"#).number(kind);
        if let Some(data) = data {
            self.key("data").hex(data);
        }
        self.raw("}");
    }

    fn list<T>(&mut self, items: impl IntoIterator<Item = T>, mut write: impl FnMut(&mut Self, T)) {
        self.raw("[");
        for (index, item) in items.into_iter().enumerate() {
            write(self.raw(if index > 0 { "," } else { "" }), item);
        }
        self.raw("]");
    }
}
