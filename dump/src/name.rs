use std::fmt::{self, Write};
use std::str::FromStr;

use crate::Invalid;

/// A principal's name with its realm, spelled as MIT spells it.
///
/// Names are bytes and need not be UTF-8. Within a part, `/`, `@`, `\`, tab, newline, backspace
/// and NUL are escaped with a backslash. Each name has one spelling, so equal names are equal
/// bytes. `Display` is safe for a terminal; see [`Escaped`].
///
/// ```
/// let name: kreplica_dump::PrincipalName = r"mail\@corp/admin@EXAMPLE.COM".parse().unwrap();
/// assert_eq!(name.components(), [&b"mail@corp"[..], b"admin"]);
/// assert_eq!(name.realm(), b"EXAMPLE.COM");
/// ```
#[derive(PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PrincipalName(Vec<u8>);

impl PrincipalName {
    /// Reads a name. It must have a realm.
    pub fn parse(text: &[u8]) -> Result<Self, Invalid> {
        let mut name = Self(Vec::new());
        name.assign(text).map(|()| name)
    }

    /// As [`parse`](Self::parse), reusing this name's buffer. On an error it is unchanged.
    pub fn assign(&mut self, text: &[u8]) -> Result<(), Invalid> {
        if is_plain(text) {
            text.clone_into(&mut self.0);
        } else {
            let mut respelled = Vec::with_capacity(text.len());
            scan(text, |token| match token {
                Token::Literal(byte) => escape(&[byte], &mut respelled),
                Token::Separator(byte) => respelled.push(byte),
            })?;
            self.0 = respelled;
        }
        Ok(())
    }

    /// Builds a name from parts that are not escaped.
    pub fn from_parts(components: impl IntoIterator<Item: AsRef<[u8]>>, realm: &[u8]) -> Self {
        let mut text = Vec::new();
        for (index, component) in components.into_iter().enumerate() {
            if index > 0 {
                text.push(b'/');
            }
            escape(component.as_ref(), &mut text);
        }
        text.push(b'@');
        escape(realm, &mut text);
        Self(text)
    }

    /// The name as a dump holds it.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The parts before the realm, without escapes.
    pub fn components(&self) -> Vec<Vec<u8>> {
        split(&self.0).0
    }

    /// The host of a name like `SERVICE/HOST`, if it is that service's.
    pub fn host_of(&self, service: &str) -> Option<Vec<u8>> {
        let [first, host] = self.components().try_into().ok()?;
        (first == service.as_bytes()).then_some(host)
    }

    /// The realm, without escapes.
    pub fn realm(&self) -> Vec<u8> {
        split(&self.0).1
    }
}

impl Clone for PrincipalName {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }

    /// Reuses the buffer, which the derived version would not.
    fn clone_from(&mut self, source: &Self) {
        self.0.clone_from(&source.0);
    }
}

/// The name with no component and no realm, `@`.
impl Default for PrincipalName {
    fn default() -> Self {
        Self(b"@".to_vec())
    }
}

/// Whether the name is well formed without needing any escape.
fn is_plain(text: &[u8]) -> bool {
    let Some(at) = memchr::memchr(b'@', text) else { return false };
    memchr::memchr2(b'@', b'/', &text[at + 1..]).is_none()
        && !text.iter().fold(false, |found, &byte| found | (byte == b'\\') | (byte <= b'\n'))
}

/// A byte of a name, with escapes undone.
enum Token {
    Literal(u8),
    /// The `/` or `@` that ends a component.
    Separator(u8),
}

