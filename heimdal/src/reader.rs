//! Reads either form of Heimdal's dump, one entry at a time.

use std::io::Read;

use anyhow::{Context, Result, anyhow, bail, ensure};
use kreplica_dump::internal::{Ending, Lines};

use crate::entry::Entry;
use crate::{export, text};

/// The two forms that Heimdal's `kadmin -l dump` writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Form {
    /// Heimdal's own.
    Text,
    /// With `-f MIT`.
    Export,
}

/// Like the reader of MIT's dumps, it accepts CRLF, a byte-order mark, UTF-16 with one, gzip and
/// blank lines, and refuses a line of more than 16 MiB.
pub struct Reader<'a> {
    lines: Lines<'a>,
    file: String,
    /// `None` before the first line.
    form: Option<Form>,
    export: export::Parser,
    may_be_cut: bool,
}

impl<'a> Reader<'a> {
    /// Errors call the input `file`.
    pub fn new(input: impl Read + Send + 'a, file: &str) -> Result<Self> {
        Ok(Self {
            lines: Lines::new(input).with_context(|| file.to_string())?,
            file: file.into(),
            form: None,
            export: export::Parser::new(),
            may_be_cut: false,
        })
    }

    /// The next entry, or `None` at the end.
    pub fn next_entry(&mut self) -> Result<Option<Entry>> {
        while let Some(ending) = self.lines.advance().with_context(|| self.file.clone())? {
            if let Some(entry) = self.parse_line(ending).with_context(|| self.place())? {
                return Ok(Some(entry));
            }
        }
        Ok(None)
    }

    /// The file and the line that was read last.
    pub(crate) fn place(&self) -> String {
        format!("{}:{}", self.file, self.lines.number())
    }

    pub(crate) fn file(&self) -> &str {
        &self.file
    }

    /// What the dump may lack. It is known once all of it has been read.
    pub(crate) fn doubts(&self) -> impl Iterator<Item = &'static str> {
        let is_export = self.form == Some(Form::Export);
        [
            is_export.then_some(
                "Heimdal's export in MIT's format lacks aliases, forced password changes, lockouts \
                 and the flags for delegation; to keep them, import the output of `kadmin -l dump` \
                 without -f",
            ),
            self.export.lacks_keys.then_some(
                "a line counts more keys than it holds, as happens when Heimdal's export leaves out \
                 old keys of version 0",
            ),
            self.may_be_cut
                .then_some("there is no final newline; check that the last line was not cut short"),
        ]
        .into_iter()
        .flatten()
    }

    /// Gives `None` for the export's header.
    fn parse_line(&mut self, ending: Ending) -> Result<Option<Entry>> {
        ensure!(ending != Ending::TooLong, "the line is longer than the limit of 16 MiB");
        let line = self.lines.text();
        let form = match self.form {
            Some(form) => form,
            None if line == export::HEADER => {
                self.form = Some(Form::Export);
                return Ok(None);
            }
            None => {
                require_text(line)?;
                *self.form.insert(Form::Text)
            }
        };
        self.may_be_cut = form == Form::Text && ending == Ending::EndOfFile;
        match form {
            Form::Text => text::parse(line).map(Some),
            Form::Export => self.export.parse(line).map(Some),
        }
    }
}

/// Says what a file is instead, if its first line is none of Heimdal's own dump.
fn require_text(line: &[u8]) -> Result<()> {
    let starts = |prefixes: &[&str]| prefixes.iter().any(|it| line.starts_with(it.as_bytes()));
    if starts(&["kdb5_util load_dump ", "iprop ", "ipropx ", "{\""]) {
        return Err(anyhow!(export::IS_MITS));
    }
    if starts(&["princ\t"]) {
        bail!("the header is missing; put `kdb5_util load_dump version 5` back as the first line");
    }
    ensure!(
        !line.contains(&0),
        "this is a binary file, or UTF-16 without a byte-order mark; give the file that Heimdal's \
         `kadmin -l dump FILE` writes"
    );
    ensure!(
        !line.contains(&b'\r'),
        "lines end in a carriage return alone; mend them with `tr '\\r' '\\n' <FILE >NEW`"
    );
    ensure!(
        line.contains(&b'@'),
        "this is no line of a Heimdal dump; give the file that `kadmin -l dump FILE` writes"
    );
    Ok(())
}
