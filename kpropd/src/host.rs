//! Host names and addresses, in the one form that they are compared in.

use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};

use anyhow::{Result, ensure};
use rustls::pki_types::ServerName;

/// A name in lower case with no final dot, or an address in its shortest spelling. An IPv4 address
/// that is mapped into IPv6 is that IPv4 address. Anything else is refused.
pub fn canonical(name: &str) -> Result<String> {
    if let Ok(address) = without_brackets(name).parse::<IpAddr>() {
        return Ok(address.to_canonical().to_string());
    }
    let plain = name.strip_suffix('.').unwrap_or(name).to_ascii_lowercase();
    let is_name = matches!(ServerName::try_from(plain.as_str()), Ok(ServerName::DnsName(_)));
    ensure!(is_name && !plain.ends_with('.'), "{name:?} is not a host name or an IP address");
    Ok(plain)
}

pub(crate) fn without_brackets(host: &str) -> &str {
    host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host)
}

/// Each address of a host, once, in the resolver's order. It blocks.
pub(crate) fn addresses(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    let host = without_brackets(host);
    // `/etc/hosts` matches no name that has a final dot.
    let found = (host, port).to_socket_addrs().or_else(|error| match host.strip_suffix('.') {
        Some(plain) => (plain, port).to_socket_addrs(),
        None => Err(error),
    });
    let mut addresses = Vec::new();
    for mut address in found? {
        address.set_ip(address.ip().to_canonical());
        if !addresses.contains(&address) {
            addresses.push(address);
        }
    }
    Ok(addresses)
}

/// One error for a host whose addresses have all failed.
pub(crate) fn all_failed(mut failures: Vec<(SocketAddr, anyhow::Error)>) -> anyhow::Error {
    match failures.len() {
        0 => anyhow::anyhow!("the name has no address"),
        1 => failures.remove(0).1,
        _ => {
            let each =
                failures.iter().map(|(address, error)| format!("{}: {error:#}", address.ip()));
            anyhow::anyhow!(each.collect::<Vec<_>>().join("; "))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_host_has_one_form() {
        for (spelling, expected) in [
            ("KDC1.Example.COM.", "kdc1.example.com"),
            ("2001:DB8:0:0::0001", "2001:db8::1"),
            ("[::1]", "::1"),
            ("::ffff:127.0.0.1", "127.0.0.1"),
            ("::FFFF:7f00:1", "127.0.0.1"),
        ] {
            assert_eq!(canonical(spelling).unwrap(), expected);
        }
        for odd in ["", ".", "a..", "../up", "a b", "[kdc1]", "kdc1:7540", "127.0.0.01", "*.a.org"]
        {
            assert!(canonical(odd).is_err(), "{odd}");
        }
    }
}
