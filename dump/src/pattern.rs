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
            let translated = from_posix(pattern);
            build(&translated)
                .and_then(|_| build(&format!("^(?:{translated})$")))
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

/// Escapes what is literal inside POSIX brackets and special to the `regex` crate.
fn from_posix(pattern: &str) -> String {
    let mut translated = String::new();
    let mut rest = pattern;
    // Inside brackets: how many members there have been.
    let mut members: Option<usize> = None;
    while let Some(character) = rest.chars().next() {
        let mut length = character.len_utf8();
        match (members, character) {
            (None, '\\') => length += rest[1..].chars().next().map_or(0, char::len_utf8),
            (None, '[') => {
                members = Some(0);
                length = if rest.starts_with("[^") { 2 } else { 1 };
            }
            (None, _) => {}
            (Some(1..), ']') => members = None,
            (Some(count), _) => {
                members = Some(count + 1);
                match rest.strip_prefix("[:").and_then(|class| class.find(":]")) {
                    Some(name_length) => length = name_length + 4,
                    None if r"\[]&~".contains(character) => translated.push('\\'),
                    None => {}
                }
            }
        }
        translated.push_str(&rest[..length]);
        rest = &rest[length..];
    }
    translated
}
