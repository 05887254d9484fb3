//! The `kreplica` command: arguments and output. The work is done in the library crates.

#![forbid(unsafe_code)]

mod commands;
mod database;
mod files;
mod report;

use std::process::ExitCode;

use clap::Parser;

use crate::commands::Command;
use crate::report::Outcome;

/// Keeps the principal databases of MIT Kerberos KDCs in step.
///
/// Exits 0 on success, 1 on a finding (a difference, a replay, an unhealthy replica) and 2 on an
/// error. `-` stands for standard input or output.
#[derive(Parser)]
#[command(name = "kreplica", version, max_term_width = 100)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

fn main() -> ExitCode {
    match Arguments::parse().command.run() {
        Ok(Outcome::Success) => ExitCode::SUCCESS,
        Ok(Outcome::Finding) => ExitCode::from(1),
        Err(error) => report::failure("kreplica", &error, ExitCode::from(2)),
    }
}
