//! Parses `princ` and `policy` lines.

use crate::error::Fault;
use crate::fields::{Fields, Parsed};
use crate::format::PolicyFields;
use crate::{Attributes, Format, Key, Policy, PolicyName, Principal, Timestamp, TlData};

/// Fills `principal`, reusing its buffers, from what follows the word `princ`.
pub(crate) fn principal(line: &[u8], principal: &mut Principal) -> Parsed<()> {
    let Some(line) = line.strip_suffix(b";") else {
        let cause = "the record does not end in `;`, so it was cut or wrapped; get a whole copy";
        return Err(Fault::of_line(cause).into());
    };
    let mut fields = Fields::new(line);
    principal.base_length = fields.length("base length")?;
    let name_length = fields.word("name length")? as usize;
    let tl_count = fields.count("TL count")?;
    let key_count = fields.count("key count")?;
    let extra_length = fields.length("extra data length")?;

    let Some(name) = fields.text_of_length(name_length) else {
        let actual = fields.text("name")?.len();
        let cause = format!(
            "the name is {actual} bytes but its length field says {name_length}; \
             if it was edited by hand, set the third field to {actual}"
        );
        return Err(Fault::of_field("name", cause));
    };
    principal.name.assign(name).map_err(|invalid| Fault::of_field("name", invalid.0))?;
    principal.attributes = Attributes(fields.word("attributes")?);
    principal.max_life = fields.word("max life")?.cast_signed();
    principal.max_renewable_life = fields.word("max renewable life")?.cast_signed();
    principal.expiration = Timestamp(fields.word("expiration")?);
    principal.password_expiration = Timestamp(fields.word("password expiration")?);
    principal.counters.last_success = Timestamp(fields.word("last success")?);
    principal.counters.last_failed = Timestamp(fields.word("last failure")?);
    principal.counters.fail_auth_count = fields.word("failure count")?;

    lists(fields.clone(), tl_count, key_count, extra_length, principal)
        .map_err(|fault| miscount(fields, tl_count, key_count, extra_length).unwrap_or(fault))
}

fn lists(
    mut fields: Fields<'_>,
    tl_count: usize,
    key_count: usize,
    extra_length: u16,
    principal: &mut Principal,
) -> Parsed<()> {
    list(&mut fields, tl_count, "TL value", &mut principal.tl_data, tl_value)?;
    list(&mut fields, key_count, "key", &mut principal.keys, key)?;
    fields.octets("extra data", extra_length, &mut principal.extra_data)?;
    if !fields.is_empty() {
        return Err(Fault::of_field("extra data", "more fields follow it; were two lines joined?"));
    }
    Ok(())
}

/// The list grows as items are read, so that a count alone allocates nothing.
#[inline(always)]
fn list<T: Default>(
    fields: &mut Fields<'_>,
    count: usize,
    kind: &str,
    items: &mut Vec<T>,
    item: impl Fn(&mut Fields<'_>, &mut T) -> Parsed<()>,
) -> Parsed<()> {
    items.truncate(count);
    for index in 0..count {
        if index == items.len() {
            items.push(T::default());
        }
        item(fields, &mut items[index]).map_err(|fault| fault.within(kind, index))?;
    }
    Ok(())
}

#[inline]
fn tl_value(fields: &mut Fields<'_>, value: &mut TlData) -> Parsed<()> {
    value.kind = fields.kind("type")?;
    let length = fields.length("length")?;
    fields.octets("data", length, &mut value.contents)
}

#[inline]
fn key(fields: &mut Fields<'_>, key: &mut Key) -> Parsed<()> {
    let parts = fields.number("part count", 1..=2)?;
    // Releases before 1.14 print versions from 32768 up as negative.
    key.kvno = fields.number("version", i16::MIN.into()..=u16::MAX.into())? as u16;
    key.enctype = fields.kind("enctype")?;
    let length = fields.length("length")?;
    fields.octets("data", length, &mut key.contents)?;
    if parts == 1 {
        key.salt = None;
        return Ok(());
    }
    let salt = key.salt.get_or_insert_default();
    salt.kind = fields.kind("salt type")?;
    let length = fields.length("salt length")?;
    fields.octets("salt", length, &mut salt.contents)
}

/// Looks for other counts of tagged values and keys with which the line would parse. If there are
/// such counts, then a count is what is wrong with the line.
#[cold]
fn miscount(
    mut fields: Fields<'_>,
    tl_count: usize,
    key_count: usize,
    extra_length: u16,
) -> Option<Box<Fault>> {
    const MOST_TRIED: usize = 64;
    let mut value = TlData::default();
    let mut scratch = Key::default();
    for values in 0..MOST_TRIED {
        let mut rest = fields.clone();
        let mut keys = 0;
        loop {
            let mut end = rest.clone();
            if end.octets("", extra_length, &mut value.contents).is_ok() && end.is_empty() {
                let (field, place, actual, said) = if values == tl_count {
                    ("key count", "fifth", keys, key_count)
                } else {
                    ("TL count", "fourth", values, tl_count)
                };
                let cause = format!(
                    "it says {said} but the line holds {actual}; \
                     if it was edited by hand, set the {place} field to {actual}"
                );
                return Some(Fault::of_field(field, cause));
            }
            if key(&mut rest, &mut scratch).is_err() {
                break;
            }
            keys += 1;
        }
        tl_value(&mut fields, &mut value).ok()?;
    }
    None
}

/// What a policy line held besides the policy.
#[derive(PartialEq, Eq)]
pub(crate) enum PolicyEnd {
    /// The last field is a number, which a cut could have shortened unseen.
    Number,
    /// The last field's length is known.
    Counted,
    UnknownFields,
}

/// Parses what follows the word `policy`.
pub(crate) fn policy(line: &[u8], format: Format) -> Parsed<(Policy, PolicyEnd)> {
    let mut fields = Fields::new(line);
    let name = PolicyName::parse(fields.text("policy name")?);
    let mut policy =
        Policy::new(name.map_err(|invalid| Fault::of_field("policy name", invalid.0))?);
    policy.password_min_life = fields.word("minimum password life")?;
    policy.password_max_life = fields.word("maximum password life")?;
    policy.password_min_length = fields.word("minimum password length")?;
    policy.password_min_classes = fields.word("minimum character classes")?;
    policy.password_history = fields.word("password history")?;
    policy.reference_count = fields.word("reference count")?;
    if format.policy_fields() >= PolicyFields::Lockout {
        policy.max_failures = fields.word("max failures")?;
        policy.failure_interval = fields.word("failure interval")?;
        policy.lockout_duration = fields.word("lockout duration")?;
    }
    let mut end = PolicyEnd::Number;
    // Releases 1.8 to 1.10 stop here in ipropx, under the same header.
    let short = format == Format::Ipropx && fields.is_empty();
    if format.policy_fields() == PolicyFields::Ticket && !short {
        policy.attributes = Attributes(fields.word("attributes")?);
        policy.max_life = fields.word("max life")?;
        policy.max_renewable_life = fields.word("max renewable life")?;
        let keysalts = fields.text("allowed key/salts")?;
        if keysalts.contains(&0) {
            return Err(Fault::of_field("allowed key/salts", "holds a NUL byte"));
        }
        policy.allowed_keysalts = (keysalts != b"-").then(|| keysalts.to_vec());
        let count = fields.count("TL count")?;
        list(&mut fields, count, "TL value", &mut policy.tl_data, tl_value)?;
        end = PolicyEnd::Counted;
    }
    Ok((policy, if fields.is_empty() { end } else { PolicyEnd::UnknownFields }))
}
