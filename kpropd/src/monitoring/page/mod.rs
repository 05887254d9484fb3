//! The overview as one web page, with no script and no other asset.
//!
//! Anyone who reaches the port may read it, so it shows no principal's name. The text of a problem
//! can hold one in any form, and is therefore never shown: its code is, with a fixed meaning.
//! `maud` escapes all the rest.

mod meanings;

use std::sync::LazyLock;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use kreplica_dump::{PrincipalName, Timestamp};
use maud::{DOCTYPE, Markup, PreEscaped, html};
use sha2::{Digest, Sha256};

use crate::host;
use crate::overview::{Host, Link, Note, Overview};

const STYLE: &str = include_str!("style.css");
const RELOAD_SECONDS: u32 = 10;
/// Deeper hosts are indented no further, so that a phone has room for them.
const MAX_INDENT: usize = 5;

/// The Content-Security-Policy, which allows the page's own style and nothing else.
pub(super) static POLICY: LazyLock<String> = LazyLock::new(|| {
    let digest = BASE64_STANDARD.encode(Sha256::digest(STYLE));
    format!(
        "default-src 'none'; style-src 'sha256-{digest}'; base-uri 'none'; form-action 'none'; \
         frame-ancestors 'none'"
    )
});

pub(super) fn render(overview: &Overview, now: Timestamp) -> String {
    let verdict = if overview.healthy { "All is well" } else { "Needs attention" };
    let name = overview.hosts.first().map(public_name).unwrap_or_default();
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="refresh" content=(RELOAD_SECONDS);
                title { (verdict) " · " (name) " · kreplica" }
                style { (PreEscaped(STYLE)) }
            }
            body {
                header {
                    p.source { "kreplica on " (name) }
                    h1.good[overview.healthy] { (verdict) }
                    p { (overview.summary()) }
                }
                main {
                    ol {
                        @for (index, branches) in overview.branches().iter().enumerate() {
                            li { (lines(branches)) (card(overview, index, now)) }
                        }
                    }
                }
                footer {
                    p { "As of " time { (now) } ". Reloads every " (RELOAD_SECONDS) " seconds." }
                    p {
                        "For the cause and the fix of each problem, run "
                        code { "kreplica status --all" } " on this host."
                    }
                }
            }
        }
    };
    page.into_string()
}

/// The lines that join a host to its parent, and that pass it on the way to later hosts.
fn lines(branches: &[bool]) -> Markup {
    html! {
        @if let Some((&goes_on, above)) = branches.split_last() {
            @for &passes in above.iter().take(MAX_INDENT - 1) { span.line.down[passes] {} }
            span.line.fork.down[goes_on] {}
        }
    }
}

fn card(overview: &Overview, index: usize, now: Timestamp) -> Markup {
    let host = &overview.hosts[index];
    html! {
        article class=(host.state.name()) {
            div.who {
                h2 { (public_name(host)) }
                p {
                    span.state { (host.state.name()) }
                    @if let Some(proof) = host.proof_in_words() { " " (proof) }
                }
                @if let Some(parent) = host.parent.as_ref().filter(|_| host.depth > MAX_INDENT) {
                    p { "follows " (public(parent)) }
                }
            }
            dl {
                div { dt { "Role" } dd { (overview.role_in_words(index)) } }
                div { dt { "Version" } dd { (public(host.version_in_words())) } }
                div { dt { "Lag" } dd { (host.lag_in_words()) } }
                div { dt { "Verified" } dd { (host.verification_in_words(now)) } }
            }
            @if !host.problems.is_empty() || !host.warnings.is_empty() {
                ul { (notes("problem", &host.problems)) (notes("warning", &host.warnings)) }
            }
        }
    }
}

/// One line for each code.
fn notes(kind: &str, notes: &[Note]) -> Markup {
    let mut codes: Vec<_> = notes.iter().map(|note| note.code.as_str()).collect();
    codes.sort_unstable();
    codes.dedup();
    html! {
        @for code in codes {
            li class=(kind) {
                b { (kind) } " "
                @if let Some(meaning) = meanings::of(code) { (meaning) " " }
                code { (public(code)) }
            }
        }
    }
}

/// A stock replica goes by a principal, of which only the host of a service's name may be shown.
fn public_name(host: &Host) -> String {
    if host.link != Some(Link::Iprop) {
        return public(&host.name).into();
    }
    let components = host.name.parse::<PrincipalName>().map(|name| name.components());
    let machine = match components.as_deref() {
        Ok([service, machine]) if service == b"kiprop" || service == b"host" => {
            host::canonical(&String::from_utf8_lossy(machine)).ok()
        }
        _ => None,
    };
    machine.unwrap_or_else(|| "a stock replica".into())
}

/// No host name, version or code has an `@`, and every principal's name has.
fn public(words: &str) -> &str {
    if words.contains('@') { "(not shown)" } else { words }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn of_a_stock_replicas_principal_only_a_services_host_is_shown() {
        for (name, shown) in [
            ("kiprop/kdc9.example.com@EXAMPLE.COM", "kdc9.example.com"),
            ("alice/admin@EXAMPLE.COM", "a stock replica"),
            ("alice@EXAMPLE.COM", "a stock replica"),
            (r"kiprop/alice\@EXAMPLE.COM@EXAMPLE.COM", "a stock replica"),
            ("alice", "a stock replica"),
        ] {
            let host = Host { name: name.into(), link: Some(Link::Iprop), ..Host::default() };
            assert_eq!(public_name(&host), shown);
        }
    }
}
