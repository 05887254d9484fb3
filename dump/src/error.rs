use std::{fmt, io};

/// A dump could not be read. Shown as `file:line: field: cause`.
#[derive(Debug)]
pub struct Error(Box<Details>);

#[derive(Debug)]
struct Details {
    file: String,
    line: Option<u64>,
    fault: Fault,
}

impl Error {
    /// An error of the caller's own, about a line of a dump.
    pub fn at(file: &str, line: u64, cause: impl fmt::Display) -> Self {
        Fault::of_line(cause.to_string()).at(file, line)
    }

    /// The name that the reader was given for its input.
    pub fn file(&self) -> &str {
        &self.0.file
    }

    /// The line, counted from 1. `None` if the file could not be opened.
    pub fn line(&self) -> Option<u64> {
        self.0.line
    }

    /// The field at fault, if one is.
    pub fn field(&self) -> Option<&str> {
        self.0.fault.field.as_deref()
    }

    /// What is wrong, and how to mend it.
    pub fn cause(&self) -> &str {
        &self.0.fault.cause
    }

    pub(crate) fn io(file: &str, line: Option<u64>, error: &io::Error) -> Self {
        let fault = Fault::of_line(error.to_string());
        Self(Box::new(Details { file: file.into(), line, fault }))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.file())?;
        if let Some(line) = self.line() {
            write!(f, ":{line}")?;
        }
        if let Some(field) = self.field() {
            write!(f, ": {field}")?;
        }
        write!(f, ": {}", self.cause())
    }
}

impl std::error::Error for Error {}

/// A name, pattern, format name or record that breaks the rules for its kind.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Invalid(pub(crate) String);

impl fmt::Display for Invalid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Invalid {}

/// What is wrong with a line, before the file and line number are known.
///
/// A cause never quotes a field's text: on a damaged line, any field may be a key.
#[derive(Debug)]
pub(crate) struct Fault {
    field: Option<String>,
    cause: String,
}

impl Fault {
    #[cold]
    pub fn of_field(field: impl fmt::Display, cause: impl Into<String>) -> Box<Self> {
        Box::new(Self { field: Some(field.to_string()), cause: cause.into() })
    }

    #[cold]
    pub fn of_line(cause: impl Into<String>) -> Self {
        Self { field: None, cause: cause.into() }
    }

    /// Says which of several values or keys the field belongs to.
    #[cold]
    pub fn within(mut self: Box<Self>, kind: &str, index: usize) -> Box<Self> {
        self.field = self.field.map(|field| format!("{field} of {kind} {}", index + 1));
        self
    }

    /// Puts the JSON field or list index `step` in front of the path, which is spelled as in jq.
    #[cold]
    pub fn under(mut self: Box<Self>, step: &str) -> Box<Self> {
        self.field = Some(match self.field {
            None => step.into(),
            Some(path) if path.starts_with('[') => format!("{step}{path}"),
            Some(path) => format!("{step}.{path}"),
        });
        self
    }

    /// Adds to the cause.
    #[cold]
    pub fn noting(mut self: Box<Self>, note: impl fmt::Display) -> Box<Self> {
        self.cause = format!("{} ({note})", self.cause);
        self
    }

    pub fn at(self, file: &str, line: u64) -> Error {
        Error(Box::new(Details { file: file.into(), line: Some(line), fault: self }))
    }
}
