//! The `kreplica` command: arguments and output. The work is done in the library crates.

#![forbid(unsafe_code)]

mod backup_source;
mod cluster_options;
mod commands;
mod database;
mod files;
mod keep;
mod logging;
mod mit;
mod progress;
mod realm_tree;
mod report;
mod settings;
mod size;
mod supervision;
mod when;

use std::ffi::OsStr;
use std::path::Path;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser};

use crate::commands::Command;
use crate::report::Outcome;

/// Only `import-heimdal` turns its wiping on.
#[global_allocator]
static ALLOCATOR: kreplica_heimdal::WipingAllocator = kreplica_heimdal::WipingAllocator;

/// Keeps the principal databases of MIT Kerberos KDCs in step.
///
/// kreplica keeps each KDC's principals and policies in a database of its own, called the store.
/// A daemon on each host carries the changes from the primary's store to the replicas' stores.
///
/// A command exits 0 on success, 1 on a finding (a difference, a replay, an unhealthy host) and 2 on
/// an error. A file named `-` is standard input or output.
///
/// kpropd, kprop, kproplog and kdb5_util take MIT's flags, and exit 1 on any failure as MIT's do.
/// Each also runs when kreplica is called through a symbolic link of that name.
#[derive(Parser)]
#[command(name = "kreplica", version, max_term_width = 100)]
#[command(after_help = "Examples:
  # See whether replication is healthy on this host
  kreplica status
  # Find out why an account is locked
  kreplica lockout status bob
  # Read about one command
  kreplica help serve")]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

/// The whole command line as help, man pages and completions show it.
fn command_line() -> clap::Command {
    Arguments::command()
        .subcommands(mit::commands().map(|command| command.display_order(usize::MAX)))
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
    let parsed = Arguments::from_arg_matches(&command_line().get_matches());
    match parsed.unwrap_or_else(|error| error.exit()).command.run() {
        Ok(Outcome::Success) => ExitCode::SUCCESS,
        Ok(Outcome::Finding) => ExitCode::from(1),
        Err(error) => report::failure("kreplica", &error, ExitCode::from(2)),
    }
}
