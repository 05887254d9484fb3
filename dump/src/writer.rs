use std::io::{self, Write};

use crate::format::PolicyFields;
use crate::{Counters, Format, Header, Invalid, Losses, MAX_RECORD_BYTES};
use crate::{Policy, Principal, Record, TlData, jsonl};

const FLUSH_AT: usize = 256 << 10;

/// The last line of a dump whose writer gave up. Every loader refuses it.
pub(crate) const INCOMPLETE: &str = "incomplete";

/// Writes a dump, byte for byte as `kdb5_util` would. It does its own buffering.
///
/// Whatever the format has no room for is left out and counted in [`losses`](Self::losses).
///
/// Call [`finish`](Self::finish) at the end. Dumps have no trailer, so a writer that is dropped
/// after some of its output has gone out adds a line that no loader accepts.
pub struct Writer<W: Write> {
    /// `None` only once finished.
    output: Option<W>,
    format: Format,
    buffer: Vec<u8>,
    has_flushed: bool,
    losses: Losses,
}

impl<W: Write> Writer<W> {
    /// Starts a dump. `header` is a [`Header`] or just a [`Format`].
    pub fn new(output: W, header: impl Into<Header>) -> Self {
        let header = header.into();
        Self {
            output: Some(output),
            format: header.format,
            buffer: if header.format == Format::Jsonl {
                Vec::new()
            } else {
                format!("{header}\n").into_bytes()
            },
            has_flushed: false,
            losses: Losses::default(),
        }
    }

    /// Adds a record. One that fails [`Record::validate`] is refused as invalid input.
    pub fn write(&mut self, record: &Record) -> io::Result<()> {
        match record {
            Record::Principal(principal) => self.write_principal(principal),
            Record::Policy(policy) => self.write_policy(policy),
        }
    }

    /// Adds a principal.
    pub fn write_principal(&mut self, principal: &Principal) -> io::Result<()> {
        self.losses.note_principal(principal, self.format);
        let format = self.format;
        self.add(|line| match format {
            Format::Jsonl => {
                jsonl::write_principal(principal, line.text);
                line.end(&principal.name)
            }
            _ => line.principal(principal, format),
        })
    }

    /// Adds a policy.
    pub fn write_policy(&mut self, policy: &Policy) -> io::Result<()> {
        self.losses.note_policy(policy, self.format);
        let format = self.format;
        self.add(|line| match format {
            Format::Jsonl => {
                jsonl::write_policy(policy, line.text);
                line.end(&policy.name)
            }
            _ => line.policy(policy, format),
        })
    }

    /// What the format has had no room for so far.
    pub fn losses(&self) -> &Losses {
        &self.losses
    }

    /// Writes what is still buffered and gives the output back.
    pub fn finish(mut self) -> io::Result<W> {
        self.flush()?;
        let mut output = self.output.take().ok_or(io::ErrorKind::BrokenPipe)?;
        output.flush().map(|()| output)
    }

    fn add(&mut self, write: impl FnOnce(&mut Line<'_>) -> Result<(), Invalid>) -> io::Result<()> {
        if self.buffer.len() >= FLUSH_AT {
            self.flush()?;
        }
        let start = self.buffer.len();
        write(&mut Line::new(&mut self.buffer)).map_err(|invalid| {
            self.buffer.truncate(start);
            io::Error::new(io::ErrorKind::InvalidInput, invalid)
        })
    }

    fn flush(&mut self) -> io::Result<()> {
        self.has_flushed = true;
        if let Some(output) = &mut self.output {
            output.write_all(&self.buffer)?;
        }
        self.buffer.clear();
        Ok(())
    }
}

impl<W: Write> Drop for Writer<W> {
    fn drop(&mut self) {
        if let Some(output) = self.output.as_mut().filter(|_| self.has_flushed) {
            // If this fails too, the output is broken and its reader will hear of that.
            let _ = writeln!(output, "{INCOMPLETE}").and_then(|()| output.flush());
        }
    }
}

impl Record {
    /// Checks that a dump can hold this record: at most 32,767 keys and as many tagged values,
    /// 65,535 bytes in each, and 16 MiB in all. A record that was read from a dump always passes.
    pub fn validate(&self) -> Result<(), Invalid> {
        line_of(self).map(drop)
    }
}

/// The record in the v7 format, with no newline.
pub(crate) fn line_of(record: &Record) -> Result<Vec<u8>, Invalid> {
    let mut text = Vec::with_capacity(1024);
    match record {
        Record::Principal(principal) => Line::new(&mut text).principal(principal, Format::V7),
        Record::Policy(policy) => Line::new(&mut text).policy(policy, Format::V7),
    }?;
    text.pop();
    Ok(text)
}

/// One line being added to a buffer.
struct Line<'a> {
    text: &'a mut Vec<u8>,
    start: usize,
    overflowed: bool,
}

