//! Finds a stock `kadmind` that serves iprop from this realm's `.ulog` file.
//!
//! Only MIT's own programs write that file. On a replica it therefore stands still, and kadmind
//! tells its replicas for ever that they are up to date. On a primary it has kadmin's changes, and
//! lacks those of kreplica's commands.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use kreplica_krb5::KdcConfig;
use kreplica_store::{canonical_name, file_path};

use super::settings;
use crate::health::Kadmind;

/// The kadmind that serves this database's stock log. `config` is `None` unless it is about this
/// database.
pub(super) fn find(database_name: &Path, config: Option<&KdcConfig<'_>>) -> Option<Kadmind> {
    let configured = config.and_then(|config| config.realm_path("iprop_logfile").ok()?);
    let log = configured.unwrap_or_else(|| database_name.with_added_extension("ulog"));
    let store = file_path(database_name, "");
    let has_iprop = config.is_some_and(|config| settings::has_iprop(config).unwrap_or(false));
    fs::read_dir("/proc").ok()?.flatten().find_map(|entry| {
        let folder = entry.path();
        let kadmind = kadmind_at(&folder)?;
        let serves = match fs::read(folder.join("maps")) {
            Ok(maps) => is_mapped(&maps, &log) || (kadmind.is_proponly && is_mapped(&maps, &store)),
            // The mappings are closed to a process with fewer privileges, so the settings decide.
            Err(_) => folder.exists() && (kadmind.is_proponly || (has_iprop && log.exists())),
        };
        serves.then_some(kadmind)
    })
}

/// The process with this folder in `/proc`, if it is a kadmind.
fn kadmind_at(folder: &Path) -> Option<Kadmind> {
    let process = folder.file_name()?.to_str()?.parse().ok()?;
    let command = fs::read(folder.join("cmdline")).ok()?;
    let mut words = command.split(|&byte| byte == 0);
    words.next().filter(|program| program.ends_with(b"kadmind"))?;
    Some(Kadmind { process, is_proponly: words.any(|word| word == b"-proponly") })
}

/// kadmind goes on serving a log that has been deleted, so a deleted file counts too.
fn is_mapped(maps: &[u8], file: &Path) -> bool {
    let resolved: Option<PathBuf> = file.canonicalize().ok().or_else(|| canonical_name(file).ok());
    let Some(resolved) = resolved else { return false };
    let ending = [b" ", resolved.as_os_str().as_bytes()].concat();
    maps.split(|&byte| byte == b'\n')
        .any(|line| line.strip_suffix(b" (deleted)").unwrap_or(line).ends_with(&ending))
}
