//! A line of Heimdal's own dump, which `kadmin -l dump` writes.

use anyhow::{Context, Result, bail, ensure};
use kreplica_dump::PrincipalName;
use kreplica_dump::internal::split_unescaped;
use zeroize::Zeroizing;

use crate::entry::{Entry, Event, Key, KeySet, Salt, Sealing};
use crate::values::{hex, number, time, word};
use crate::{extensions, flags};

const FIELDS: usize = 12;

pub(crate) fn parse(line: &[u8]) -> Result<Entry> {
    let fields = split_unescaped(line, b" \t").filter(|field| !field.is_empty());
    let fields: Vec<_> = fields.take(FIELDS + 1).collect();
    let &[
        name,
        keys,
        created,
        modified,
        valid_from,
        valid_until,
        password_until,
        max_life,
        max_renewable_life,
        flags,
        generation,
        extensions,
    ] = &fields[..]
    else {
        match fields.len() {
            count @ ..FIELDS => bail!(
                "a line of Heimdal's dump has {FIELDS} fields, and this has {count}; was it cut or \
                 wrapped?"
            ),
            _ => bail!("this line has more than {FIELDS} fields; were two lines joined?"),
        }
    };
    let created = optional(created, event).context("creation")?;
    let mut entry = Entry {
        name: PrincipalName::parse(name).context("name")?,
        current: key_set(keys).context("keys")?,
        modified: optional(modified, event).context("last modification")?.or(created),
        valid_from: optional(valid_from, time).context("start of validity")?,
        valid_until: optional(valid_until, time).context("expiration")?,
        password_until: optional(password_until, time).context("password expiration")?,
        max_life: optional(max_life, word).context("max life")?,
        max_renewable_life: optional(max_renewable_life, word).context("max renewable life")?,
        ..Entry::default()
    };
    flags::apply(word(flags).context("flags")?, &mut entry);
    // MIT has no use for the generation. It is read only to notice fields that have moved.
    optional(generation, |text| time(before(b':', text).0)).context("generation")?;
    if extensions != b"-" {
        for (text, number) in extensions.split(|&byte| byte == b':').zip(1..) {
            hex(text)
                .and_then(|der| extensions::apply(&der, &mut entry))
                .with_context(|| format!("extension {number}"))?;
        }
    }
    Ok(entry)
}

fn optional<T>(text: &[u8], parse: impl Fn(&[u8]) -> Result<T>) -> Result<Option<T>> {
    (text != b"-").then(|| parse(text)).transpose()
}

/// What is before the first `mark`, and what is after it.
fn before(mark: u8, text: &[u8]) -> (&[u8], Option<&[u8]>) {
    match text.iter().position(|&byte| byte == mark) {
        Some(place) => (&text[..place], Some(&text[place + 1..])),
        None => (text, None),
    }
}

/// `TIME:NAME`.
fn event(text: &[u8]) -> Result<Event> {
    let (when, by) = before(b':', text);
    let by = by.filter(|&name| name != b"UNKNOWN").map(PrincipalName::parse).transpose()?;
    Ok(Event { time: time(when)?, by })
}

/// `KVNO`, and then `:MKVNO:ENCTYPE:KEY:SALT` for each key.
fn key_set(text: &[u8]) -> Result<KeySet> {
    let mut parts = text.split(|&byte| byte == b':');
    let kvno = word(parts.next().unwrap_or_default()).context("version")?;
    let mut keys = Vec::new();
    while let Some(master_version) = parts.next() {
        ensure!(keys.len() < extensions::MAX_ITEMS, "there are too many");
        let (Some(enctype), Some(bytes), Some(salt)) = (parts.next(), parts.next(), parts.next())
        else {
            bail!("each key has four parts, with a colon before each");
        };
        let key = key(master_version, enctype, bytes, salt);
        keys.push(key.with_context(|| format!("key {}", keys.len() + 1))?);
    }
    Ok(KeySet { kvno, keys })
}

fn key(master_version: &[u8], enctype: &[u8], bytes: &[u8], salt: &[u8]) -> Result<Key> {
    Ok(Key {
        sealing: match master_version {
            b"" => Sealing::Clear,
            version => Sealing::Sealed(Some(word(version).context("master key version")?)),
        },
        enctype: number(enctype).context("enctype")?,
        bytes: octets(bytes)?,
        salt: optional(salt, typed_salt).context("salt")?.unwrap_or(Salt::OfName),
    })
}

/// `TYPE/VALUE`.
fn typed_salt(text: &[u8]) -> Result<Salt> {
    let (kind, value) = before(b'/', text);
    let value = value.context("expected - or TYPE/VALUE")?;
    Ok(Salt::new(word(kind)?, octets(value)?.to_vec()))
}

/// Heimdal quotes bytes that are all letters, digits or dots, and writes any others in hex.
fn octets(text: &[u8]) -> Result<Zeroizing<Vec<u8>>> {
    match text {
        [b'"', quoted @ .., b'"'] => {
            ensure!(!quoted.contains(&b'"'), "a quote stands within quotes");
            Ok(Zeroizing::new(quoted.to_vec()))
        }
        _ => hex(text),
    }
}
