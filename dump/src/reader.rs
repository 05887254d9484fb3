use std::borrow::Cow;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::error::Fault;
use crate::fields::Parsed;
use crate::header::{self, Opening};
use crate::lines::{Ending, Lines};
use crate::parse::{self, PolicyEnd};
use crate::{Error, ErrorKind, Format, Header, MAX_RECORD_BYTES, Principal, Record};
use crate::{heimdal, jsonl, ordered};

/// The most lines of other text that may stand above the header.
const MAX_PREAMBLE: usize = 20;
const MAX_WARNINGS: usize = 50;
pub(crate) const TOO_LONG: &str = "the record is longer than the limit of 16 MiB";

/// Reads a dump of any format, one record at a time, in the file's order.
///
/// It accepts what editors, mailers and shells do to a file without changing its meaning: CRLF,
/// a byte-order mark, UTF-16 with one, gzip, blank lines, trailing spaces, upper-case hex, no
/// final newline, and messages above the header.
///
/// After an error in one line, reading goes on with the next. After a failure of the input
/// itself, there are no more records.
pub struct Reader<'a> {
    lines: Lines<'a>,
    file: String,
    header: Header,
    record: Record,
    warnings: Vec<Error>,
    failed: bool,
    /// The current line has been looked at, but not given out as a record.
    held: Option<Ending>,
    /// Set if the records are the items of a JSON array.
    array: Option<jsonl::Array>,
    /// Where the last JSON object started. It may take up many lines.
    object_line: Option<u64>,
    is_from_heimdal: bool,
}

impl Reader<'static> {
    /// Opens a file and reads its header.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        let name = path.as_ref().display().to_string();
        Self::new(File::open(path).map_err(|error| Error::opening(&name, error))?, &name)
    }
}

impl<'a> Reader<'a> {
    /// Reads the header from `input`, which needs no buffering. Errors call it `file`.
    pub fn new(input: impl Read + Send + 'a, file: &str) -> Result<Self, Error> {
        let mut reader = Self {
            lines: Lines::new(input).map_err(|error| Error::io(file, None, error))?,
            file: file.into(),
            header: Format::V7.into(),
            record: Record::Principal(Principal::default()),
            warnings: Vec::new(),
            failed: false,
            held: None,
            array: None,
            object_line: None,
            is_from_heimdal: false,
        };
        reader.header = reader.find_header()?;
        Ok(reader)
    }

    /// The format, and the position if the format has one.
    pub fn header(&self) -> Header {
        self.header
    }

    /// The name that errors give the input.
    pub fn file(&self) -> &str {
        &self.file
    }

    /// The line of the record read last, counted from 1.
    pub fn line(&self) -> u64 {
        self.object_line.unwrap_or(self.lines.number())
    }

    /// What was passed over or is in doubt so far, up to the first 50. Records from Heimdal
    /// always get a warning.
    pub fn warnings(&self) -> &[Error] {
        &self.warnings
    }

    /// Lends the next record, or gives `None` at the end.
    pub fn next_record(&mut self) -> Result<Option<&mut Record>, Error> {
        let Some(parsed) = self.read_record()? else { return Ok(None) };
        // After a fault, the record has what was read before it.
        let has_heimdals_marks =
            matches!(&self.record, Record::Principal(principal) if principal.is_from_heimdal());
        if let Err(mut fault) = parsed {
            if self.is_from_heimdal || has_heimdals_marks {
                fault = fault.noting(heimdal::IN_EXPORT);
            }
            return Err(fault.at(&self.file, self.line()));
        }
        if has_heimdals_marks && !self.is_from_heimdal {
            self.is_from_heimdal = true;
            self.warnings.push(self.error(ErrorKind::Warning, heimdal::EXPORT));
        }
        Ok(Some(&mut self.record))
    }

