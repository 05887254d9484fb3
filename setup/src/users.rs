//! Finds the processes that have a database open. They go on using it whatever `kdc.conf` says.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::files;

pub(crate) struct User {
    pub program: String,
    process: u32,
}

/// The other processes that have a file open whose name is `path`, or `path` and an extension.
pub(crate) fn of(path: &Path) -> Vec<User> {
    // A process in a container may have another file at the same path.
    let id = |file: &Path| file.metadata().ok().map(|facts| (facts.dev(), facts.ino()));
    let endings: [&[u8]; 5] = [b"", b".ok", b".kadm5.lock", b".mdb", b".kreplica"];
    let files = files::family(path, |ending| endings.contains(&ending));
    let ids: Vec<_> = files.iter().filter_map(|file| id(file)).collect();
    let names: Vec<_> = files.iter().map(|file| file.file_name()).collect();
    // The name comes first, because looking at a file on a dead network mount would block.
    let is_of_database = |descriptor: &Path| {
        descriptor.read_link().is_ok_and(|file| names.contains(&file.file_name()))
            && id(descriptor).is_some_and(|id| ids.contains(&id))
    };
    let user = |entry: fs::DirEntry| {
        let process = entry.file_name().to_str()?.parse().ok()?;
        let descriptors = entry.path().join("fd").read_dir().ok()?.flatten();
        descriptors.map(|it| it.path()).find(|it| is_of_database(it))?;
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
