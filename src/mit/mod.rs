//! The four commands that stand in for MIT's programs, with their flags and exit statuses.

mod kdb5_util;
mod kprop;
mod kpropd;
mod kproplog;
mod ulog_text;

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Command, CommandFactory};

use crate::report;
use crate::supervision::SettingsFault;

/// The four as subcommands, for help, man pages and completions. [`run`] is what runs them.
pub fn commands() -> [Command; 4] {
    [
        kpropd::Kpropd::command(),
        kprop::Kprop::command(),
        kproplog::Kproplog::command(),
        kdb5_util::help(),
    ]
}

/// Runs `program` if it is one of the four. `arguments` starts with its name.
pub fn run(program: &str, arguments: &[OsString]) -> Option<ExitCode> {
    if matches!(program, "kpropd" | "kproplog" | "kdb5_util") {
        kreplica_store::exit_on_fault(program, 1);
    }
    let outcome = match program {
        "kpropd" => parsed(arguments, kpropd::Kpropd::run),
        "kprop" => parsed(arguments, kprop::Kprop::run),
        "kproplog" => parsed(arguments, kproplog::Kproplog::run),
        "kdb5_util" => kdb5_util::run(arguments.get(1..).unwrap_or_default()),
        _ => return None,
    };
    Some(outcome.map_or_else(
        |error| report::failure(program, &error, ExitCode::FAILURE),
        |()| ExitCode::SUCCESS,
    ))
}

fn parsed<T: clap::Parser>(
    arguments: &[OsString],
    run: impl FnOnce(T) -> Result<()>,
) -> Result<()> {
    match T::try_parse_from(arguments) {
        Ok(command) => run(command),
        Err(error) if error.use_stderr() => {
            let message = error.to_string().trim().trim_start_matches("error: ").to_owned();
            Err(SettingsFault(anyhow::Error::msg(message)).into())
        }
        Err(help) => Ok(help.print()?),
    }
}

/// A port number, or a name in `/etc/services`. kprop's own names work without that file.
pub fn port(text: &str) -> Result<u16, &'static str> {
    let is_kprop = matches!(text, "krb5_prop" | "krb_prop");
    let named = || kreplica_krb5::service_port(text);
    let port = text.parse().ok().or_else(named);
    port.or(is_kprop.then_some(kreplica_iprop::mit::kprop::PORT))
        .ok_or("it is neither a port number nor a name in /etc/services")
}
