//! Sends the store's warnings to the log of the program that loaded the module.

use std::io::{self, Write};

use kreplica_krb5::Context;

pub fn install() {
    let logger = tracing_subscriber::fmt().without_time().with_target(false).with_level(false);
    // It fails only if it is installed already, when the host loads the module a second time.
    let _ = logger.with_max_level(tracing::Level::WARN).with_writer(|| HostLog).try_init();
    // A daemon's standard error leads nowhere. The hook is this library's own, not the host's.
    std::panic::set_hook(Box::new(|panic| Context::log_to_host(&panic.to_string())));
}

/// Takes a whole event with each write.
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
