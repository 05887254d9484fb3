use std::fmt;

use kreplica_dump::Timestamp;
use md5::{Digest, Md5};
use sha2::Sha256;

use crate::file2::Tag;

/// What a replay cache knows an authenticator by.
#[derive(Clone, Copy, Debug)]
pub struct Authenticator<'a> {
    /// The client's full name.
    pub client: &'a [u8],
    /// The server's full name.
    pub server: &'a [u8],
    /// The client's time.
    pub time: Timestamp,
    /// The microseconds within that second.
    pub microseconds: u32,
    /// The encrypted authenticator. Without it, two requests in the same microsecond cannot be told
    /// apart. The `file2` format requires it.
    pub ciphertext: Option<Ciphertext<'a>>,
}

/// An authenticator as it was sent.
#[derive(Clone, Copy, Debug)]
pub struct Ciphertext<'a> {
    /// The encrypted bytes.
    pub bytes: &'a [u8],
    /// The length of the checksum that ends them, which depends on the enctype.
    pub checksum_bytes: usize,
    /// How a version 1 file digests them.
    pub hash: HashKind,
}

/// The digests that MIT has used. They tell requests apart; a collision only refuses one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum HashKind {
    /// Releases 1.7 to 1.14.
    Md5,
    /// Releases 1.15 to 1.17.
    Sha256,
}

/// A digest of a ciphertext.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Hash {
    /// Which one.
    pub kind: HashKind,
    /// In upper-case hex.
    pub digest: Vec<u8>,
}

impl HashKind {
    pub(crate) const ALL: [Self; 2] = [Self::Md5, Self::Sha256];

    /// What opens its extension records.
    pub(crate) fn prefix(self) -> &'static [u8] {
        match self {
            Self::Md5 => b"HASH:",
            Self::Sha256 => b"SHA256:",
        }
    }
}

impl fmt::Display for HashKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Md5 => "md5",
            Self::Sha256 => "sha256",
        })
    }
}

impl Ciphertext<'_> {
    pub(crate) fn digest(&self) -> Hash {
        let digest = match self.hash {
            HashKind::Md5 => const_hex::encode_upper(Md5::digest(self.bytes)),
            HashKind::Sha256 => const_hex::encode_upper(Sha256::digest(self.bytes)),
        };
        Hash { kind: self.hash, digest: digest.into() }
    }

    /// The start of the checksum, padded with zeros.
    pub(crate) fn tag(&self) -> Tag {
        let checksum = &self.bytes[self.bytes.len().saturating_sub(self.checksum_bytes)..];
        std::array::from_fn(|index| checksum.get(index).copied().unwrap_or(0))
    }
}
