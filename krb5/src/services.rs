//! The principals that a service on a host may have. Each list starts with the one that MIT's
//! program uses, and goes on with the other spellings of that host.

use kreplica_dump::PrincipalName;

use crate::config::flag;
use crate::{Context, Result, resolver};

impl Context {
    /// This host's principals for a service.
    pub fn own_names(&self, service: &str) -> Result<Vec<PrincipalName>> {
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        let mut hosts = vec![self.expand_host(&host)?, plain(&host)];
        if self.falls_back_to_dns()? {
            hosts.extend(self.name_in_dns(&host)?);
        }
        self.names(service, hosts)
    }

    /// The principals that kprop asks a ticket for, to push to `host`.
    pub fn kprop_names(&self, host: &str) -> Result<Vec<PrincipalName>> {
        let mut hosts = self.spellings(host)?;
        if !self.falls_back_to_dns()? {
            hosts.insert(0, self.expand_host(host)?);
        }
        self.names("host", hosts)
    }

    /// The principals that kpropd asks a ticket for, to poll `host`. MIT's takes the name exactly
    /// as it is spelled, even if it is an alias.
    pub fn iprop_names(&self, host: &str) -> Result<Vec<PrincipalName>> {
        self.names("kiprop", self.spellings(host)?)
    }

    /// The principals that another host may take for its own, whatever its `krb5.conf` says.
    pub fn names_of_peer(&self, service: &str, host: &str) -> Result<Vec<PrincipalName>> {
        let mut hosts = vec![self.expand_host(host)?, plain(host)];
        hosts.extend(resolver::forward_name(host).as_deref().map(plain));
        hosts.extend(self.name_in_dns(host)?);
        self.names(service, hosts)
    }

    fn spellings(&self, host: &str) -> Result<Vec<String>> {
        let mut hosts = vec![host.into(), plain(host), self.expand_host(host)?];
        if self.falls_back_to_dns()? {
            hosts.extend(self.name_in_dns(host)?);
        }
        Ok(hosts)
    }

    fn falls_back_to_dns(&self) -> Result<bool> {
        let setting = self.library_setting("dns_canonicalize_hostname")?;
        Ok(setting.is_some_and(|value| value.eq_ignore_ascii_case("fallback")))
    }

    fn name_in_dns(&self, host: &str) -> Result<Option<String>> {
        let uses_reverse = self.library_setting("rdns")?.and_then(|value| flag(&value));
        let reverse = uses_reverse.unwrap_or(true).then(|| resolver::reverse_name(host)).flatten();
        Ok(reverse.or_else(|| resolver::forward_name(host)).as_deref().map(plain))
    }

    fn names(&self, service: &str, hosts: Vec<String>) -> Result<Vec<PrincipalName>> {
        let realm = self.realm()?;
        let mut names = Vec::new();
        for host in hosts {
            let name = PrincipalName::from_parts([service, &host], realm.as_bytes());
            if !names.contains(&name) {
                names.push(name);
            }
        }
        Ok(names)
    }
}

fn plain(host: &str) -> String {
    host.strip_suffix('.').unwrap_or(host).to_ascii_lowercase()
}
