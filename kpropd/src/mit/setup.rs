//! Looks at how MIT's programs on this host are set up around a store.

use std::path::Path;

use kreplica_krb5::{Context, KdcConfig};
use kreplica_store::is_same_store;

use super::{kadmind, settings};
use crate::health::{OtherDatabase, Setup};

/// The set-up for `realm`, or for the default realm.
///
/// A relay needs no Kerberos configuration, so one that is absent or unreadable is no fault.
pub(crate) fn examine(database_name: &Path, realm: Option<&str>) -> Setup {
    let context = Context::new(realm).ok();
    let config = context.as_ref().and_then(|context| KdcConfig::of(context).ok());
    let config = config.as_ref().filter(|config| is_about(config, database_name));
    Setup {
        other_database: config.and_then(|config| other_database(config, database_name)),
        ignored_switch: config.and_then(|config| settings::ignored_switch(config).ok()?),
        kadmind: kadmind::find(database_name, config),
    }
}

fn is_about(config: &KdcConfig<'_>, database_name: &Path) -> bool {
    config.database_name().is_ok_and(|name| is_same_store(&name, database_name))
}

/// The database that MIT's programs use in the store's place, if it exists.
fn other_database(config: &KdcConfig<'_>, database_name: &Path) -> Option<OtherDatabase> {
    let library = config.library().ok()?;
    let exists = match library.as_str() {
        "kreplica" => false,
        "klmdb" => database_name.with_added_extension("mdb").is_file(),
        // This database is on a server, and has no file to look for.
        "kldap" => true,
        // An empty file is the one that the store puts there.
        _ => database_name.metadata().is_ok_and(|found| found.is_file() && found.len() > 0),
    };
    exists.then_some(OtherDatabase { library })
}
