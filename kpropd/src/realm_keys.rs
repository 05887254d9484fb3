//! The two principals that no KDC can do without: the master key's and the realm's own `krbtgt`.

use std::collections::BTreeSet;

use kreplica_dump::{Principal, PrincipalName};
use kreplica_krb5::{Context, KdcConfig};
use kreplica_store::{Result, Snapshot};

const USUAL_MASTER_KEY: &str = "K/M";

/// The names of those that the store lacks, or holds with no keys.
///
/// The store itself says which realm it holds, because a relay needs no Kerberos configuration.
pub fn missing(snapshot: &Snapshot) -> Result<Vec<String>> {
    let mut realms = BTreeSet::new();
    realms.extend(snapshot.principals_starting_with(b"K/M@")?.iter().map(PrincipalName::realm));
    for name in snapshot.principals_starting_with(b"krbtgt/")? {
        if name == krbtgt(&name.realm()) {
            realms.insert(name.realm());
        }
    }
    let mut of_each_realm = Vec::new();
    for realm in realms {
        let mut lacking = Vec::new();
        for name in [master_key(&realm), krbtgt(&realm)] {
            if !snapshot.principal(&name)?.as_ref().is_some_and(has_keys) {
                lacking.push(name.to_string());
            }
        }
        of_each_realm.push(lacking);
    }
    // A stray record of another realm must not count against a realm that is whole.
    let fewest = of_each_realm.into_iter().min_by_key(Vec::len);
    Ok(fewest.unwrap_or_else(|| vec![USUAL_MASTER_KEY.into(), "krbtgt".into()]))
}

/// An alias has the keys of its target.
fn has_keys(principal: &Principal) -> bool {
    !principal.keys.is_empty() || principal.alias_target().is_some()
}

pub(crate) fn krbtgt(realm: &[u8]) -> PrincipalName {
    PrincipalName::from_parts([b"krbtgt", realm], realm)
}

/// The name is `master_key_name` in `kdc.conf`, if this host has that setting.
pub fn master_key(realm: &[u8]) -> PrincipalName {
    let configured = || {
        let context = Context::new(Some(str::from_utf8(realm).ok()?)).ok()?;
        KdcConfig::of(&context).ok()?.realm_text("master_key_name").ok()?
    };
    let name = configured().unwrap_or_else(|| USUAL_MASTER_KEY.into());
    PrincipalName::from_parts(name.split('/'), realm)
}
