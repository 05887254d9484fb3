//! MIT's two access lists. They are read on each use, so an edit needs no restart.

use std::path::Path;

use anyhow::{Context as _, Result, bail, ensure};
use kreplica_dump::PrincipalName;
use kreplica_krb5::Context;

use crate::text;

/// Whether `kpropd.acl` lets `client` push with a ticket of `enctype`, or of any if that is `None`.
///
/// Each line is a full principal name, and perhaps the one enctype that it must use.
pub fn may_push(
    context: &Context,
    path: &Path,
    client: &PrincipalName,
    enctype: Option<i32>,
) -> Result<bool> {
    let Ok(name) = str::from_utf8(client.as_bytes()) else { return Ok(false) };
    let admits = |line: &str| match line.strip_prefix(name) {
        Some("") => true,
        Some(rest) if rest.starts_with(char::is_whitespace) => context
            .enctype(rest.trim())
            .is_some_and(|listed| enctype.is_none_or(|used| used == listed)),
        _ => false,
    };
    Ok(text::read_lines(path)?.iter().any(|(_, line)| admits(line)))
}

/// The principals that `kpropd.acl` names.
pub fn pushers(path: &Path) -> Result<Vec<PrincipalName>> {
    let lines = text::read_lines(path)?;
    Ok(lines.iter().filter_map(|(_, line)| line.split_whitespace().next()?.parse().ok()).collect())
}

/// Whether `kadm5.acl` gives `client` the `p` privilege.
///
/// As in kadmind, the first line that names the client and no particular target decides, and a
/// line that cannot be read spoils the whole file.
pub fn may_replicate(context: &Context, path: &Path, client: &PrincipalName) -> Result<bool> {
    let text = text::read(path)?;
    let mut verdict = None;
    let mut entry = String::new();
    // The added line ends an entry that the file's last line leaves open.
    for (number, line) in (1..).zip(text.lines().chain([""])) {
        entry.push_str(line.strip_suffix('\\').unwrap_or(line));
        if !line.ends_with('\\') {
            let decided = decide(context, &std::mem::take(&mut entry), client);
            verdict = verdict.or(decided.with_context(|| format!("{}:{number}", path.display()))?);
        }
    }
    Ok(verdict.unwrap_or(false))
}

fn decide(context: &Context, entry: &str, client: &PrincipalName) -> Result<Option<bool>> {
    let mut fields =
        entry.split(|c: char| c.is_whitespace() || c == ',').filter(|field| !field.is_empty());
    let Some(pattern) = fields.next().filter(|first| !first.starts_with('#')) else {
        return Ok(None);
    };
    let mut is_allowed = false;
    for privilege in fields.next().context("the line has no privileges")?.chars() {
        match privilege {
            'p' | 'x' | '*' => is_allowed = true,
            'P' | 'X' => is_allowed = false,
            other if "admcilse".contains(other.to_ascii_lowercase()) => {}
            other => bail!("{other:?} is not a privilege"),
        }
    }
    let is_named = pattern == "*" || matches(&context.principal(pattern)?.name()?, client);
    let target = fields.next().filter(|target| *target != "*");
    let restrictions: Vec<_> = fields.collect();
    // kadmind reads `#note` alone as a target, and refuses any longer comment.
    let is_comment = |field: &str| field.starts_with('#');
    let has_comment = restrictions.iter().copied().any(is_comment)
        || (target.is_some_and(is_comment) && !restrictions.is_empty());
    ensure!(!has_comment, "kadmind takes no comment after an entry; put it on a line of its own");
    if let Some(target) = target {
        context.principal(target).with_context(|| format!("{target:?} is not a principal"))?;
    }
    Ok((is_named && target.is_none()).then_some(is_allowed))
}

fn matches(pattern: &PrincipalName, name: &PrincipalName) -> bool {
    let parts = |name: &PrincipalName| [name.components(), vec![name.realm()]].concat();
    let pattern = parts(pattern);
    let name = parts(name);
    pattern.len() == name.len()
        && pattern.iter().zip(&name).all(|(wanted, part)| wanted == b"*" || wanted == part)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_file<T>(text: &str, check: impl Fn(&Context, &Path) -> T) -> T {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        check(&Context::new(Some("A.ORG")).unwrap(), file.path())
    }

    #[test]
    fn the_first_line_without_a_target_decides() {
        let client = "kiprop/b@A.ORG".parse().unwrap();
        for (text, expected) in [
            ("kiprop/b p", Ok(true)),
            ("\u{feff}# note\r\n\r\nkiprop/*@*\t\\\r\n x *\r\n", Ok(true)),
            ("* *", Ok(true)),
            ("kiprop/b l\nkiprop/* p", Ok(false)),
            ("kiprop/b l user\nkiprop/* p", Ok(true)),
            ("kiprop/b p user", Ok(false)),
            ("kiprop/b xP", Ok(false)),
            ("kiprop/b@B.ORG p\nkiprop/b* p\n*@A.ORG p\n#kiprop/b p", Ok(false)),
            ("kiprop/b p\nother q", Err(":2: 'q' is not a privilege")),
            ("kiprop/b", Err(":1: the line has no privileges")),
            ("kiprop/b p # note", Err(":1: kadmind takes no comment")),
            ("kiprop/b p * # note", Err(":1: kadmind takes no comment")),
            ("kiprop/b p #note", Ok(false)),
            ("kiprop/b p\nother a a@b@c", Err(":2: \"a@b@c\" is not a principal")),
            ("kiprop/b,p,*,-maxlife,1h", Ok(true)),
        ] {
            let outcome = with_file(text, |context, path| may_replicate(context, path, &client));
            match expected {
                Ok(is_allowed) => assert_eq!(outcome.unwrap(), is_allowed, "{text}"),
                Err(words) => {
                    let said = format!("{:#}", outcome.unwrap_err());
                    assert!(said.contains(words), "{said}");
                }
            }
        }
    }

    #[test]
    fn a_push_needs_the_whole_name_and_the_listed_enctype() {
        let client = "host/a@A.ORG".parse().unwrap();
        for (text, expected) in [
            ("host/b@A.ORG\r\nhost/a@A.ORG \r\n", true),
            ("host/a@A.ORG aes256-cts", true),
            ("host/a@A.ORG aes128-cts\nhost/a@A.ORG nonsense", false),
            ("host/a@A.ORG.UK\nhost/a\n# host/a@A.ORG\nhost/*@A.ORG", false),
        ] {
            assert_eq!(
                with_file(text, |context, path| may_push(context, path, &client, Some(18))
                    .unwrap()),
                expected,
                "{text}"
            );
        }
    }
}
