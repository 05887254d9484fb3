//! A quick way to read the principals that nearly every file consists of: short, with no escape in
//! any text, and with every number in plain digits.
//!
//! It never refuses anything. Whatever it is unsure of goes to the general reader, which builds a
//! tree of values first and so can name the place of a fault.

use super::read::{Lifted, place_values, time_of};
use crate::tagged::modifier_bytes;
use crate::{Attributes, Enctype, Key, Octets, PolicyName, Principal, PrincipalName};
use crate::{Salt, Timestamp};

/// No value or list within a text of this length can pass the limits of a record.
const MAX_BYTES: usize = 32 << 10;

/// The principal that the general reader would give, or `None` to leave the text to that.
pub(super) fn read(text: &[u8]) -> Option<Principal> {
    if text.len() > MAX_BYTES || memchr::memchr(b'\\', text).is_some() {
        return None;
    }
    let mut input = Input(str::from_utf8(text).ok()?);
    let principal = input.principal()?;
    input.0.is_empty().then_some(principal)
}

/// The fields of a principal, as far as they have come.
#[derive(Default)]
struct Fields<'a> {
    kind: Option<&'a str>,
    version: Option<u32>,
    name: Option<PrincipalName>,
    flags: Option<Attributes>,
    max_life: Option<i32>,
    max_renewable_life: Option<i32>,
    expiration: Option<Timestamp>,
    password_expiration: Option<Timestamp>,
    last_success: Option<Timestamp>,
    last_failed: Option<Timestamp>,
    fail_auth_count: Option<u32>,
    policy: Option<Option<PolicyName>>,
    strings: Option<Vec<u8>>,
    last_password_change: Option<Timestamp>,
    last_admin_unlock: Option<Timestamp>,
    modified_at: Option<Timestamp>,
    modified_by: Option<Option<PrincipalName>>,
    keys: Option<Vec<Key>>,
    tl: Option<Vec<(i16, Option<Octets>)>>,
    extra_data: Option<Octets>,
    base_length: Option<u16>,
}

impl Fields<'_> {
    fn into_principal(self) -> Option<Principal> {
        if self.kind != Some("principal") || self.version.unwrap_or(0) > super::VERSION {
            return None;
        }
        let mut principal = Principal {
            name: self.name?,
            attributes: self.flags.unwrap_or_default(),
            max_life: self.max_life.unwrap_or(0),
            max_renewable_life: self.max_renewable_life.unwrap_or(0),
            expiration: self.expiration.unwrap_or_default(),
            password_expiration: self.password_expiration.unwrap_or_default(),
            keys: self.keys.unwrap_or_default(),
            extra_data: self.extra_data.unwrap_or_default(),
            ..Principal::default()
        };
        principal.counters.last_success = self.last_success.unwrap_or_default();
        principal.counters.last_failed = self.last_failed.unwrap_or_default();
        principal.counters.fail_auth_count = self.fail_auth_count.unwrap_or(0);
        principal.base_length = self.base_length.unwrap_or(principal.base_length);

        let lifted = Lifted {
            last_password_change: self.last_password_change.unwrap_or_default(),
            last_admin_unlock: self.last_admin_unlock.unwrap_or_default(),
            modifier: match (self.modified_at.unwrap_or_default(), self.modified_by.flatten()) {
                (at, Some(by)) => Some(modifier_bytes(at, &by)),
                (Timestamp::NEVER, None) => None,
                (_, None) => return None,
            },
            strings: self.strings.unwrap_or_default(),
        };
        place_values(&mut principal, self.tl.unwrap_or_default(), lifted);
        if let Some(policy) = self.policy.flatten() {
            principal.set_policy(Some(&policy));
        }
        Some(principal)
    }
}

/// Keeps a field's value. `None` if it has none, or was given before.
fn once<T>(field: &mut Option<T>, value: Option<T>) -> Option<()> {
    field.replace(value?).is_none().then_some(())
}

