//! The file that holds a command's long options, one `name = value` a line.

use std::ffi::OsString;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use clap::{ArgAction, Command};

/// The file's lines as arguments of `command`.
pub fn read(path: &Path, command: &Command) -> Result<Vec<OsString>> {
    let mut arguments = Vec::new();
    let mut seen = Vec::new();
    for (number, line) in kreplica_kpropd::read_lines(path)? {
        let mut add = || {
            let (name, value) = kreplica_setup::settings_file::split(&line)
                .context("a setting is `name = value`")?;
            let option = command
                .get_arguments()
                .find(|option| option.get_long() == Some(&name) && name != "config");
            let option = option.with_context(|| {
                format!(
                    "there is no setting {name:?}; they are the long options of `kreplica serve`"
                )
            })?;
            ensure!(!value.is_empty(), "{name} has no value");
            if matches!(option.get_action(), ArgAction::Append) {
                arguments.extend(items(value).map(|item| format!("--{name}={item}").into()));
                return Ok(());
            }
            ensure!(!seen.contains(&name), "{name} is set twice");
            match (option.get_action(), value) {
                (ArgAction::SetTrue, "true") => arguments.push(format!("--{name}").into()),
                (ArgAction::SetTrue, "false") => {}
                (ArgAction::SetTrue, _) => bail!("{name} is true or false"),
                _ => arguments.push(format!("--{name}={value}").into()),
            }
            seen.push(name);
            Ok(())
        };
        add().with_context(|| format!("{}:{number}", path.display()))?;
    }
    ensure!(!arguments.is_empty(), "{} has no settings", path.display());
    Ok(arguments)
}

/// The items of a list, which commas or spaces separate.
pub fn items(list: &str) -> impl Iterator<Item = &str> {
    list.split(|c: char| c == ',' || c.is_whitespace()).filter(|item| !item.is_empty())
}
