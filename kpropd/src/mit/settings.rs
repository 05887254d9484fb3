//! What `kdc.conf` says about replication with MIT's protocols.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use kreplica_krb5::KdcConfig;
use kreplica_lockout::Seconds;

use crate::IpropUpstream;

/// Where distributions keep `kdc.conf` and the ACLs. The first is Debian's.
const KDC_FOLDERS: [&str; 3] = ["/etc/krb5kdc", "/var/kerberos/krb5kdc", "/usr/local/var/krb5kdc"];

/// A file that MIT keeps beside `kdc.conf`, such as `kpropd.acl`.
pub fn kdc_file(name: &str) -> PathBuf {
    let profile =
        std::env::var_os("KRB5_KDC_PROFILE").map(|path| PathBuf::from(path).with_file_name(name));
    let mut candidates =
        profile.into_iter().chain(KDC_FOLDERS.map(|folder| Path::new(folder).join(name)));
    candidates.find(|path| path.exists()).unwrap_or_else(|| Path::new(KDC_FOLDERS[0]).join(name))
}

/// A host, and the port if one follows it, as `krb5.conf` writes them.
pub fn split_port(address: &str) -> (&str, Option<u16>) {
    let split =
        address.rsplit_once(':').filter(|(host, _)| !host.contains(':') || host.ends_with(']'));
    let (host, port) = split.map_or((address, None), |(host, port)| (host, port.parse().ok()));
    (host.trim_matches(['[', ']']), port)
}

/// The primary's host name: `chosen`, or else the realm's `admin_server`.
pub fn admin_server(config: &KdcConfig<'_>, chosen: Option<&str>) -> Result<Option<String>> {
    let address = chosen.map(str::to_owned).or(config.realm_text("admin_server")?);
    Ok(address.map(|address| split_port(&address).0.to_owned()))
}

/// How to poll `primary`, if `iprop_enable` is set.
pub fn iprop_upstream(
    config: &KdcConfig<'_>,
    primary: Option<&str>,
) -> Result<Option<IpropUpstream>> {
    if !config.realm_flag("iprop_enable")? {
        return Ok(None);
    }
    let time = |names: &[&str], default: u32| -> Result<Duration> {
        let mut seconds = default;
        // The first name is today's, and wins over the older spelling.
        for name in names.iter().rev() {
            if let Some(text) = config.realm_text(name)? {
                seconds = text
                    .parse::<Seconds>()
                    .map_err(|cause| anyhow!("kdc.conf: {name}: {cause}"))?
                    .0;
            }
        }
        // MIT takes a zero for ten seconds.
        Ok(Duration::from_secs(if seconds == 0 { 10 } else { seconds.into() }))
    };
    let port = config.realm_text("iprop_port")?.and_then(|port| port.parse().ok());
    Ok(Some(IpropUpstream {
        host: primary
            .context("iprop_enable is set, but the realm has no admin_server; set it, or give -A")?
            .into(),
        port: port.context("iprop_enable is set, but iprop_port is not a port number")?,
        principal: None,
        poll: time(&["iprop_replica_poll", "iprop_slave_poll"], 120)?,
        resync_timeout: time(&["iprop_resync_timeout"], 300)?,
    }))
}