/// What is left of a text that has no backslash.
struct Input<'a>(&'a str);

impl<'a> Input<'a> {
    fn principal(&mut self) -> Option<Principal> {
        let mut fields = Fields::default();
        self.object(|input, name| match name {
            "type" => once(&mut fields.kind, input.quoted()),
            "version" => once(&mut fields.version, input.number()),
            "name" => once(&mut fields.name, input.parsed()),
            "flags" => once(&mut fields.flags, input.flags()),
            "max_life" => once(&mut fields.max_life, input.number()),
            "max_renewable_life" => once(&mut fields.max_renewable_life, input.number()),
            "expiration" => once(&mut fields.expiration, input.time()),
            "password_expiration" => once(&mut fields.password_expiration, input.time()),
            "last_success" => once(&mut fields.last_success, input.time()),
            "last_failed" => once(&mut fields.last_failed, input.time()),
            "fail_auth_count" => once(&mut fields.fail_auth_count, input.number()),
            "policy" => once(&mut fields.policy, input.null_or(Self::parsed)),
            "strings" => once(&mut fields.strings, input.strings()),
            "last_password_change" => once(&mut fields.last_password_change, input.time()),
            "last_admin_unlock" => once(&mut fields.last_admin_unlock, input.time()),
            "modified_at" => once(&mut fields.modified_at, input.time()),
            "modified_by" => once(&mut fields.modified_by, input.null_or(Self::parsed)),
            "keys" => once(&mut fields.keys, input.list(Self::key)),
            "tl" => once(&mut fields.tl, input.list(Self::tagged)),
            "extra_data" => once(&mut fields.extra_data, input.hex()),
            "base_length" => once(&mut fields.base_length, input.number()),
            _ => None,
        })?;
        fields.into_principal()
    }

    fn key(&mut self) -> Option<Key> {
        let mut kvno = None;
        let mut enctype: Option<Enctype> = None;
        let mut contents = None;
        let mut salt_type = None;
        let mut salt = None;
        self.object(|input, name| match name {
            "kvno" => once(&mut kvno, input.number()),
            "enctype" => once(&mut enctype, input.parsed()),
            "key" => once(&mut contents, input.hex()),
            "salt_type" => once(&mut salt_type, input.number()),
            "salt" => once(&mut salt, input.hex()),
            _ => None,
        })?;
        let salt = (salt_type.is_some() || salt.is_some())
            .then(|| Salt { kind: salt_type.unwrap_or(0), contents: salt.unwrap_or_default() });
        Some(Key { kvno: kvno?, enctype: enctype?.0, contents: contents?, salt })
    }

    fn tagged(&mut self) -> Option<(i16, Option<Octets>)> {
        let mut kind = None;
        let mut data = None;
        self.object(|input, name| match name {
            "type" => once(&mut kind, input.number()),
            "data" => once(&mut data, input.hex()),
            _ => None,
        })?;
        Some((kind?, data))
    }

    fn strings(&mut self) -> Option<Vec<u8>> {
        let mut keys = std::collections::BTreeSet::new();
        let mut data = Vec::new();
        self.object(|input, key| {
            for text in [without_controls(key)?, input.text()?] {
                data.extend_from_slice(text.as_bytes());
                data.push(0);
            }
            keys.insert(key).then_some(())
        })?;
        Some(data)
    }

    fn flags(&mut self) -> Option<Attributes> {
        let flags = self.list(|input| Attributes::named(input.quoted()?))?;
        Some(flags.into_iter().fold(Attributes::default(), |all, flag| all | flag))
    }

    fn time(&mut self) -> Option<Timestamp> {
        let time = self.null_or(|input| match input.peek()? {
            b'"' => time_of(input.text()?),
            _ => input.number().map(Timestamp),
        });
        time.map(Option::unwrap_or_default)
    }

    fn hex(&mut self) -> Option<Octets> {
        const_hex::decode(self.quoted()?).ok().map(Octets::from)
    }

