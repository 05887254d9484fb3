//! Who is making the changes in this process.

use std::path::Path;
use std::sync::OnceLock;

use kreplica_iprop::{Act, Origin};
use nix::unistd::{User, getuid};

/// The origin of a change that this process makes for its user.
pub(crate) fn here(act: Act) -> Origin {
    static NAMES: OnceLock<(String, String)> = OnceLock::new();
    let (program, user) = NAMES.get_or_init(|| (program(), user())).clone();
    Origin { act, program, user }
}

fn program() -> String {
    let path = std::env::args_os().next().unwrap_or_default();
    Path::new(&path).file_name().unwrap_or_default().to_string_lossy().into_owned()
}

/// Under sudo, the user who ran sudo says more than `root` does.
fn user() -> String {
    let id = getuid();
    let behind_sudo = std::env::var("SUDO_USER").ok().filter(|name| !name.is_empty());
    match behind_sudo {
        Some(name) if id.is_root() => name,
        _ if id.is_root() => "root".into(),
        _ => User::from_uid(id).ok().flatten().map_or_else(|| id.to_string(), |user| user.name),
    }
}
