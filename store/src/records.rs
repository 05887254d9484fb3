//! What a load reads.

use kreplica_dump::{Format, Reader, Record};

use crate::Result;

/// A series of records, such as a dump. Each has passed a dump reader's checks.
pub trait Records: Send {
    /// What errors call the series.
    fn source(&self) -> &str;

    /// The format whose fields the records have.
    fn format(&self) -> Format;

    /// The line of the record that was read last.
    fn line(&self) -> u64;

    /// Lends the next record, or gives `None` at the end.
    fn next_record(&mut self) -> Result<Option<&Record>>;
}

impl Records for Reader<'_> {
    fn source(&self) -> &str {
        self.file()
    }

    fn format(&self) -> Format {
        self.header().format
    }

    fn line(&self) -> u64 {
        Reader::line(self)
    }

    fn next_record(&mut self) -> Result<Option<&Record>> {
        Ok(Reader::next_record(self)?.map(|record| &*record))
    }
}
