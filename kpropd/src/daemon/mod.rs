//! Wires the parts together, and changes them when the role changes.
//!
//! `lifelong_parts` run for the daemon's whole life. The `supervisor` starts and stops the parts
//! of each role, as `duty` decides. `process` turns signals and commits into calls on it.

mod duty;
mod lifelong_parts;
mod process;
mod requests;
mod resources;
mod role_parts;
mod supervisor;

pub use process::Daemon;
pub use supervisor::Settings;
