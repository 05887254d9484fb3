//! A line of `kadmin -l dump -f MIT`. It looks like MIT's, but MIT's rules do not hold: the key count
//! can be wrong, the times have the size of the host's `time_t`, and a salt's type says nothing.

use anyhow::{Context, Result, bail, ensure};
use kreplica_dump::{Attributes, PrincipalName, TlData};
use zeroize::Zeroizing;

use crate::entry::{Entry, Event, Key, KeySet, Salt, Sealing, Seconds};
use crate::extensions::MAX_ITEMS;
use crate::values::{hex, number, word};

pub(crate) const HEADER: &[u8] = b"kdb5_util load_dump version 5";
pub(crate) const IS_MITS: &str = "this is a dump that MIT or kreplica wrote, not Heimdal; load it \
    as it is, with `kreplica load`";

const AFS3_SALT: i16 = 5;

/// Reads the lines of one export.
pub(crate) struct Parser {
    /// The size of a time on the host that wrote it, as the latest password change shows it.
    time_bytes: usize,
    /// Whether a line had fewer keys than it counts. Heimdal leaves out old keys of version 0.
    pub lacks_keys: bool,
}

struct Fields<I>(I);

impl Parser {
    pub fn new() -> Self {
        Self { time_bytes: 8, lacks_keys: false }
    }

    pub fn parse(&mut self, line: &[u8]) -> Result<Entry> {
        ensure!(!line.starts_with(b"policy\t"), IS_MITS);
        let line = line.strip_prefix(b"princ\t");
        let line =
            line.context("the line does not start with `princ` and a tab; was it edited?")?;
        let line = line.strip_suffix(b"\t-1;");
        let line = line.context("the record does not end in `-1;`, so it was cut or wrapped")?;
        let mut fields = Fields(line.split(|&byte| byte == b'\t'));
        fields.read("base length", word)?;
        let name_length: usize = fields.read("name length", number)?;
        let value_count: u8 = fields.read("TL count", number)?;
        let key_count: usize = fields.read("key count", number)?;
        fields.read("extra data length", word)?;
        let name = fields.read("name", |name| {
            ensure!(name.len() == name_length, "it does not have the length that the line states");
            Ok(PrincipalName::parse(name)?)
        })?;
        let mut entry = Entry {
            name,
            attributes: Attributes(fields.read("attributes", word)?),
            max_life: fields.read("max life", unless_zero)?,
            max_renewable_life: fields.read("max renewable life", unless_zero)?,
            valid_until: fields.read("expiration", unless_zero)?.map(Seconds::from),
            password_until: fields.read("password expiration", unless_zero)?.map(Seconds::from),
            ..Entry::default()
        };
        for counter in ["last success", "last failure", "failure count"] {
            fields.read(counter, word)?;
        }
        for _ in 0..value_count {
            self.read_value(&mut fields, &mut entry)?;
        }
        self.lacks_keys |= read_keys(&mut fields, &mut entry)? < key_count;
        Ok(entry)
    }

    fn read_value<'a>(
        &mut self,
        fields: &mut Fields<impl Iterator<Item = &'a [u8]>>,
        entry: &mut Entry,
    ) -> Result<()> {
        let kind = fields.read("TL type", number)?;
        let value = fields.octets("TL value")?;
        let time = value.first_chunk().map(|bytes| u32::from_le_bytes(*bytes).into());
        match (kind, time) {
            (TlData::LAST_PASSWORD_CHANGE, Some(_)) if matches!(value.len(), 4 | 8) => {
                self.time_bytes = value.len();
                entry.password_changed = time;
            }
            (TlData::LAST_MODIFIER, Some(time)) => {
                let name = value.get(self.time_bytes..).and_then(|name| name.strip_suffix(&[0]));
                let by = name.and_then(|name| PrincipalName::parse(name).ok());
                entry.modified = Some(Event { time, by });
            }
            (TlData::LAST_PASSWORD_CHANGE | TlData::LAST_MODIFIER, _) => {
                bail!("TL value: its time is malformed");
            }
            _ => bail!(IS_MITS),
        }
        Ok(())
    }
}

/// Reads to the end of the line, and gives the count. The current keys come first.
fn read_keys<'a>(
    fields: &mut Fields<impl Iterator<Item = &'a [u8]>>,
    entry: &mut Entry,
) -> Result<usize> {
    let mut sets = Vec::<KeySet>::new();
    let mut count = 0;
    while let Some(parts) = fields.0.next() {
        count += 1;
        ensure!(count <= MAX_ITEMS, "there are too many keys");
        let (kvno, key) = read_key(parts, fields).with_context(|| format!("key {count}"))?;
        match sets.last_mut() {
            Some(set) if set.kvno == kvno => set.keys.push(key),
            _ => sets.push(KeySet { kvno, keys: vec![key] }),
        }
    }
    let mut sets = sets.into_iter();
    entry.current = sets.next().unwrap_or_default();
    entry.old = sets.collect();
    Ok(count)
}

fn read_key<'a>(
    parts: &[u8],
    fields: &mut Fields<impl Iterator<Item = &'a [u8]>>,
) -> Result<(u32, Key)> {
    ensure!(matches!(parts, b"1" | b"2"), "expected 1 or 2 as the count of its parts");
    let kvno = fields.read("version", word)?;
    let enctype = fields.read("enctype", number)?;
    let stored = fields.octets("data")?;
    let (clear_length, bytes) = stored.split_first_chunk().context("it is empty")?;
    let is_clear = usize::from(u16::from_le_bytes(*clear_length)) == bytes.len();
    let salt = match parts {
        b"1" => Salt::OfName,
        _ => match (fields.read("salt type", number)?, fields.octets("salt")?) {
            (AFS3_SALT, _) => Salt::Foreign,
            (_, bytes) => Salt::Password(bytes.to_vec()),
        },
    };
    let sealing = if is_clear { Sealing::Clear } else { Sealing::Sealed(None) };
    Ok((kvno, Key { enctype, sealing, bytes: Zeroizing::new(bytes.to_vec()), salt }))
}

impl<'a, I: Iterator<Item = &'a [u8]>> Fields<I> {
    fn read<T>(&mut self, name: &'static str, parse: impl Fn(&[u8]) -> Result<T>) -> Result<T> {
        self.0.next().context("the line ends before this field").and_then(parse).context(name)
    }

    /// A length, and then as many bytes in hex.
    fn octets(&mut self, name: &'static str) -> Result<Zeroizing<Vec<u8>>> {
        let length: usize = self.read(name, number)?;
        self.read(name, |text| {
            // Heimdal writes an empty field for no bytes.
            ensure!(text != b"-1", IS_MITS);
            let bytes = hex(text)?;
            ensure!(bytes.len() == length, "it does not have the length that the line states");
            Ok(bytes)
        })
    }
}

/// Heimdal writes 0 for what is not set.
fn unless_zero(text: &[u8]) -> Result<Option<u32>> {
    Ok(Some(word(text)?).filter(|&value| value != 0))
}