fn scan(text: &[u8], mut take: impl FnMut(Token)) -> Result<(), Invalid> {
    let invalid = |cause: &str| Err(Invalid(cause.into()));
    let mut bytes = text.iter().copied();
    let mut in_realm = false;
    while let Some(byte) = bytes.next() {
        take(match byte {
            b'/' | b'@' if in_realm => {
                return invalid("the realm holds a / or a second @; put a backslash before it");
            }
            b'/' | b'@' => {
                in_realm = byte == b'@';
                Token::Separator(byte)
            }
            b'\\' => Token::Literal(match bytes.next() {
                Some(b't') => b'\t',
                Some(b'n') => b'\n',
                Some(b'b') => 8,
                Some(b'0') => 0,
                Some(other) => other,
                None => return invalid("the name ends in a lone backslash"),
            }),
            _ => Token::Literal(byte),
        });
    }
    if in_realm { Ok(()) } else { invalid("the name has no realm; add @REALM") }
}

/// The components and the realm of a name that is known to be well formed.
fn split(text: &[u8]) -> (Vec<Vec<u8>>, Vec<u8>) {
    let mut components = Vec::new();
    let mut part = Vec::new();
    let _ = scan(text, |token| match token {
        Token::Literal(byte) => part.push(byte),
        Token::Separator(_) => components.push(std::mem::take(&mut part)),
    });
    (components, part)
}

fn escape(part: &[u8], text: &mut Vec<u8>) {
    for &byte in part {
        match byte {
            b'/' | b'@' | b'\\' => text.extend([b'\\', byte]),
            b'\t' => text.extend(br"\t"),
            b'\n' => text.extend(br"\n"),
            8 => text.extend(br"\b"),
            0 => text.extend(br"\0"),
            _ => text.push(byte),
        }
    }
}

/// A policy's name: one or more bytes, none of them a tab, a newline or NUL.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PolicyName(Vec<u8>);

impl PolicyName {
    /// Reads a name.
    pub fn parse(text: &[u8]) -> Result<Self, Invalid> {
        if text.is_empty() || memchr::memchr3(b'\t', b'\n', 0, text).is_some() {
            return Err(Invalid(
                "a policy name cannot be empty or hold a tab, newline or NUL".into(),
            ));
        }
        Ok(Self(text.to_vec()))
    }

    /// The name as a dump holds it.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

macro_rules! text_traits {
    ($name:ty) => {
        impl FromStr for $name {
            type Err = Invalid;

            fn from_str(text: &str) -> Result<Self, Invalid> {
                Self::parse(text.as_bytes())
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&Escaped(&self.0).to_string())
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "\"{self}\"")
            }
        }
    };
}

text_traits!(PrincipalName);
text_traits!(PolicyName);

/// Shows bytes as text, with control characters and whatever is not UTF-8 as `\xNN`.
#[derive(Clone, Copy)]
pub struct Escaped<'a>(pub &'a [u8]);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hex = |f: &mut fmt::Formatter<'_>, bytes: &[u8]| {
            bytes.iter().try_for_each(|byte| write!(f, "\\x{byte:02x}"))
        };
        for chunk in self.0.utf8_chunks() {
            for character in chunk.valid().chars() {
                let reorders_text =
                    matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
                if character.is_control() || reorders_text {
                    hex(f, character.encode_utf8(&mut [0; 4]).as_bytes())?;
                } else {
                    f.write_char(character)?;
                }
            }
            hex(f, chunk.invalid())?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn needless_escapes_give_the_same_name() {
        assert_eq!(PrincipalName::parse(br"\alice@A").unwrap().as_bytes(), b"alice@A");
        assert_eq!(PrincipalName::parse(b"a\x08@A").unwrap().as_bytes(), br"a\b@A");
    }

    #[test]
    fn malformed_names_are_refused() {
        for text in ["alice", "a@B@C", "a@B/C", r"a@B\", r"a\@B", ""] {
            assert!(text.parse::<PrincipalName>().is_err(), "{text}");
        }
    }

    #[test]
    fn display_is_safe_for_a_terminal() {
        let name = PrincipalName::parse(b"\x1b[2Jren\xe9\xc3\xbc@A").unwrap();
        assert_eq!(name.to_string(), r"\x1b[2Jren\xe9ü@A");
    }
}
