//! Tries the daemon's ACL files, so that status shows a bad edit before a peer meets it.

use anyhow::Result;
use kreplica_dump::PrincipalName;
use kreplica_krb5::Context;

use super::acl;
use crate::config::{IpropListen, MitUpstream};

/// Why each file that cannot be used is unusable.
pub(crate) fn acl_faults(
    upstream: Option<&MitUpstream>,
    feed: Option<&IpropListen>,
) -> Vec<String> {
    let mut faults = Vec::new();
    if let Some(settings) = upstream {
        faults.extend(fault(&settings.realm, |context, anyone| {
            acl::may_push(context, &settings.acl, anyone, None)
        }));
    }
    if let Some(settings) = feed {
        faults.extend(fault(&settings.realm, |context, anyone| {
            acl::may_replicate(context, &settings.acl, anyone)
        }));
    }
    faults
}

fn fault(realm: &str, ask: impl Fn(&Context, &PrincipalName) -> Result<bool>) -> Option<String> {
    let anyone = PrincipalName::from_parts(["anyone"], realm.as_bytes());
    let attempt = || ask(&Context::new(Some(realm))?, &anyone);
    attempt().err().map(|error| format!("{error:#}"))
}
