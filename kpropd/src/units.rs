//! A KDC's services, as systemd has them. It runs the `systemctl` that is in `PATH`.

use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

/// A service of kreplica's or MIT's. They are in the order in which they start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Service {
    /// `kreplica serve`.
    Daemon,
    /// `kreplica kpropd`.
    Kpropd,
    /// MIT's KDC.
    Kdc,
    /// MIT's kadmind.
    Kadmind,
    /// MIT's kpropd.
    MitKpropd,
}

/// A service that is installed and not masked.
#[derive(Clone, Copy, Debug)]
pub struct Unit {
    /// Without `.service`.
    pub name: &'static str,
    /// Whether it starts at boot.
    pub is_enabled: bool,
    /// What it does now.
    pub activity: Activity,
}

/// What a unit does now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    /// It is starting, or waits to be started again.
    Starting,
    /// It runs.
    Running,
    /// It was stopped, or never started.
    Stopped,
    /// It has ended with an error, and systemd will leave it so.
    Failed,
}

impl Service {
    /// Every one.
    pub const ALL: [Self; 5] =
        [Self::Daemon, Self::Kpropd, Self::Kdc, Self::Kadmind, Self::MitKpropd];

    /// Debian's name for its unit, and then Red Hat's.
    pub fn names(self) -> &'static [&'static str] {
        match self {
            Self::Daemon => &["kreplica"],
            Self::Kpropd => &["kreplica-kpropd"],
            Self::Kdc => &["krb5-kdc", "krb5kdc"],
            Self::Kadmind => &["krb5-admin-server", "kadmin"],
            Self::MitKpropd => &["krb5-kpropd", "kprop"],
        }
    }

    /// Its unit, if it has one. It fails if systemd does not run.
    pub fn unit(self) -> Result<Option<Unit>> {
        for &name in self.names() {
            let shown =
                systemctl(&["show", "--property=LoadState,UnitFileState,ActiveState", name])?;
            let property =
                |key| shown.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('='));
            if property("LoadState") != Some("loaded") {
                continue;
            }
            let activity = match property("ActiveState") {
                Some("activating") => Activity::Starting,
                Some("active" | "reloading") => Activity::Running,
                Some("failed") => Activity::Failed,
                _ => Activity::Stopped,
            };
            let is_enabled = property("UnitFileState") == Some("enabled");
            return Ok(Some(Unit { name, is_enabled, activity }));
        }
        Ok(None)
    }
}

impl Unit {
    /// Whether it runs, or is about to.
    pub fn is_active(self) -> bool {
        matches!(self.activity, Activity::Starting | Activity::Running)
    }

    /// Starts it, however often it has failed.
    pub fn start(self) -> Result<()> {
        // A unit that has not failed may refuse this.
        let _ = systemctl(&["reset-failed", self.name]);
        systemctl(&["start", self.name]).map(drop)
    }

    /// Gives it another of `systemctl`'s commands, such as `stop`.
    pub fn tell(self, verb: &str) -> Result<()> {
        systemctl(&[verb, self.name]).map(drop)
    }

    /// The command that it runs, among systemd's notes on that.
    pub fn command(self) -> Result<String> {
        systemctl(&["show", "--property=ExecStart", self.name])
    }
}

fn systemctl(arguments: &[&str]) -> Result<String> {
    let ran = Command::new("systemctl").args(arguments).stdin(Stdio::null()).output();
    let ran = ran.context("cannot run systemctl")?;
    let complaint = String::from_utf8_lossy(&ran.stderr);
    ensure!(ran.status.success(), "{}", complaint.lines().next().unwrap_or("systemctl failed"));
    Ok(String::from_utf8_lossy(&ran.stdout).into())
}
