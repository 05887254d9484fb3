use regex::bytes::{Regex, RegexBuilder};

use crate::{Invalid, PrincipalName};

/// Extended regular expressions that select principals, as `kdb5_util dump` takes them.
///
/// A pattern must match a whole name, realm included. It works on bytes.
///
/// ```
/// let hosts = kreplica_dump::Patterns::new(["host/.*"]).unwrap();
/// assert!(hosts.matches(&"host/a@EXAMPLE.COM".parse().unwrap()));
/// assert!(!hosts.matches(&"ghost/a@EXAMPLE.COM".parse().unwrap()));
/// ```
#[derive(Clone, Debug, Default)]
pub struct Patterns(Vec<Regex>);

impl Patterns {
    /// Compiles the patterns.
    pub fn new(patterns: impl IntoIterator<Item: AsRef<str>>) -> Result<Self, Invalid> {
        let compile = |pattern: &str| {
            let build = |text: &str| RegexBuilder::new(text).unicode(false).build();
            // Compiled alone first, so that `a)|(b` cannot reach out of the anchors.
            build(pattern)
                .and_then(|_| build(&format!("^(?:{pattern})$")))
                .map_err(|error| Invalid(format!("`{pattern}` is not a valid pattern: {error}")))
        };
        patterns.into_iter().map(|text| compile(text.as_ref())).collect::<Result<_, _>>().map(Self)
    }

    /// Whether there are no patterns.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether any pattern matches. With no patterns, every name does.
    pub fn matches(&self, name: &PrincipalName) -> bool {
        self.is_empty() || self.0.iter().any(|pattern| pattern.is_match(name.as_bytes()))
    }
}
