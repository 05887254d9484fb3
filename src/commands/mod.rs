//! One module for each command.

mod backup;
mod certs;
mod check;
mod cluster;
mod convert;
mod delete;
mod demo;
mod diff;
mod doctor;
pub mod dump;
mod failover;
mod history;
mod import_heimdal;
pub mod load;
mod lockout;
mod log;
mod manuals;
mod policy;
mod rcache;
mod restore;
mod serve;
mod setup;
mod status;
pub mod tabdump;
mod undo;
mod verify;

use anyhow::Result;

pub use self::serve::Downstream;
use crate::report::Outcome;

#[derive(clap::Subcommand)]
pub enum Command {
    Demo(demo::Demo),
    Init(setup::Init),
    Invite(setup::Invite),
    Join(setup::Join),
    Load(load::Load),
    Dump(dump::Dump),
    Delete(delete::Delete),
    History(history::History),
    Undelete(undo::Undelete),
    Revert(undo::Revert),
    Backup(backup::Backup),
    Restore(restore::Restore),
    Log(log::Log),
    Certs(certs::Certs),
    Serve(Box<serve::Serve>),
    Status(status::Status),
    Verify(verify::Verify),
    Promote(failover::Promote),
    Demote(failover::Demote),
    Cluster(cluster::Cluster),
    Doctor(doctor::Doctor),
    Policy(policy::Policies),
    Lockout(lockout::Lockout),
    Convert(convert::Convert),
    ImportHeimdal(import_heimdal::ImportHeimdal),
    Check(check::Check),
    Diff(diff::Diff),
    Tabdump(tabdump::Tabdump),
    Rcache(rcache::Rcache),
    #[command(hide = true)]
    Manuals(manuals::Manuals),
    /// Start a KDC that failed for want of data, once it has some; kreplica-start-kdc.service runs this
    #[command(hide = true)]
    StartKdc,
}

impl Command {
    pub fn run(self) -> Result<Outcome> {
        match self {
            Self::Serve(_) | Self::StartKdc => crate::logging::activity(),
            Self::Demo(_) => {}
            _ => crate::logging::warnings(),
        }
        match self {
            Self::Status(command) => return command.run(),
            Self::Cluster(command) => return command.run(),
            Self::Doctor(command) => return command.run(),
            Self::Rcache(command) => return command.run(),
            Self::Verify(command) => return command.run(),
            Self::Check(command) => return command.run(),
            Self::Diff(command) => return command.run(),
            Self::Init(command) => return command.run(),
            Self::Join(command) => return command.run(),
            Self::Invite(command) => command.run(),
            Self::Tabdump(command) => command.run(),
            Self::Demo(command) => command.run(),
            Self::Manuals(command) => command.run(),
            Self::StartKdc => kreplica_kpropd::start_failed_servers(),
            Self::Load(command) => command.run(),
            Self::Dump(command) => return command.run(),
            Self::Delete(command) => command.run(),
            Self::History(command) => command.run(),
            Self::Undelete(command) => command.run(),
            Self::Revert(command) => command.run(),
            Self::Backup(command) => return command.run(),
            Self::Restore(command) => command.run(),
            Self::Log(command) => command.run(),
            Self::Certs(command) => command.run(),
            Self::Serve(command) => command.run(),
            Self::Promote(command) => command.run(),
            Self::Demote(command) => command.run(),
            Self::Policy(command) => command.run(),
            Self::Lockout(command) => command.run(),
            Self::Convert(command) => command.run(),
            Self::ImportHeimdal(command) => command.run(),
        }
        .map(|()| Outcome::Success)
    }
}
