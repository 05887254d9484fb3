//! Whether a stock KDC is its realm's primary or a replica.

use std::net::{ToSocketAddrs, UdpSocket};
use std::path::Path;

use anyhow::{Result, bail};
use kreplica_kpropd::mit::settings::{kdc_file, split_port};
use kreplica_krb5::{KdcConfig, leading_port};

use crate::host::Host;
use crate::services::{Service, States};

const KADMIN_PORT: u16 = 749;

/// Where Debian and Red Hat keep the flags of MIT's kpropd.
const FLAG_FILES: [(&str, &str); 2] =
    [("/etc/default/krb5-kpropd", "DAEMON_ARGS="), ("/etc/sysconfig/kprop", "KPROPD_ARGS=")];

/// A stock KDC's part in its realm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StockRole {
    /// Changes are made here.
    Primary,
    /// kpropd feeds it.
    Replica,
}

#[derive(Clone, Copy)]
struct Signs {
    has_kpropd_acl: bool,
    /// Whether `admin_server` leads to this host. `None` if that cannot be told.
    is_admin_server: Option<bool>,
    runs_kadmind: bool,
    runs_kpropd: bool,
}

impl StockRole {
    pub(crate) fn of(host: &Host, services: &States) -> Result<Self> {
        let names_acl = kpropd_flags(host).is_some_and(|flags| flags.contains("-a"));
        let signs = Signs {
            has_kpropd_acl: names_acl || kdc_file("kpropd.acl").exists(),
            is_admin_server: host.with_config(|_, config| is_admin_server(config))?,
            runs_kadmind: services.of(Service::Kadmind).is_running,
            runs_kpropd: services.of(Service::MitKpropd).is_running,
        };
        match signs.role() {
            Some(role) => Ok(role),
            None => bail!(
                "kpropd.acl, admin_server and the services do not agree on whether this host is the \
                 primary or a replica; add `--as primary` or `--as replica`"
            ),
        }
    }
}

impl Signs {
    fn role(self) -> Option<StockRole> {
        // The ACL may be elsewhere, so its absence counts only where nothing speaks for a replica.
        let is_elsewhere = self.is_admin_server == Some(false) && !self.runs_kadmind;
        let may_be_fed = self.runs_kpropd && self.is_admin_server != Some(true);
        match (self.has_kpropd_acl, is_elsewhere, may_be_fed) {
            (false, false, false) => return Some(StockRole::Primary),
            (false, true, false) | (false, false, true) => return None,
            (false, true, true) | (true, ..) => {}
        }
        match (self.is_admin_server, self.runs_kadmind, self.runs_kpropd) {
            (Some(true), _, false) | (None, true, false) => Some(StockRole::Primary),
            (Some(false) | None, _, true) | (Some(false), false, false) => Some(StockRole::Replica),
            (Some(true), _, true) | (Some(false), true, false) | (None, false, false) => None,
        }
    }
}

/// The flags that the unit of MIT's kpropd gives it, quoted as they are in its file.
pub(crate) fn kpropd_flags(host: &Host) -> Option<String> {
    let mut files = FLAG_FILES.iter().filter(|_| host.services.are_controlled());
    files.find_map(|(path, variable)| {
        let text = kreplica_kpropd::read_text(Path::new(path)).ok()?;
        let flags = text.lines().rev().find_map(|line| line.trim().strip_prefix(variable))?;
        let is_empty = flags.trim_matches(['"', '\'', ' ']).is_empty();
        (!is_empty).then(|| flags.into())
    })
}

/// `None` if that cannot be told.
pub(crate) fn is_admin_server(config: &KdcConfig<'_>) -> Result<Option<bool>> {
    let Some(server) = config.realm_text("admin_server")? else { return Ok(None) };
    let (name, port) = split_port(&server);
    let Ok(mut addresses) = (name, 0).to_socket_addrs() else { return Ok(None) };
    // Only an address of this host can be bound. Nothing is sent.
    let is_local = addresses.any(|address| UdpSocket::bind(address).is_ok());
    let listen = config.realm_text("kadmind_listen")?.or(config.realm_text("kadmind_port")?);
    let own_port = listen.and_then(|it| {
        split_port(&it).1.or_else(|| leading_port(&it).filter(|_| !it.contains('.')))
    });
    let is_own_port = own_port.is_none_or(|own| own == port.unwrap_or(KADMIN_PORT));
    Ok(Some(is_local && is_own_port))
}

#[cfg(test)]
mod tests {
    use super::StockRole::{Primary, Replica};
    use super::*;

    #[test]
    fn the_role_is_guessed_only_where_the_signs_agree() {
        for (is_admin_server, runs_kadmind, runs_kpropd, with_acl, without_acl) in [
            (Some(true), true, false, Some(Primary), Some(Primary)),
            (Some(false), false, true, Some(Replica), Some(Replica)),
            (Some(false), false, false, Some(Replica), None),
            (Some(true), false, true, None, Some(Primary)),
            (Some(false), true, false, None, Some(Primary)),
            (None, false, true, Some(Replica), None),
            (None, false, false, None, Some(Primary)),
        ] {
            let signs = Signs { has_kpropd_acl: true, is_admin_server, runs_kadmind, runs_kpropd };
            assert_eq!(signs.role(), with_acl);
            assert_eq!(Signs { has_kpropd_acl: false, ..signs }.role(), without_acl);
        }
    }
}
