use std::panic::AssertUnwindSafe;
use std::{fmt, io};

/// A dump could not be read. Shown as `file:line: field: cause`.
///
/// [`kind`](Self::kind) says what sort of fault it is. If the input itself failed, the
/// [`source`](std::error::Error::source) is the [`io::Error`], whose text the cause already has.
#[derive(Debug)]
pub struct Error(Box<Details>);

/// What sort of fault an [`Error`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The file does not exist.
    NotFound,
    /// The input cannot be opened or read for another reason, such as a missing permission or a
    /// damaged gzip stream. There are no more records.
    Io,
    /// The input does not start as a dump of a known format does.
    NotADump,
    /// A line is not a valid record. Reading can go on, unless the fault is in the JSON that holds
    /// the records apart.
    BadRecord,
    /// [`Ordered`](crate::Ordered) met a name a second time, with other contents.
    Duplicate,
    /// One of the reader's [warnings](crate::Reader::warnings).
    Warning,
    /// An error of the caller's own, from [`Error::at`].
    Other,
}

#[derive(Debug)]
struct Details {
    kind: ErrorKind,
    file: String,
    line: Option<u64>,
    fault: Fault,
    /// It is never changed. Callers rely on `Error` being unwind safe, which `io::Error` is not.
    source: Option<AssertUnwindSafe<io::Error>>,
}

impl Error {
    /// An error of the caller's own, about a line of a dump.
    pub fn at(file: &str, line: u64, cause: impl fmt::Display) -> Self {
        Self::of_kind(ErrorKind::Other, file, line, cause)
    }

    /// What sort of fault it is.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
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

    pub(crate) fn of_kind(
        kind: ErrorKind,
        file: &str,
        line: u64,
        cause: impl fmt::Display,
    ) -> Self {
        let mut error = Fault::of_line(cause.to_string()).at(file, line);
        error.0.kind = kind;
        error
    }

    pub(crate) fn opening(file: &str, error: io::Error) -> Self {
        let is_absent = error.kind() == io::ErrorKind::NotFound;
        let mut error = Self::io(file, None, error);
        if is_absent {
            error.0.kind = ErrorKind::NotFound;
        }
        error
    }

    pub(crate) fn io(file: &str, line: Option<u64>, error: io::Error) -> Self {
        Self(Box::new(Details {
            kind: ErrorKind::Io,
            file: file.into(),
            line,
            fault: Fault::of_line(error.to_string()),
            source: Some(AssertUnwindSafe(error)),
        }))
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

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.0.source.as_ref().map(|source| &source.0 as _)
    }
}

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
        Error(Box::new(Details {
            kind: ErrorKind::BadRecord,
            file: file.into(),
            line: Some(line),
            fault: self,
            source: None,
        }))
    }
}
