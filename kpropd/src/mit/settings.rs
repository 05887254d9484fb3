//! What `kdc.conf` says about replication with MIT's protocols.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use kreplica_krb5::{KdcConfig, Layout, Setting, leading_port};
use kreplica_lockout::Seconds;

use crate::config::IpropUpstream;

/// Today's name, which wins, and the older one.
const POLL: [&str; 2] = ["iprop_replica_poll", "iprop_slave_poll"];
const RESYNC_TIMEOUT: &str = "iprop_resync_timeout";

/// A file that MIT keeps beside `kdc.conf`, such as `kpropd.acl`.
pub fn kdc_file(name: &str) -> PathBuf {
    let beside_profile =
        std::env::var_os("KRB5_KDC_PROFILE").map(|path| PathBuf::from(path).with_file_name(name));
    beside_profile
        .filter(|path| path.exists())
        .unwrap_or_else(|| Path::new(Layout::of_this_host().settings).join(name))
}

/// A host, and the port if one follows it, as `krb5.conf` writes them. No host name has a space,
/// so what follows one is left out.
pub fn split_port(address: &str) -> (&str, Option<u16>) {
    let address = address.split_whitespace().next().unwrap_or_default();
    if address.parse::<std::net::Ipv6Addr>().is_ok() {
        return (address, None);
    }
    let (host, rest) = match address.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some(bracketed) => bracketed,
        None => address.split_at(address.find(':').unwrap_or(address.len())),
    };
    (host, rest.strip_prefix(':').and_then(leading_port))
}

/// The primary's host name: `chosen`, or else the realm's `admin_server`.
pub fn admin_server(config: &KdcConfig<'_>, chosen: Option<&str>) -> Result<Option<String>> {
    let address = chosen.map(str::to_owned).or(config.realm_text("admin_server")?);
    Ok(address.map(|address| split_port(&address).0.to_owned()))
}

/// Whether the realm's database is a kreplica store.
pub(crate) fn uses_module(config: &KdcConfig<'_>) -> Result<bool> {
    Ok(config.library()? == "kreplica")
}

/// Whether `iprop_enable` is set, to a value that MIT takes for true.
pub fn has_iprop(config: &KdcConfig<'_>) -> Result<bool> {
    Ok(config.realm_flag("iprop_enable")? == Setting::Is(true))
}

/// How to poll `primary`, if `iprop_enable` is set.
pub fn iprop_upstream(
    config: &KdcConfig<'_>,
    primary: Option<&str>,
) -> Result<Option<IpropUpstream>> {
    if !has_iprop(config)? {
        return Ok(None);
    }
    let time = |names: &[&str], default: u32| -> Result<Duration> {
        let mut chosen = None;
        for name in names {
            if let Setting::Is(seconds) = seconds(config, name)? {
                chosen.get_or_insert(seconds);
            }
        }
        // MIT takes a zero for ten seconds.
        let seconds = chosen.unwrap_or(default);
        Ok(Duration::from_secs(if seconds == 0 { 10 } else { seconds.into() }))
    };
    let port = match config.realm_port("iprop_port")? {
        Setting::Is(port) => port,
        Setting::Absent => bail!("kdc.conf sets iprop_enable but no iprop_port; set the primary's"),
        Setting::Unreadable(text) => bail!("kdc.conf: iprop_port is {text:?}; set a port number"),
    };
    Ok(Some(IpropUpstream {
        host: primary
            .context("iprop_enable is set, but the realm has no admin_server; set it in krb5.conf, or give -A")?
            .into(),
        port,
        principal: None,
        poll: time(&POLL, 120)?,
        resync_timeout: time(&[RESYNC_TIMEOUT], 300)?,
    }))
}

/// A warning, if `iprop_enable` has a value that MIT's programs, and so kreplica, pass over.
pub fn ignored_switch(config: &KdcConfig<'_>) -> Result<Option<String>> {
    Ok(match config.realm_flag("iprop_enable")? {
        Setting::Unreadable(text) => {
            Some(ignored("iprop_enable", &text, "iprop is off", "true or false"))
        }
        _ => None,
    })
}

/// A warning for each of iprop's times that they pass over.
pub fn ignored_times(config: &KdcConfig<'_>) -> Result<Vec<String>> {
    let mut warnings = Vec::new();
    for name in POLL.into_iter().chain([RESYNC_TIMEOUT]) {
        if let Setting::Unreadable(text) = seconds(config, name)? {
            warnings.push(ignored(name, &text, "the default applies", "a time such as 30s or 2m"));
        }
    }
    Ok(warnings)
}

fn ignored(name: &str, text: &str, effect: &str, form: &str) -> String {
    format!(
        "kdc.conf: {name} is {text:?}, which MIT cannot read, so {effect}; write {form}, and put \
         any comment on a line of its own"
    )
}

/// MIT's reading, or else a form that kadmin takes, such as `2 minutes`.
fn seconds(config: &KdcConfig<'_>, name: &str) -> Result<Setting<u32>> {
    Ok(match config.realm_seconds(name)? {
        Setting::Unreadable(text) => match text.parse() {
            Ok(Seconds(seconds)) => Setting::Is(seconds),
            Err(_) => Setting::Unreadable(text),
        },
        read => read,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_is_split_off_as_mit_does() {
        for (text, expected) in [
            ("kdc1", ("kdc1", None)),
            ("kdc1:749", ("kdc1", Some(749))),
            ("kdc1:749  # was: kdc0", ("kdc1", Some(749))),
            ("[::1]:88;", ("::1", Some(88))),
            ("[::1]", ("::1", None)),
            ("::1", ("::1", None)),
        ] {
            assert_eq!(split_port(text), expected);
        }
    }
}
