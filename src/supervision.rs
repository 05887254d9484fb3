//! What a daemon tells systemd: when it is ready, and whether starting it again can help.

use std::cell::Cell;
use std::fmt;
use std::process::ExitCode;

use anyhow::Result;
use sd_notify::NotifyState;

/// The units set this to the status in their `RestartPreventExitStatus`. Without it, a fault in the
/// settings ends the program as any other error does.
const STATUS_VARIABLE: &str = "KREPLICA_SETTINGS_FAULT_STATUS";

/// A failure that every further start would meet too.
#[derive(Debug)]
pub struct SettingsFault(pub anyhow::Error);

/// Runs a daemon, which calls the function that it is given once it serves.
pub fn run(daemon: impl FnOnce(&dyn Fn()) -> Result<()>) -> Result<()> {
    let has_served = Cell::new(false);
    let announce = || {
        has_served.set(true);
        if let Err(error) = sd_notify::notify(&[NotifyState::Ready]) {
            tracing::warn!("cannot tell systemd that the daemon is ready: {error}");
        }
    };
    daemon(&announce).map_err(|error| {
        let may_pass = has_served.get() || kreplica_kpropd::may_pass(&error);
        if may_pass { error } else { SettingsFault(error).into() }
    })
}

/// The status that the unit has asked for, if `error` is a fault in the settings.
pub fn exit_status(error: &anyhow::Error) -> Option<ExitCode> {
    let status = std::env::var(STATUS_VARIABLE).ok().filter(|_| error.is::<SettingsFault>())?;
    status.parse::<u8>().ok().filter(|&status| status != 0).map(ExitCode::from)
}

impl fmt::Display for SettingsFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#}", self.0)
    }
}

impl std::error::Error for SettingsFault {}
