//! The `kreplica` command: arguments and output. The work is done in the library crates.

#![forbid(unsafe_code)]

mod commands;
mod database;
mod files;
mod logging;
mod mit;
mod progress;
mod report;
mod settings;

use std::ffi::OsStr;
use std::path::Path;
use std::process::ExitCode;

use clap::Parser;

use crate::commands::Command;
use crate::report::Outcome;

/// Keeps the principal databases of MIT Kerberos KDCs in step.
///
/// Exits 0 on success, 1 on a finding (a difference, a replay, an unhealthy replica) and 2 on an
/// error. `-` stands for standard input or output.
#[derive(Parser)]
#[command(name = "kreplica", version, max_term_width = 100, after_help = mit::HELP)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

fn main() -> ExitCode {
    // MIT's programs are reached through a symbolic link of their name, or as a first argument.
    let arguments: Vec<_> = std::env::args_os().collect();
    for start in 0..arguments.len().min(2) {
        let name =
            if start == 0 { Path::new(&arguments[0]).file_name() } else { Some(&*arguments[1]) };
        if let Some(code) =
            name.and_then(OsStr::to_str).and_then(|name| mit::run(name, &arguments[start..]))
        {
            return code;
        }
    }
    kreplica_store::exit_on_fault("kreplica", 2);
    match Arguments::parse().command.run() {
        Ok(Outcome::Success) => ExitCode::SUCCESS,
        Ok(Outcome::Finding) => ExitCode::from(1),
        Err(error) => report::failure("kreplica", &error, ExitCode::from(2)),
    }
}