    /// Fills `self.record`. The outer error is the input's, and the inner one is the record's.
    fn read_record(&mut self) -> Result<Option<Parsed<()>>, Error> {
        if self.array.is_some() {
            return self.read_array_item();
        }
        self.object_line = None;
        let Some(ending) = self.advance()? else { return Ok(None) };
        self.parse_from_line(ending).map(Some)
    }

    /// As [`Self::read_record`], for the record that starts on the current line.
    fn parse_from_line(&mut self, ending: Ending) -> Result<Parsed<()>, Error> {
        if self.header.format == Format::Jsonl && ending != Ending::TooLong {
            return self.read_object();
        }
        Ok(self.parse_line(ending))
    }

    /// Skims the names alone, to the end or to the first that is out of order or in doubt.
    pub(crate) fn is_in_order(&mut self, master_key: &mut Option<Principal>) -> bool {
        if self.array.is_some() {
            return false;
        }
        let mut previous = (false, Vec::new());
        loop {
            let ending = match self.advance() {
                Ok(Some(ending)) => ending,
                other => return other.is_ok(),
            };
            let Some((is_policy, name)) = self.skim_line() else { return false };
            // A name with an escape may be spelled otherwise than it is stored.
            let parsed = Some(&*name)
                .filter(|name| !is_policy && name.contains(&b'\\'))
                .map(crate::PrincipalName::parse);
            let name = match &parsed {
                Some(parsed) => parsed.as_ref().ok().map(|name| name.as_bytes()),
                None => Some(&*name),
            };
            let Some(name) = name.filter(|&name| (is_policy, name) > (previous.0, &previous.1[..]))
            else {
                return false;
            };
            previous.0 = is_policy;
            name.clone_into(&mut previous.1);
            if previous.1.starts_with(b"K/M@") && matches!(self.parse_from_line(ending), Ok(Ok(())))
            {
                ordered::note_master_key(&self.record, master_key);
            }
        }
    }

    /// Whether the current line is a policy's, and the name on it.
    fn skim_line(&self) -> Option<(bool, Cow<'_, [u8]>)> {
        if self.header.format == Format::Jsonl {
            return jsonl::skim(self.lines.text());
        }
        let mut fields = self.lines.text().split(|&byte| byte == b'\t');
        match fields.next()? {
            b"princ" => Some((false, fields.nth(5)?.into())),
            b"policy" => Some((true, fields.next()?.into())),
            _ => None,
        }
    }

    /// Reads the JSON object that starts on the current line.
    fn read_object(&mut self) -> Result<Parsed<()>, Error> {
        let first_line = self.lines.number();
        self.object_line = Some(first_line);
        let mut nesting = jsonl::Nesting::default();
        let mut text = self.lines.text().trim_ascii_start().to_vec();
        // Only a lone brace starts an object of several lines. A longer first line is a whole
        // object, or one that was cut short and must not swallow the next line.
        while text.starts_with(b"{\n") || text == b"{" {
            if !nesting.is_open_after(self.lines.text()) || self.advance()?.is_none() {
                break;
            }
            if text.len() + self.lines.text().len() > MAX_RECORD_BYTES {
                self.failed = true;
                return Err(Error::of_kind(ErrorKind::BadRecord, &self.file, first_line, TOO_LONG));
            }
            text.push(b'\n');
            text.extend_from_slice(self.lines.text());
        }
        Ok(jsonl::read(&text).map(|record| self.record = record))
    }

    fn read_array_item(&mut self) -> Result<Option<Parsed<()>>, Error> {
        let Some(array) = self.array.as_mut().filter(|_| !self.failed) else { return Ok(None) };
        let found = array.seek_object(&mut self.lines);
        let line = array.line();
        self.object_line = Some(line);
        let text = match found {
            Ok(false) => return Ok(None),
            Ok(true) => array.take_object(&mut self.lines),
            Err(error) => Err(error),
        };
        let text = text.map_err(|error| {
            self.failed = true;
            match error.downcast::<jsonl::BadArray>() {
                Ok(cause) => Error::of_kind(ErrorKind::BadRecord, &self.file, line, cause),
                Err(error) => Error::io(&self.file, self.object_line, error),
            }
        })?;
        // A whole array may be on one line, so the line number is not enough to find the fault.
        let parsed = jsonl::read(&text)
            .map_err(|fault| fault.noting(format_args!("record {} of the array", array.count())));
        Ok(Some(parsed.map(|record| self.record = record)))
    }

