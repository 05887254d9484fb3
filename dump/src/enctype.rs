use std::fmt;
use std::str::FromStr;

use crate::Invalid;

const NAMES: [(i16, &str); 15] = [
    (1, "des-cbc-crc"),
    (2, "des-cbc-md4"),
    (3, "des-cbc-md5"),
    (4, "des-cbc-raw"),
    (6, "des3-cbc-raw"),
    (8, "des-hmac-sha1"),
    (16, "des3-cbc-sha1"),
    (17, "aes128-cts-hmac-sha1-96"),
    (18, "aes256-cts-hmac-sha1-96"),
    (19, "aes128-cts-hmac-sha256-128"),
    (20, "aes256-cts-hmac-sha384-192"),
    (23, "arcfour-hmac"),
    (24, "arcfour-hmac-exp"),
    (25, "camellia128-cts-cmac"),
    (26, "camellia256-cts-cmac"),
];

/// A key's encryption type, shown and read by MIT's name for it, or else by its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Enctype(pub i16);

impl Enctype {
    /// Whether it is DES, triple DES or RC4, which MIT has removed or deprecated.
    pub fn is_weak(self) -> bool {
        matches!(self.0, 1..=8 | 16 | 23 | 24)
    }
}

impl fmt::Display for Enctype {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match NAMES.iter().find(|(number, _)| *number == self.0) {
            Some((_, name)) => f.pad(name),
            None => self.0.fmt(f),
        }
    }
}

impl FromStr for Enctype {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let number = NAMES
            .iter()
            .find(|(_, name)| *name == text)
            .map(|(number, _)| *number)
            .or(text.parse().ok());
        number.map(Self).ok_or_else(|| {
            Invalid("an enctype is a number, or a full name like aes256-cts-hmac-sha1-96".into())
        })
    }
}
