//! Reads and writes the dump files of MIT Kerberos's `kdb5_util`.
//!
//! This crate needs no KDC, master key or database. It streams: memory use is that of one
//! record. [`Reader`] detects the [`Format`] from the header, and [`Writer`] writes any of them.
//! Whatever a dump holds survives the trip, including names that are not UTF-8, tagged values of
//! unknown types and times past 2038.
//!
//! # Listing principals
//!
//! ```
//! use kreplica_dump::{Attributes, Reader, Record};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let path = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/mit-1.22/v7.dump");
//! let mut with_preauth = Vec::new();
//! for record in Reader::open(path)? {
//!     if let Record::Principal(principal) = record?
//!         && principal.attributes.contains(Attributes::REQUIRES_PREAUTH)
//!     {
//!         with_preauth.push(principal.name.to_string());
//!     }
//! }
//! assert_eq!(with_preauth, ["alice@EXAMPLE.COM"]);
//! # Ok(()) }
//! ```
//!
//! # Rewriting a dump
//!
//! [`Reader::next_record`] lends one record and reuses its buffers, so it is faster than the
//! iterator. [`PrivateFile`] makes the output appear whole or not at all, with mode 0600.
//!
//! ```
//! use kreplica_dump::{PrivateFile, Reader, Record, Writer};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let input = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/mit-1.22/v7.dump");
//! # let folder = tempfile::tempdir()?;
//! # let output = &folder.path().join("out.dump");
//! let mut reader = Reader::open(input)?;
//! let mut writer = Writer::new(PrivateFile::create(output)?, reader.header());
//! while let Some(record) = reader.next_record()? {
//!     if let Record::Principal(principal) = record {
//!         principal.max_life = principal.max_life.min(10 * 3600);
//!     }
//!     writer.write(record)?;
//! }
//! assert!(writer.losses().is_empty());
//! writer.finish()?.commit()?;
//! # assert!(std::fs::read_to_string(output)?.contains("alice@EXAMPLE.COM\t128\t36000\t"));
//! # Ok(()) }
//! ```
//!
//! # Editing a principal
//!
//! Most of a [`Principal`] is plain fields. What MIT keeps in tagged values has methods.
//!
//! ```
//! use kreplica_dump::{Attributes, Principal, Timestamp};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let mut principal = Principal::default();
//! principal.name = "bob@EXAMPLE.COM".parse()?;
//! principal.attributes.insert(Attributes::REQUIRES_PWCHANGE);
//! principal.set_policy(Some(&"users".parse()?));
//! principal.set_string("require_auth", "otp")?;
//! principal.set_last_modification(Timestamp::now(), &"root/admin@EXAMPLE.COM".parse()?);
//! assert_eq!(principal.string("require_auth"), Some(&b"otp"[..]));
//! # Ok(()) }
//! ```
//!
//! # Errors
//!
//! An [`Error`] has a [kind](ErrorKind), and names the file, line, field and cause. Neither an
//! error nor any `Debug` output holds key material.
//!
//! ```
//! use kreplica_dump::{ErrorKind, Reader};
//!
//! let missing = Reader::open("no-such.dump").err().unwrap();
//! assert_eq!(missing.kind(), ErrorKind::NotFound);
//!
//! let text = "kdb5_util load_dump version 7\n\
//!             princ\t38\t3\t0\t0\t0\tbob@A\t0\t0\t0\t0\t0\t0\t0\t0\t-1;\n";
//! let mut reader = Reader::new(text.as_bytes(), "realm.dump").unwrap();
//! let error = reader.next_record().unwrap_err();
//! assert_eq!(error.kind(), ErrorKind::BadRecord);
//! assert_eq!(
//!     error.to_string(),
//!     "realm.dump:2: name: the name is 5 bytes but its length field says 3; \
//!      if it was edited by hand, set the third field to 5"
//! );
//! ```

#![forbid(unsafe_code)]

mod attributes;
mod enctype;
mod error;
mod fields;
mod file;
mod format;
mod header;
mod heimdal;
mod jsonl;
mod kadmin;
mod lines;
mod loss;
mod name;
mod ordered;
mod parse;
mod pattern;
mod reader;
mod record;
mod tagged;
mod time;
mod writer;

pub use attributes::Attributes;
pub use enctype::Enctype;
pub use error::{Error, ErrorKind, Invalid};
pub use file::{PrivateFile, mark_dump_ok};
pub use format::{Format, Header};
pub use kadmin::PasswordHistory;
pub use loss::Losses;
pub use name::{Escaped, PolicyName, PrincipalName};
pub use ordered::Ordered;
pub use pattern::Patterns;
pub use reader::Reader;
pub use record::{Counters, Key, Octets, Policy, Principal, Record, Salt};
pub use tagged::TlData;
pub use time::{Position, Serial, Timestamp};
pub use writer::Writer;

/// For kreplica's own crates. It is no part of the interface, and may change with any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::heimdal::split_unescaped;
    pub use crate::lines::{Ending, Lines};
}

/// The longest line that a dump may hold, in bytes.
pub const MAX_RECORD_BYTES: usize = 16 << 20;

/// The README's program is compiled with the other examples of the manual.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
