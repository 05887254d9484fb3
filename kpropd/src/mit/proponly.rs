//! Finds a stock `kadmind -proponly` that was left running on a replica.
//!
//! It serves the `.ulog` file that the stock kpropd used to write. kreplica has a log of its own,
//! so that file stands still, and kadmind tells its replicas for ever that they are up to date.

use std::fs;
use std::path::{Path, PathBuf};

use kreplica_krb5::{Context, KdcConfig};

/// The process id of one that serves this database.
pub(crate) fn find(database_name: &Path, realm: Option<&str>) -> Option<u32> {
    fs::read_dir("/proc").ok()?.flatten().find_map(|entry| {
        let process = entry.file_name().to_str()?.parse().ok()?;
        let command = fs::read(entry.path().join("cmdline")).ok()?;
        (is_proponly(&command) && serves(&entry.path(), database_name, realm)).then_some(process)
    })
}

fn is_proponly(command: &[u8]) -> bool {
    let mut words = command.split(|&byte| byte == 0);
    words.next().is_some_and(|program| program.ends_with(b"kadmind"))
        && words.any(|word| word == b"-proponly")
}

/// kadmind maps its log and the store into memory, which tells it from another realm's kadmind.
/// A process whose mappings are closed to us is taken to be this realm's.
fn serves(process: &Path, database_name: &Path, realm: Option<&str>) -> bool {
    let Ok(maps) = fs::read(process.join("maps")) else { return process.exists() };
    let maps = String::from_utf8_lossy(&maps);
    let files = [kreplica_store::file_path(database_name, ""), update_log(database_name, realm)];
    let mut files = files.iter().filter_map(|file| file.canonicalize().ok());
    files.any(|file| maps.lines().any(|line| line.ends_with(&format!(" {}", file.display()))))
}

fn update_log(database_name: &Path, realm: Option<&str>) -> PathBuf {
    let configured = || {
        let context = Context::new(realm).ok()?;
        KdcConfig::of(&context).ok()?.realm_path("iprop_logfile").ok()?
    };
    configured().unwrap_or_else(|| database_name.with_added_extension("ulog"))
}
