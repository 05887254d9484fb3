//! Whether the ACLs admit the hosts that replicate with this one.

use std::path::Path;

use anyhow::Result;
use kreplica_dump::PrincipalName;
use kreplica_krb5::Layout;

use super::part::{self, Part};
use super::{Doctor, Verdict};
use crate::mit::{acl, settings};

impl Doctor<'_> {
    pub(super) fn access_lists(&self) -> Result<Vec<Verdict>> {
        let mut verdicts = Vec::new();
        if self.part == Part::MitReplica {
            let path = self.asked.kpropd_acl.clone();
            verdicts.push(self.pushes(&path.unwrap_or_else(|| settings::kdc_file("kpropd.acl")))?);
        }
        if self.asked.kadm5_acl.is_some() || (self.part.is_primary() && self.has_iprop) {
            let path = self.asked.kadm5_acl.clone().or(self.config.realm_path("acl_file")?);
            let default = || Path::new(Layout::of_this_host().settings).join("kadm5.acl");
            verdicts.extend(self.polls(&path.unwrap_or_else(default))?);
        }
        Ok(verdicts)
    }

    /// The primary pushes under its own host name, and `admin_server` may be only an alias of that.
    fn pushes(&self, path: &Path) -> Result<Verdict> {
        let file = path.display();
        let spellings = match &self.primary {
            Some(host) => self.context.names_of_peer("host", host)?,
            None => Vec::new(),
        };
        let senders = self.existing(spellings.clone())?;
        let (sender, fix) = match senders.first().or(spellings.first()) {
            Some(name) => (name.to_string(), format!("add the line `{name}` to {file}")),
            None => ("the primary".into(), format!("add the primary's host/ principal to {file}")),
        };
        let listed = match acl::pushers(path) {
            Ok(listed) => self.existing(listed)?,
            Err(error) => {
                return Ok(Verdict::fault(format!("no ACL lets {sender} push: {error:#}"), fix));
            }
        };
        let is_primary = |name: &PrincipalName| {
            let hosts = name.host_of("host").zip(self.primary.as_deref());
            senders.contains(name)
                || hosts.is_some_and(|(host, primary)| {
                    part::are_one_host(&String::from_utf8_lossy(&host), primary)
                })
        };
        let enctype = self.push_enctype()?;
        let mut admitted = Vec::new();
        for name in listed {
            if acl::may_push(self.context, path, &name, enctype)? {
                admitted.push(name);
            }
        }
        Ok(match (admitted.iter().find(|name| is_primary(name)), admitted.first()) {
            (Some(name), _) => Verdict::Sound(format!("{file} lets {name} push")),
            (None, Some(name)) if senders.is_empty() => Verdict::Note(format!(
                "{file} lets {name} push, but admin_server does not show whether that is the primary"
            )),
            _ => Verdict::fault(format!("{file} has no ACL line that lets {sender} push"), fix),
        })
    }

    /// The enctype of tickets for this host, if a KDC gives one.
    fn push_enctype(&self) -> Result<Option<i32>> {
        let Some(name) = self.host_key()?.ok().filter(|_| self.may_reach_kdc()) else {
            return Ok(None);
        };
        Ok(self.keytab.log_in(&name, Some(&name)).and_then(|ticket| ticket.enctype()).ok())
    }

    fn polls(&self, path: &Path) -> Result<Vec<Verdict>> {
        let file = path.display();
        // An ACL that cannot be read is a fault even while there is nobody to admit.
        let anyone = self.context.own_names("kiprop")?.swap_remove(0);
        if let Err(error) = acl::may_replicate(self.context, path, &anyone) {
            let what = format!("no ACL lets any replica poll: {error:#}");
            return Ok(vec![Verdict::fault(what, format!("mend {file}"))]);
        }
        let mut verdicts = Vec::new();
        for names in self.pollers()? {
            let is_allowed = |name: &&PrincipalName| {
                acl::may_replicate(self.context, path, name).unwrap_or(false)
            };
            verdicts.push(match names.iter().find(is_allowed) {
                Some(name) => Verdict::Sound(format!("{file} lets {name} poll")),
                // Taking `p` away is how a replica is retired, and its principal may remain.
                None if self.asked.replicas.is_empty() => Verdict::Note(format!(
                    "{file} has no ACL line that lets {0} poll; unless that replica is retired, \
                     add the line `{0} p` at the top, and restart a stock kadmind",
                    names[0]
                )),
                // The first line that matches decides, so a line at the end may never be reached.
                None => Verdict::fault(
                    format!("{file} has no ACL line that lets {} poll", names[0]),
                    format!(
                        "add the line `{} p` at the top of {file}, and restart a stock kadmind",
                        names[0]
                    ),
                ),
            });
        }
        Ok(verdicts)
    }

    /// The names that each replica may poll as: of the replicas that were named, or else of every
    /// other host that has a `kiprop/` principal.
    fn pollers(&self) -> Result<Vec<Vec<PrincipalName>>> {
        let mut pollers = Vec::new();
        for host in &self.asked.replicas {
            let spellings = self.context.names_of_peer("kiprop", host)?;
            let existing = self.existing(spellings.clone())?;
            pollers.push(if existing.is_empty() { spellings } else { existing });
        }
        let Some(snapshot) = self.snapshot.as_ref().filter(|_| pollers.is_empty()) else {
            return Ok(pollers);
        };
        let mut own = self.context.own_names("kiprop")?;
        if let Some(host) = &self.primary {
            own.extend(self.context.names_of_peer("kiprop", host)?);
        }
        let all = snapshot.principals_starting_with(b"kiprop/")?;
        let (own, others): (Vec<_>, Vec<_>) = all.into_iter().partition(|name| own.contains(name));
        // If only this host has such a principal, any replica runs on this host and polls as that.
        if others.is_empty() && !own.is_empty() {
            return Ok(vec![own]);
        }
        Ok(others.into_iter().map(|name| vec![name]).collect())
    }

    fn existing(&self, names: Vec<PrincipalName>) -> Result<Vec<PrincipalName>> {
        let mut existing = Vec::new();
        for name in names {
            if self.exists(&name)? {
                existing.push(name);
            }
        }
        Ok(existing)
    }
}
