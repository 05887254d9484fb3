//! Whether the keytab has the keys that this host's part needs, at their present versions.

use anyhow::Result;
use kreplica_dump::PrincipalName;
use kreplica_krb5::{Cause, Error};

use super::kdcs::Kdc;
use super::part::{self, Part};
use super::{Doctor, Verdict};

impl Doctor<'_> {
    pub(super) fn keys(&self) -> Result<Vec<Verdict>> {
        let mut needed = vec![self.host_key()?];
        if self.part == Part::MitReplica && self.has_iprop {
            needed.push(self.polling_key()?);
        }
        if self.feeds_stock_replicas() {
            needed.push(self.feeding_key()?);
        }
        let mut verdicts = Vec::new();
        for key in needed {
            match key {
                Ok(name) => {
                    verdicts.push(Verdict::Sound(format!("{} has {name}", self.keytab.name())));
                    verdicts.push(self.key_version(&name)?);
                }
                Err(fault) => verdicts.push(fault),
            }
        }
        Ok(verdicts)
    }

    /// Whether the realm has a principal. Without a KDC to ask, and a store, it is taken to.
    pub(super) fn exists(&self, name: &PrincipalName) -> Result<bool> {
        if self.stored_version(name)?.is_some() {
            return Ok(true);
        }
        let Some(kdc) = self.kdcs.iter().find(|kdc| kdc.answers()) else {
            return Ok(!self.snapshot.as_ref().is_some_and(|it| it.state().has_data()));
        };
        let reply = kdc.ask(&self.context.login_request(name.as_bytes())?);
        let refusal = reply.ok().and_then(|reply| self.context.decode_refusal(&reply).ok());
        Ok(refusal.is_none_or(|refusal| refusal.cause != Cause::UnknownClient))
    }

    /// The name that this host polls as.
    pub(super) fn polling_key(&self) -> Result<Result<PrincipalName, Verdict>> {
        let (expected, chosen) = match &self.asked.iprop_principal {
            Some(name) => {
                let name = self.context.principal(name)?.name()?;
                (vec![name.clone()], Some(name).filter(|name| !self.versions(name).is_empty()))
            }
            None => (self.context.own_names("kiprop")?, self.keytab.own_principal("kiprop").ok()),
        };
        chosen.map_or_else(|| self.missing(&expected).map(Err), |name| Ok(Ok(name)))
    }

    /// The name that this host pushes as or, on a replica, the one that pushes are addressed to.
    pub(super) fn host_key(&self) -> Result<Result<PrincipalName, Verdict>> {
        let expected = self.context.own_names("host")?;
        let held = self.keytab.principals_of("host").unwrap_or_default();
        let leads_here = |name: &&PrincipalName| {
            name.host_of("host")
                .is_some_and(|host| part::is_this_host(&String::from_utf8_lossy(&host)))
        };
        let chosen = match self.part {
            Part::MitReplica => {
                let own = expected.iter().find(|name| held.contains(name));
                own.or_else(|| held.iter().find(leads_here)).cloned()
            }
            _ => self.keytab.own_principal("host").ok(),
        };
        if let Some(name) = chosen {
            return Ok(Ok(name));
        }
        let mut fault = self.missing(&expected)?;
        if let (Verdict::Fault { what, .. }, [_, ..]) = (&mut fault, &held[..]) {
            let others: Vec<_> = held.iter().map(ToString::to_string).collect();
            *what = format!(
                "{} has no entry for this host's name, {}, only for {}",
                self.keytab.name(),
                expected[0],
                others.join(" and ")
            );
        }
        Ok(Err(fault))
    }

    /// A stock kadmind reads its `kiprop/` key from the database, and `serve` from the keytab.
    fn feeds_stock_replicas(&self) -> bool {
        let has_key = self.keytab.principals_of("kiprop").is_ok_and(|names| !names.is_empty());
        // Stock replicas are known by their principals, and native ones by their host names.
        let has_stock_replica = self.status.as_ref().is_some_and(|status| {
            status.replicas.iter().any(|replica| replica.name.parse::<PrincipalName>().is_ok())
        });
        let is_asked = self.asked.kadm5_acl.is_some() && (has_key || !self.has_iprop);
        self.part != Part::MitReplica
            && self.snapshot.is_some()
            && (is_asked || (has_stock_replica && self.asked.keytab.is_some()))
    }

    /// A stock replica asks for `kiprop/ADMIN_SERVER` exactly as that is spelled.
    fn feeding_key(&self) -> Result<Result<PrincipalName, Verdict>> {
        let name = match self.primary.as_deref().filter(|_| self.part.is_primary()) {
            Some(host) => self.context.iprop_names(host)?.swap_remove(0),
            None => match self.keytab.own_principal("kiprop") {
                Ok(name) => name,
                Err(_) => self.context.own_names("kiprop")?.swap_remove(0),
            },
        };
        Ok(if self.versions(&name).is_empty() { Err(self.missing(&[name])?) } else { Ok(name) })
    }

    /// The fault of a keytab that has none of `names`.
    fn missing(&self, names: &[PrincipalName]) -> Result<Verdict> {
        let mut known = None;
        for name in names {
            if known.is_none() && self.exists(name)? {
                known = Some(name);
            }
        }
        let name = known.unwrap_or(&names[0]);
        let what = match self.keytab.entries() {
            Err(error) => format!("there is no usable keytab: {error}"),
            Ok(_) => format!("{} has no entry for {name}", self.keytab.name()),
        };
        Ok(Verdict::fault(
            what,
            if known.is_some() { self.extract(name) } else { self.create(name) },
        ))
    }

    fn extract(&self, name: &PrincipalName) -> String {
        if self.part.is_primary() {
            self.keytab.advice_on_primary(name)
        } else {
            self.keytab.advice(name)
        }
    }

    fn create(&self, name: &PrincipalName) -> String {
        let place = if self.part.is_primary() { "" } else { "on the primary, " };
        format!("{place}run `kadmin.local addprinc -randkey {name}`; then {}", self.extract(name))
    }

    fn key_version(&self, name: &PrincipalName) -> Result<Verdict> {
        let versions = self.versions(name);
        let held = versions.iter().copied().max().unwrap_or(0);
        let stored = self.stored_version(name)?;
        if let Some(newest) = stored.filter(|&newest| held < newest) {
            let what = format!(
                "the keytab has key version {held} of {name}, older than the database's {newest}"
            );
            return Ok(Verdict::fault(what, self.extract(name)));
        }
        // A replica's store may hold an old key too, because the push that would bring the new key
        // is sealed with that new key.
        let is_as_stored = stored == Some(held);
        Ok(match self.ask_kdcs(name, is_as_stored) {
            Ok(()) => {
                Verdict::Sound(format!("the KDC accepts the keytab's key version {held} of {name}"))
            }
            Err(error)
                if error.cause() == Cause::NoKdc && is_as_stored && self.part.is_primary() =>
            {
                Verdict::Sound(format!("the keytab has the current key version of {name}"))
            }
            Err(error) if error.cause() == Cause::NoKdc && !self.kdcs.is_empty() => {
                Verdict::Skipped(format!("the key version of {name}: no KDC answers"))
            }
            Err(error) => Verdict::fault(
                format!(
                    "the KDC does not accept the keytab's key version {held} of {name}: {error}"
                ),
                match error.cause() {
                    Cause::UnknownClient => self.create(name),
                    Cause::WrongKey | Cause::MissingKey => self.extract(name),
                    _ => self.keytab.remedy(&error, name),
                },
            ),
        })
    }

    /// Tries a key at the primary's KDC, because another may be behind.
    fn ask_kdcs(&self, name: &PrincipalName, is_as_stored: bool) -> Result<(), Error> {
        let try_at = |kdc: &Kdc| self.keytab.try_key(name, |request| kdc.ask(request));
        let answering = || self.kdcs.iter().filter(|kdc| kdc.answers());
        if let Some(kdc) = answering().find(|kdc| kdc.is_primary) {
            return try_at(kdc);
        }
        let is_at_primary = |kdc: &&Kdc| {
            self.primary.as_deref().is_some_and(|host| part::are_one_host(host, &kdc.host))
        };
        let mut chosen: Vec<_> = answering().filter(is_at_primary).collect();
        if chosen.is_empty() {
            chosen = answering().collect();
        }
        // A KDC that refuses the store's key is ahead of this host. One that refuses a newer key is
        // behind.
        let decisive = |outcome: &Result<(), Error>| outcome.is_err() == is_as_stored;
        let mut outcomes: Vec<_> = chosen.into_iter().map(try_at).collect();
        match (outcomes.iter().position(decisive), self.kdcs.first()) {
            (Some(index), _) => outcomes.swap_remove(index),
            (None, Some(kdc)) => outcomes.pop().unwrap_or_else(|| try_at(kdc)),
            // The library finds the KDCs in DNS, or behind a proxy.
            (None, None) => self.keytab.log_in(name, None).map(drop),
        }
    }

    fn versions(&self, name: &PrincipalName) -> Vec<u32> {
        let entries = self.keytab.entries().unwrap_or_default().into_iter();
        entries.filter(|(owner, _)| owner == name).map(|(_, version)| version).collect()
    }

    /// The newest key version of a principal in the store.
    fn stored_version(&self, name: &PrincipalName) -> Result<Option<u32>> {
        let Some(snapshot) = &self.snapshot else { return Ok(None) };
        let principal = snapshot.principal(name)?;
        Ok(principal.and_then(|it| it.keys.iter().map(|key| u32::from(key.kvno)).max()))
    }
}
