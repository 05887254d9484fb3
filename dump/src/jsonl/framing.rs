//! Finds where each object starts and ends, in the layouts that jq prints.

use std::io;

use crate::MAX_RECORD_BYTES;
use crate::lines::Lines;

/// Follows the braces of one object, through any number of pieces of text.
#[derive(Default)]
pub(crate) struct Nesting {
    depth: usize,
    in_string: bool,
    after_backslash: bool,
}

impl Nesting {
    /// Takes a line, and tells whether the object is still open after it.
    pub fn is_open_after(&mut self, line: &[u8]) -> bool {
        self.end_in(line).is_none() && !self.in_string
    }

    /// Takes more text. If the object ends in it, gives the length of the part that it takes up.
    fn end_in(&mut self, text: &[u8]) -> Option<usize> {
        for (index, byte) in text.iter().enumerate() {
            match (self.in_string, byte) {
                _ if self.after_backslash => self.after_backslash = false,
                (true, b'\\') => self.after_backslash = true,
                (_, b'"') => self.in_string = !self.in_string,
                (false, b'{') => self.depth += 1,
                (false, b'}') if self.depth <= 1 => return Some(index + 1),
                (false, b'}') => self.depth -= 1,
                _ => {}
            }
        }
        None
    }
}

/// Whether a line opens an array of objects, unlike a message such as `[sudo] password:`.
pub(crate) fn opens_array(line: &[u8]) -> bool {
    let inside = line.trim_ascii_start().strip_prefix(b"[");
    inside.is_some_and(|rest| matches!(rest.trim_ascii_start().first(), None | Some(b'{' | b']')))
}

/// Takes the objects out of the array that `jq -s` prints, one at a time. With `-c` the whole
/// array is one line of any length, so this reads bytes and not lines.
pub(crate) struct Array {
    place: Place,
    /// The line that reading has reached.
    line: u64,
    count: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    Outside,
    AfterBracket,
    AfterObject,
    AfterComma,
}

impl Array {
    /// The array's opening bracket is the next thing to be read, on `line`.
    pub fn starting_on(line: u64) -> Self {
        Self { place: Place::Outside, line, count: 0 }
    }

    pub fn line(&self) -> u64 {
        self.line
    }

    /// How many objects have been started.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// Moves to the start of the next object, and tells whether there is one.
    pub fn seek_object(&mut self, input: &mut Lines<'_>) -> io::Result<bool> {
        while let Some(&byte) = input.unread()?.first() {
            self.place = match (self.place, byte) {
                (place, byte) if byte.is_ascii_whitespace() => place,
                (Place::Outside, b'[') => Place::AfterBracket,
                (Place::AfterBracket | Place::AfterObject, b']') => Place::Outside,
                (Place::AfterObject, b',') => Place::AfterComma,
                (Place::AfterBracket | Place::AfterComma, b'{') => {
                    self.count += 1;
                    return Ok(true);
                }
                (Place::Outside, _) => return refuse("other text follows the array; delete it"),
                (Place::AfterObject, _) => return refuse("expected `,` or `]` after a record"),
                _ => return refuse("expected a record, which is an object that starts with `{`"),
            };
            self.line += u64::from(byte == b'\n');
            input.consume(1);
        }
        match self.place {
            Place::Outside if self.count > 0 => Ok(false),
            Place::Outside => refuse("the array is empty; did the command that wrote it fail?"),
            _ => refuse("the array does not end in `]`, so it was cut; get a whole copy"),
        }
    }

    /// The text of the object that [`seek_object`](Self::seek_object) reached.
    pub fn take_object(&mut self, input: &mut Lines<'_>) -> io::Result<Vec<u8>> {
        let mut nesting = Nesting::default();
        let mut text = Vec::new();
        while self.place != Place::AfterObject {
            let unread = input.unread()?;
            if unread.is_empty() {
                return refuse("the record does not end in `}`, so it was cut; get a whole copy");
            }
            let end = nesting.end_in(unread);
            let length = end.unwrap_or(unread.len());
            if text.len() + length > MAX_RECORD_BYTES {
                return refuse(crate::reader::TOO_LONG);
            }
            text.extend_from_slice(&unread[..length]);
            input.consume(length);
            if end.is_some() {
                self.place = Place::AfterObject;
            }
        }
        self.line += memchr::memchr_iter(b'\n', &text).count() as u64;
        Ok(text)
    }
}

/// A fault of the array itself. It travels in an `io::Error`, as the input's failures do.
#[derive(Debug)]
pub(crate) struct BadArray(String);

impl std::fmt::Display for BadArray {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for BadArray {}

fn refuse<T>(cause: &str) -> io::Result<T> {
    Err(io::Error::new(io::ErrorKind::InvalidData, BadArray(cause.into())))
}
