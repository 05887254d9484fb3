//! The word that `invite` prints and `join` takes.

use std::str::FromStr;

use anyhow::{Context, Error, Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use prost::Message;
use sha2::{Digest, Sha256};

use super::wire::proto;
use crate::host;

const PREFIX: &str = "kreplica1_";

/// Lets one host join. It holds a secret, so it has neither `Debug` nor `Display`.
#[derive(Clone, PartialEq, Eq)]
pub struct Token {
    /// Where the inviting daemon listens, as `HOST:PORT`.
    pub address: String,
    /// The name in that daemon's certificate.
    pub upstream_name: String,
    /// The name that the new host's certificate will have.
    pub name: String,
    /// The realm.
    pub realm: String,
    /// Whether the new host will be sent the stash file.
    pub has_stash: bool,
    pub(super) fingerprint: [u8; 32],
    pub(super) secret: [u8; 32],
}

impl Token {
    /// The token as one word, secret and all.
    pub fn reveal(&self) -> String {
        let message = proto::Token {
            address: self.address.clone(),
            upstream_name: self.upstream_name.clone(),
            name: self.name.clone(),
            realm: self.realm.clone(),
            fingerprint: self.fingerprint.into(),
            secret: self.secret.into(),
            has_stash: self.has_stash,
        };
        let mut bytes = message.encode_to_vec();
        bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
        format!("{PREFIX}{}", URL_SAFE_NO_PAD.encode(bytes))
    }

    /// Tells this token from every other, and gives nothing away.
    pub fn id(&self) -> String {
        id_of(&self.secret)
    }

    /// Its fields end up in paths and in a settings file, so each must be what it claims to be.
    fn decode(text: &str) -> Option<Self> {
        let bytes = URL_SAFE_NO_PAD.decode(text).ok()?;
        let (bytes, checksum) = bytes.split_last_chunk()?;
        if crc32fast::hash(bytes).to_be_bytes() != *checksum {
            return None;
        }
        let message = proto::Token::decode(bytes).ok()?;
        let (host, port) = message.address.rsplit_once(':')?;
        host::canonical(host).ok()?;
        port.parse::<u16>().ok()?;
        if message.realm.is_empty() || message.realm.contains(char::is_control) {
            return None;
        }
        Some(Self {
            upstream_name: host::canonical(&message.upstream_name).ok()?,
            name: host::canonical(&message.name).ok()?,
            fingerprint: message.fingerprint.try_into().ok()?,
            secret: message.secret.try_into().ok()?,
            address: message.address,
            realm: message.realm,
            has_stash: message.has_stash,
        })
    }
}

impl FromStr for Token {
    type Err = Error;

    /// A terminal or a mail program may have broken the token into lines.
    fn from_str(text: &str) -> Result<Self> {
        let text: String = text.trim_start_matches('\u{feff}').split_whitespace().collect();
        ensure!(
            !text.is_empty(),
            "no token was given; `kreplica invite` on the primary prints one"
        );
        let body = text.strip_prefix(PREFIX).with_context(|| {
            format!("that is not a token: what `kreplica invite` prints starts with {PREFIX}")
        })?;
        Self::decode(body).context("the token is cut short or changed; copy it again, whole")
    }
}

pub(super) fn id_of(secret: &[u8]) -> String {
    const_hex::encode(Sha256::digest(secret))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn token() -> Token {
        Token {
            address: "[2001:db8::1]:7540".into(),
            upstream_name: "kdc1.example.com".into(),
            name: "kdc2.example.com".into(),
            realm: "EXAMPLE.COM".into(),
            has_stash: true,
            fingerprint: [1; 32],
            secret: [2; 32],
        }
    }

    #[test]
    fn a_token_survives_being_broken_into_lines() {
        let text = token().reveal();
        let pasted = format!("  {}\r\n{}\n", &text[..70], &text[70..]);
        assert!(pasted.parse::<Token>().unwrap() == token());
    }

    #[test]
    fn a_token_that_is_cut_or_has_any_letter_changed_is_refused() {
        let text = token().reveal();
        for place in 0..text.len() {
            assert!(text[..place].parse::<Token>().is_err(), "cut at {place}");
            let other = if &text[place..=place] == "A" { "B" } else { "A" };
            let changed = format!("{}{other}{}", &text[..place], &text[place + 1..]);
            assert!(changed.parse::<Token>().is_err(), "changed at {place}");
        }
    }

    #[test]
    fn a_token_cannot_name_a_path_or_add_a_setting() {
        for odd in [
            Token { name: "../../cron.d/x".into(), ..token() },
            Token { address: "kdc1:7540\nallow = evil".into(), ..token() },
            Token { upstream_name: "a\nb".into(), ..token() },
            Token { realm: "A\n}".into(), ..token() },
        ] {
            assert!(odd.reveal().parse::<Token>().is_err());
        }
    }
}
