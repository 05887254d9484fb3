//! Finds the processes that have a database open. They go on using it whatever `kdc.conf` says.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

pub(crate) struct User {
    pub program: String,
    process: u32,
}

/// The other processes that have a file open whose name is `path`, or `path` and an extension.
pub(crate) fn of(path: &Path) -> Vec<User> {
    let folder = path.parent().and_then(|folder| folder.canonicalize().ok()).unwrap_or_default();
    let path = folder.join(path.file_name().unwrap_or_default());
    let is_of_database = |file: &Path| {
        let ending = file.as_os_str().as_bytes().strip_prefix(path.as_os_str().as_bytes());
        let endings: [&[u8]; 5] = [b"", b".ok", b".kadm5.lock", b".mdb", b".kreplica"];
        ending.is_some_and(|ending| endings.contains(&ending))
    };
    let user = |entry: fs::DirEntry| {
        let process = entry.file_name().to_str()?.parse().ok()?;
        let descriptors = entry.path().join("fd").read_dir().ok()?.flatten();
        descriptors.filter_map(|it| it.path().read_link().ok()).find(|it| is_of_database(it))?;
        let program = fs::read_to_string(entry.path().join("comm")).ok()?.trim().into();
        Some(User { program, process })
    };
    let users = fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(user);
    users.filter(|user| user.process != std::process::id()).collect()
}

impl User {
    pub fn is_kdc(&self) -> bool {
        self.program == "krb5kdc"
    }
}

impl std::fmt::Display for User {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{} (process {})", self.program, self.process)
    }
}