    fn advance(&mut self) -> Result<Option<Ending>, Error> {
        if self.failed || self.held.is_some() {
            return Ok(self.held.take());
        }
        self.lines.advance().map_err(|error| {
            self.failed = true;
            Error::io(&self.file, Some(self.lines.number() + 1), error)
        })
    }

    fn find_header(&mut self) -> Result<Header, Error> {
        while self.warnings.len() < MAX_PREAMBLE
            && let Some(ending) = self.advance()?
        {
            match header::classify(self.lines.text()) {
                Opening::Header(header) if jsonl::opens_array(self.lines.text()) => {
                    self.array = Some(jsonl::Array::starting_on(self.line()));
                    self.lines.rewind();
                    return Ok(header);
                }
                Opening::Header(header) => {
                    self.held = Some(ending).filter(|_| header.format == Format::Jsonl);
                    return Ok(header);
                }
                Opening::Refused(cause) => return Err(self.error(ErrorKind::NotADump, cause)),
                Opening::Other => self.warn("passed over this line above the header"),
            }
        }
        let cause = if self.warnings.is_empty() {
            "the file is empty; did the command that wrote it fail?"
        } else {
            "this is not an MIT Kerberos dump; one starts with `kdb5_util load_dump version 7`"
        };
        Err(Error::of_kind(ErrorKind::NotADump, &self.file, 1, cause))
    }

    fn parse_line(&mut self, ending: Ending) -> Parsed<()> {
        if ending == Ending::TooLong {
            return Err(Fault::of_line(TOO_LONG).into());
        }
        let line = self.lines.text();
        if line.starts_with(b"princ\t") {
            if !matches!(self.record, Record::Principal(_)) {
                self.record = Record::Principal(Principal::default());
            }
            if let Record::Principal(principal) = &mut self.record {
                parse::principal(&line["princ".len()..], principal)?;
            }
        } else if line.starts_with(b"policy\t") {
            let (policy, end) = parse::policy(&line["policy".len()..], self.header.format)?;
            self.record = Record::Policy(policy);
            if end == PolicyEnd::UnknownFields {
                self.warn("ignored unknown fields at the end of this policy");
            } else if end == PolicyEnd::Number && ending == Ending::EndOfFile {
                self.warn("there is no final newline; check that this policy was not cut short");
            }
        } else {
            return Err(Fault::of_line(not_a_record(line)).into());
        }
        Ok(())
    }

    fn warn(&mut self, cause: &str) {
        if self.warnings.len() < MAX_WARNINGS {
            self.warnings.push(self.error(ErrorKind::Warning, cause));
        }
    }

    fn error(&self, kind: ErrorKind, cause: &str) -> Error {
        Error::of_kind(kind, &self.file, self.line(), cause)
    }
}

fn not_a_record(line: &[u8]) -> &'static str {
    if line.starts_with(b"princ ") || line.starts_with(b"policy ") {
        "fields are separated by spaces where tabs belong, as after pasting from a terminal or \
         a mail; copy the file itself"
    } else if line == crate::writer::INCOMPLETE.as_bytes() {
        "the program that wrote this dump failed before the end; write it again"
    } else if line.starts_with(b"{") || jsonl::opens_array(line) {
        "this line is JSON, which cannot be mixed with other records"
    } else if matches!(header::classify(line), Opening::Header(_)) {
        "a second header; if two dumps were joined, delete this line"
    } else {
        "the line starts with neither `princ` nor `policy`; was a record cut or wrapped?"
    }
}

impl Iterator for Reader<'_> {
    type Item = Result<Record, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_record().map(|record| record.cloned()).transpose()
    }
}