impl<'a> Line<'a> {
    fn new(text: &'a mut Vec<u8>) -> Self {
        Self { start: text.len(), text, overflowed: false }
    }

    fn principal(&mut self, principal: &Principal, format: Format) -> Result<(), Invalid> {
        let is_kept = |value: &&TlData| format != Format::B7 || value.kind != TlData::KADMIN_DATA;
        let values = principal.tl_data.iter().filter(is_kept);
        let counters = if format.is_iprop() { Counters::default() } else { principal.counters };

        self.text.extend_from_slice(b"princ");
        self.number(principal.base_length);
        self.number(principal.name.as_bytes().len() as u64);
        self.count(values.clone().count());
        self.count(principal.keys.len());
        self.length(&principal.extra_data);
        self.field(principal.name.as_bytes());
        self.signed(principal.attributes.0);
        self.number(principal.max_life);
        self.number(principal.max_renewable_life);
        self.number(principal.expiration.0);
        self.number(principal.password_expiration.0);
        self.number(counters.last_success.0);
        self.number(counters.last_failed.0);
        self.signed(counters.fail_auth_count);
        values.for_each(|value| self.typed(value.kind, &value.contents));
        for key in &principal.keys {
            self.field(if key.salt.is_some() { b"2" } else { b"1" });
            self.number(key.kvno);
            self.typed(key.enctype, &key.contents);
            if let Some(salt) = &key.salt {
                self.typed(salt.kind, &salt.contents);
            }
        }
        self.octets(&principal.extra_data);
        self.text.push(b';');
        self.end(&principal.name)
    }

    fn policy(&mut self, policy: &Policy, format: Format) -> Result<(), Invalid> {
        self.text.extend_from_slice(b"policy");
        self.field(policy.name.as_bytes());
        self.signed(policy.password_min_life);
        self.signed(policy.password_max_life);
        self.signed(policy.password_min_length);
        self.signed(policy.password_min_classes);
        self.signed(policy.password_history);
        self.signed(policy.reference_count);
        if format.policy_fields() >= PolicyFields::Lockout {
            self.signed(policy.max_failures);
            self.signed(policy.failure_interval);
            self.signed(policy.lockout_duration);
        }
        if format.policy_fields() == PolicyFields::Ticket {
            let keysalts = policy.allowed_keysalts.as_deref().unwrap_or(b"-");
            if memchr::memchr3(b'\t', b'\n', 0, keysalts).is_some() {
                let name = &policy.name;
                return Err(Invalid(format!(
                    "{name}: allowed key/salts hold a tab, newline or NUL"
                )));
            }
            self.signed(policy.attributes.0);
            self.signed(policy.max_life);
            self.signed(policy.max_renewable_life);
            self.field(keysalts);
            self.count(policy.tl_data.len());
            policy.tl_data.iter().for_each(|value| self.typed(value.kind, &value.contents));
        }
        self.end(&policy.name)
    }

    fn end(&mut self, name: &dyn std::fmt::Display) -> Result<(), Invalid> {
        if self.overflowed || self.text.len() - self.start > MAX_RECORD_BYTES {
            return Err(Invalid(format!(
                "{name} is too large: a record holds at most 32,767 keys or TL values, \
                 65,535 bytes in each, and 16 MiB in all"
            )));
        }
        self.text.push(b'\n');
        Ok(())
    }

    #[inline]
    fn field(&mut self, text: &[u8]) {
        self.text.push(b'\t');
        self.text.extend_from_slice(text);
    }

    #[inline]
    fn number<N: itoa::Integer + TryInto<u8> + Copy>(&mut self, number: N) {
        match number.try_into() {
            Ok(digit @ 0..10) => self.text.extend_from_slice(&[b'\t', b'0' + digit]),
            _ => self.field(itoa::Buffer::new().format(number).as_bytes()),
        }
    }

    /// MIT prints these unsigned values as signed.
    fn signed(&mut self, number: u32) {
        self.number(number.cast_signed());
    }

    fn count(&mut self, count: usize) {
        self.overflowed |= i16::try_from(count).is_err();
        self.number(count as u32);
    }

    fn length(&mut self, bytes: &[u8]) {
        self.overflowed |= u16::try_from(bytes.len()).is_err();
        self.number(bytes.len() as u32);
    }

    #[inline]
    fn typed(&mut self, kind: i16, bytes: &[u8]) {
        self.number(kind);
        self.length(bytes);
        self.octets(bytes);
    }

    #[inline]
    fn octets(&mut self, bytes: &[u8]) {
        if bytes.is_empty() {
            return self.field(b"-1");
        }
        let start = self.text.len() + 1;
        self.text.resize(start + bytes.len() * 2, b'\t');
        self.overflowed |= const_hex::encode_to_slice(bytes, &mut self.text[start..]).is_err();
    }
}
