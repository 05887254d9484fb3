//! age's public and secret keys. No message quotes one, because a mistyped one may be a secret.

use std::fmt;

use anyhow::{Context, Result, bail, ensure};

const SECRET_PREFIX: &str = "AGE-SECRET-KEY-";

/// The public keys that a backup is encrypted to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Recipients(Vec<String>);

/// The secret keys that a backup is read with.
#[derive(Default)]
pub struct Identities(Vec<Box<dyn age::Identity + Send + Sync>>);

/// Whether text that was given for something else has an age secret key in it.
pub fn holds_secret_key(text: &str) -> bool {
    text.to_ascii_uppercase().contains(SECRET_PREFIX)
}

impl Recipients {
    /// Checks keys of the form `age1...`.
    pub fn parse(keys: &[String]) -> Result<Self> {
        ensure!(
            !keys.iter().any(|key| holds_secret_key(key)),
            "a backup recipient is a secret key, which should not be on this host; give its \
             public key, which `age-keygen -y FILE` prints"
        );
        let mut keys: Vec<_> = keys.iter().map(|key| bare(key).to_ascii_lowercase()).collect();
        for (number, key) in (1..).zip(&keys) {
            recipient(key).with_context(|| format!("cannot use backup recipient {number}"))?;
        }
        keys.sort();
        keys.dedup();
        let recipients = Self(keys);
        recipients.encryptor().map(|_| recipients)
    }

    pub(crate) fn keys(&self) -> &[String] {
        &self.0
    }

    pub(crate) fn encryptor(&self) -> Result<age::Encryptor> {
        let recipients = self.0.iter().map(|key| recipient(key)).collect::<Result<Vec<_>>>()?;
        age::Encryptor::with_recipients(recipients.iter().map(AsRef::as_ref))
            .context("cannot encrypt to these backup recipients")
    }
}

impl Identities {
    /// Adds the keys in the numbered lines of an identity file, which have no comments.
    pub fn add(&mut self, file: &str, lines: &[(usize, String)]) -> Result<()> {
        let before = self.0.len();
        for (number, line) in lines {
            let line = bare(line).to_ascii_uppercase();
            // age-keygen prints the public key too, and a pasted session has both.
            if line.starts_with("PUBLIC KEY:") || line.starts_with("AGE1") {
                continue;
            }
            self.0.push(identity(&line).with_context(|| format!("{file}:{number}"))?);
        }
        ensure!(
            self.0.len() > before,
            "{file} has no secret key; give the file that `age-keygen -o FILE` wrote"
        );
        Ok(())
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &dyn age::Identity> {
        self.0.iter().map(|identity| identity.as_ref() as &dyn age::Identity)
    }
}

impl fmt::Debug for Identities {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Identities").finish_non_exhaustive()
    }
}

/// A key without the spaces and quotation marks that pasting adds.
fn bare(key: &str) -> &str {
    key.trim_matches(|c: char| c.is_whitespace() || "\"'“”‘’\u{feff}\u{200b}".contains(c))
}

#[allow(deprecated, reason = "X25519 keys are the only kind that Debian's age makes and reads")]
fn recipient(key: &str) -> Result<Box<dyn age::Recipient>> {
    if let Ok(recipient) = key.parse::<age::x25519::Recipient>() {
        return Ok(Box::new(recipient));
    }
    match key.parse::<age::pq::Recipient>() {
        Ok(recipient) => Ok(Box::new(recipient)),
        Err(_) => bail!(
            "it is not an age public key, or was mistyped; give the key itself, which starts with \
             age1, as `age-keygen -y FILE` prints it"
        ),
    }
}

fn identity(line: &str) -> Result<Box<dyn age::Identity + Send + Sync>> {
    if let Ok(identity) = line.parse::<age::x25519::Identity>() {
        return Ok(Box::new(identity));
    }
    if let Ok(identity) = line.parse::<age::pq::Identity>() {
        return Ok(Box::new(identity));
    }
    if line.starts_with("AGE-ENCRYPTION.ORG") || line.contains("BEGIN AGE ENCRYPTED FILE") {
        bail!("the file is encrypted; pipe `age -d FILE` into this command, with --identity -");
    }
    ensure!(
        !line.starts_with(SECRET_PREFIX),
        "the secret key is cut, wrapped or mistyped; it stands alone on one line"
    );
    bail!("this is neither a comment nor a key that starts with {SECRET_PREFIX}")
}
