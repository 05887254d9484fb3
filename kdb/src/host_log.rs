//! Sends the store's warnings to the log of the program that loaded the module.

use std::io::{self, Write};

use kreplica_krb5::Context;

pub fn install() {
    let logger = tracing_subscriber::fmt().without_time().with_target(false).with_level(false);
    // This fails only if a logger is installed already, as when the host loads the module a second
    // time.
    let _ = logger.with_max_level(tracing::Level::WARN).with_writer(|| HostLog).try_init();
    // A daemon has no standard error, so a panic goes to the host's log. The hook affects only this
    // library.
    std::panic::set_hook(Box::new(|panic| Context::log_to_host(&panic.to_string())));
}

/// Passes each write, which is one whole event, to the host's log.
struct HostLog;

impl Write for HostLog {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        Context::log_to_host(String::from_utf8_lossy(event).trim());
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
