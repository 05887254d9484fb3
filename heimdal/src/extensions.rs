//! The extensions at the end of a line of Heimdal's own dump: `HDB-extension` in its `hdb.asn1`.

use anyhow::{Context, Result, ensure};
use kreplica_dump::PrincipalName;
use yasna::tags::{TAG_GENERALIZEDTIME, TAG_GENERALSTRING};
use yasna::{ASN1Error, ASN1ErrorKind, ASN1Result, BERReader, BERReaderSeq, Tag};
use zeroize::Zeroizing;

use crate::entry::{Entry, Key, KeySet, Salt, Sealing, Seconds};
use crate::values;

/// The most items in any list. One of MIT's records holds no more keys than this.
pub(crate) const MAX_ITEMS: usize = i16::MAX as usize;

const ALIASES: u64 = 6;
const LAST_PASSWORD_CHANGE: u64 = 7;
const OLD_KEYS: u64 = 9;
const EMPTY_LIST: &[u8] = &[0x30, 0];
/// The name `default` as a UTF8String. Heimdal means "no policy" by it.
const DEFAULT_POLICY: &[u8] = b"\x0c\x07default";

pub(crate) fn apply(der: &[u8], entry: &mut Entry) -> Result<()> {
    let parsed = yasna::parse_der(der, |der| {
        der.read_sequence(|fields| {
            // Whether the extension is mandatory. Heimdal leaves that byte unset in some.
            fields.next().read_der()?;
            field(fields, 1, |choice| {
                let tag = choice.lookahead_tag()?;
                choice.read_tagged(tag, |value| read_value(tag.tag_number, value, entry))
            })?;
            skip_rest(fields)
        })
    });
    parsed.ok().context("it is malformed; was the line cut or edited?")?;
    let key_count: usize = entry.old.iter().map(|set| set.keys.len().max(1)).sum();
    ensure!(key_count.max(entry.aliases.len()) <= MAX_ITEMS, "it has too many keys or aliases");
    Ok(())
}

fn read_value(kind: u64, value: BERReader<'_, '_>, entry: &mut Entry) -> ASN1Result<()> {
    match kind {
        ALIASES => value.read_sequence(|fields| {
            if field(fields, 0, |it| it.read_bool())? {
                entry.losses.insert("aliases that match in any letter case");
            }
            entry.aliases.extend(field(fields, 1, |it| list(it, principal))?);
            Ok(())
        })?,
        LAST_PASSWORD_CHANGE => entry.password_changed = Some(time(value)?),
        OLD_KEYS => entry.old.extend(list(value, key_set)?),
        _ => {
            // It may be a password.
            let value = Zeroizing::new(value.read_der()?);
            if ![EMPTY_LIST, DEFAULT_POLICY].contains(&&value[..]) {
                entry.losses.insert(loss(kind));
            }
        }
    }
    Ok(())
}

fn loss(kind: u64) -> &'static str {
    match kind {
        0 | 1 | 8 => "the PKINIT names or certificates",
        2 => "the targets for constrained delegation",
        4 => "the LAN Manager hash",
        5 => "the stored copy of the password",
        10 | 11 => "the limit on the use of old keys",
        12 => "the policy name",
        13 => "the principal's number",
        14 => "the schedule of key rotation",
        15 => "the krb5.conf settings",
        _ => "an unknown extension",
    }
}

fn principal(der: BERReader<'_, '_>) -> ASN1Result<PrincipalName> {
    let text = |der: BERReader<'_, '_>| bytes_of_type(der, TAG_GENERALSTRING);
    der.read_sequence(|fields| {
        let components = field(fields, 0, |name| {
            name.read_sequence(|fields| {
                let _name_type = field(fields, 0, |it| it.read_i64())?;
                field(fields, 1, |it| list(it, text))
            })
        })?;
        Ok(PrincipalName::from_parts(components, &field(fields, 1, text)?))
    })
}

fn key_set(der: BERReader<'_, '_>) -> ASN1Result<KeySet> {
    der.read_sequence(|fields| {
        let kvno = field(fields, 0, |it| it.read_u32())?;
        let keys = field(fields, 1, |it| list(it, key))?;
        skip_rest(fields)?;
        Ok(KeySet { kvno, keys })
    })
}

fn key(der: BERReader<'_, '_>) -> ASN1Result<Key> {
    der.read_sequence(|fields| {
        let version = optional_field(fields, 0, |it| it.read_u32())?;
        let (enctype, bytes) = field(fields, 1, encryption_key)?;
        let salt = optional_field(fields, 2, salt)?.unwrap_or(Salt::OfName);
        let sealing = version.map_or(Sealing::Clear, |version| Sealing::Sealed(Some(version)));
        Ok(Key { enctype, sealing, bytes, salt })
    })
}

/// Kerberos's `EncryptionKey`: an enctype and a key.
pub(crate) fn encryption_key(der: BERReader<'_, '_>) -> ASN1Result<(i32, Zeroizing<Vec<u8>>)> {
    der.read_sequence(|fields| {
        let enctype = field(fields, 0, |it| it.read_i32())?;
        Ok((enctype, Zeroizing::new(field(fields, 1, |it| it.read_bytes())?)))
    })
}

fn salt(der: BERReader<'_, '_>) -> ASN1Result<Salt> {
    der.read_sequence(|fields| {
        let kind = field(fields, 0, |it| it.read_u32())?;
        let bytes = field(fields, 1, |it| it.read_bytes())?;
        skip_rest(fields)?;
        Ok(Salt::new(kind, bytes))
    })
}

fn time(der: BERReader<'_, '_>) -> ASN1Result<Seconds> {
    let text = bytes_of_type(der, TAG_GENERALIZEDTIME)?;
    text.strip_suffix(b"Z").and_then(|digits| values::time(digits).ok()).ok_or_else(invalid)
}

fn bytes_of_type(der: BERReader<'_, '_>, tag: Tag) -> ASN1Result<Vec<u8>> {
    der.read_tagged_implicit(tag, |it| it.read_bytes())
}

fn field<T>(
    fields: &mut BERReaderSeq<'_, '_>,
    tag: u64,
    read: impl FnOnce(BERReader<'_, '_>) -> ASN1Result<T>,
) -> ASN1Result<T> {
    fields.next().read_tagged(Tag::context(tag), read)
}

fn optional_field<T>(
    fields: &mut BERReaderSeq<'_, '_>,
    tag: u64,
    read: impl FnOnce(BERReader<'_, '_>) -> ASN1Result<T>,
) -> ASN1Result<Option<T>> {
    fields.read_optional(|it| it.read_tagged(Tag::context(tag), read))
}

fn list<T>(
    der: BERReader<'_, '_>,
    read: impl Fn(BERReader<'_, '_>) -> ASN1Result<T>,
) -> ASN1Result<Vec<T>> {
    let mut items = Vec::new();
    der.read_sequence_of(|item| {
        items.push(read(item)?);
        if items.len() > MAX_ITEMS { Err(invalid()) } else { Ok(()) }
    })?;
    Ok(items)
}

/// Passes over fields that MIT has no use for, such as when a set of keys was made.
fn skip_rest(fields: &mut BERReaderSeq<'_, '_>) -> ASN1Result<()> {
    while fields.read_optional(|it| it.read_der())?.is_some() {}
    Ok(())
}

fn invalid() -> ASN1Error {
    ASN1Error::new(ASN1ErrorKind::Invalid)
}