    fn parsed<T: std::str::FromStr>(&mut self) -> Option<T> {
        self.text()?.parse().ok()
    }

    fn text(&mut self) -> Option<&'a str> {
        without_controls(self.quoted()?)
    }

    /// A text that may hold control characters, which JSON does not allow.
    #[inline]
    fn quoted(&mut self) -> Option<&'a str> {
        self.expect(b'"')?;
        let text = &self.0[..memchr::memchr(b'"', self.0.as_bytes())?];
        self.0 = &self.0[text.len() + 1..];
        Some(text)
    }

    /// A fraction or an exponent is left unread, and so fails as the next mark.
    fn number<N: TryFrom<i64>>(&mut self) -> Option<N> {
        let sign = if self.take(b'-') { -1 } else { 1 };
        let (digits, rest) = self.0.split_at(self.0.bytes().take_while(u8::is_ascii_digit).count());
        if digits.len() > 1 && digits.starts_with('0') {
            return None;
        }
        self.0 = rest;
        N::try_from(sign * digits.parse::<i64>().ok()?).ok()
    }

    fn null_or<T>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<Option<T>> {
        if self.peek()? != b'n' {
            return read(self).map(Some);
        }
        self.0 = self.0.strip_prefix("null")?;
        Some(None)
    }

    fn list<T>(&mut self, read: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let mut items = Vec::new();
        self.series(b'[', b']', |input| read(input).map(|item| items.push(item)))?;
        Some(items)
    }

    /// Has `read` take the value of each field.
    fn object(&mut self, mut read: impl FnMut(&mut Self, &'a str) -> Option<()>) -> Option<()> {
        self.series(b'{', b'}', |input| {
            let name = input.quoted()?;
            input.expect(b':')?;
            read(input, name)
        })
    }

    fn series(
        &mut self,
        opening: u8,
        closing: u8,
        mut read: impl FnMut(&mut Self) -> Option<()>,
    ) -> Option<()> {
        self.expect(opening)?;
        if self.take(closing) {
            return Some(());
        }
        read(self)?;
        while self.take(b',') {
            read(self)?;
        }
        self.expect(closing)
    }

    #[inline]
    fn expect(&mut self, mark: u8) -> Option<()> {
        self.take(mark).then_some(())
    }

    /// Passes over white space, and then over `mark` if that is next.
    #[inline]
    fn take(&mut self, mark: u8) -> bool {
        let is_next = self.peek() == Some(mark);
        if is_next {
            self.0 = &self.0[1..];
        }
        is_next
    }

    /// Passes over white space, and gives the byte after it.
    #[inline]
    fn peek(&mut self) -> Option<u8> {
        loop {
            match *self.0.as_bytes().first()? {
                b' ' | b'\n' | b'\t' | b'\r' => self.0 = &self.0[1..],
                byte => return Some(byte),
            }
        }
    }
}

