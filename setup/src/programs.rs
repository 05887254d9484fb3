//! Runs the programs of MIT, and `journalctl`.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};

/// Where distributions put them. Root's `PATH` lacks these after a plain `su`.
const FOLDERS: [&str; 3] = ["/usr/sbin", "/usr/local/sbin", "/usr/lib/mit/sbin"];

/// The program, which speaks English and reads nothing.
pub(crate) fn command(name: &str) -> Command {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = std::env::split_paths(&path).chain(FOLDERS.map(PathBuf::from));
    let found = folders.map(|folder| folder.join(name)).find(|file| file.is_file());
    let mut command = Command::new(found.unwrap_or_else(|| name.into()));
    command.env("LC_ALL", "C").stdin(Stdio::null());
    command
}

/// Gives its output. A failure quotes its complaint.
pub(crate) fn run(command: &mut Command) -> Result<String> {
    let name = Path::new(command.get_program()).file_name().unwrap_or_default();
    let name = name.display().to_string();
    let output = command.output().with_context(|| format!("cannot run {name}"))?;
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        let said = said.lines().take(8).collect::<Vec<_>>().join("; ");
        bail!(if said.is_empty() { format!("{name} failed ({})", output.status) } else { said });
    }
    Ok(String::from_utf8_lossy(&output.stdout).into())
}