fn without_controls(text: &str) -> Option<&str> {
    let has_control = text.bytes().fold(false, |found, byte| found | (byte < b' '));
    (!has_control).then_some(text)
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;
    use crate::{Reader, Record};

    #[rustfmt::skip]
    const VALUES: &[&str] = &[
        "null", "true", "0", "-0", "1", "-1", "01", "- 1", "+1", "2", "1.0", "1e1", "1.5", "32767",
        "32768", "-32769", "65535", "65536", "2147483648", "-2147483648", "4294967295", "4294967296",
        "99999999999999999999", "[]", "{}", "[1,]", r#""""#, r#""00""#, r#""0xAb""#, r#""0""#,
        r#""18""#, r#""a@B""#, r#""é@B""#, r#""a@B@C""#, r#""a\\x41@B""#, "\"a\t@B\"", r#""policy""#,
        r#""2040-01-31T00:00:00Z""#, r#""2040-01-31 00:00:00.5+01:00""#, r#""2200-01-01T00:00:00Z""#,
        r#""1970-01-01T00:00:00Z""#, r#"["new_princ","0x00000400"]"#, r#"[""]"#, r#"{"a":"b","c":""}"#,
        r#"{"a":"b","a":"c"}"#, "{\"\u{1}\":\"\"}", r#"[{"type":11},{"type":1},{"type":3},{"type":1}]"#,
    ];
    const RARE_FIELDS: &[&str] = &["extra_data", "base_length", "salt", "salt_type", "data", "x"];

    fn samples() -> Vec<String> {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/mit-1.20/v7.dump");
        let principals = Reader::open(path).unwrap().filter_map(|it| it.unwrap().into_principal());
        let write = |principal| {
            let mut text = Vec::new();
            crate::jsonl::write_principal(&principal, &mut text);
            String::from_utf8(text).unwrap()
        };
        principals.map(write).filter(|text| text.len() < 4096).collect()
    }

    /// The value as text, with some of its parts replaced, dropped, repeated, added or moved.
    fn edited(value: &Value, rng: &mut fastrand::Rng) -> String {
        let any_value = |rng: &mut fastrand::Rng| *rng.choice(VALUES).unwrap();
        let (opening, mut parts, closing): (_, Vec<_>, _) = match value {
            _ if rng.u8(..50) == 0 => return any_value(rng).into(),
            Value::Array(items) => ('[', items.iter().map(|it| edited(it, rng)).collect(), ']'),
            Value::Object(fields) => {
                let field = |(name, it)| format!("{name:?}:{}", edited(it, rng));
                ('{', fields.iter().map(field).collect(), '}')
            }
            _ => return value.to_string(),
        };
        match (rng.u8(..40), rng.choice(0..parts.len())) {
            (0, Some(index)) => drop(parts.remove(index)),
            (1, Some(index)) => parts.push(parts[index].clone()),
            (2, _) => {
                parts.push(format!("{:?}:{}", rng.choice(RARE_FIELDS).unwrap(), any_value(rng)))
            }
            (3..8, _) => rng.shuffle(&mut parts),
            _ => {}
        }
        format!("{opening}{}{closing}", parts.join(rng.choice([",", ", ", "\r\n,\t"]).unwrap()))
    }

    #[test]
    fn whatever_is_read_quickly_is_read_the_same_by_the_general_reader() {
        let samples: Vec<Value> = samples().iter().map(|text| text.parse().unwrap()).collect();
        let mut rng = fastrand::Rng::with_seed(1);
        let mut taken = 0;
        for _ in 0..20_000 {
            let mut text = edited(rng.choice(&samples).unwrap(), &mut rng).into_bytes();
            let place = rng.usize(..text.len());
            let byte = *rng.choice(b"\"\\{}[],:-.e0 \n\x0c\0\xc3").unwrap();
            match rng.u8(..10) {
                0 => text[place] = byte,
                1 => text.insert(place, byte),
                2 => drop(text.remove(place)),
                3 => text.push(byte),
                _ => {}
            }
            let general = crate::jsonl::read::read(&text).ok();
            let shown = String::from_utf8_lossy(&text);
            if let Some(principal) = read(&text) {
                assert_eq!(general, Some(Record::Principal(principal)), "{shown}");
                taken += 1;
            }
            if let (Some((_, name)), Some(Record::Principal(principal))) =
                (crate::jsonl::skim(&text), general)
            {
                assert_eq!(&*name, principal.name.as_bytes(), "{shown}");
            }
        }
        assert!((2_000..18_000).contains(&taken), "{taken}");
    }

    #[test]
    fn what_the_writer_writes_is_read_quickly_unless_it_has_an_escape() {
        for text in samples() {
            assert_eq!(read(text.as_bytes()).is_none(), text.contains('\\'), "{text}");
            assert!(crate::jsonl::skim(text.as_bytes()).is_some(), "{text}");
        }
    }
}
