//! Where the libraries' log events go.

mod limit;

use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;

use tracing::{Level, Metadata};
use tracing_subscriber::fmt::{MakeWriter, SubscriberBuilder};

use limit::Limited;

/// Shows warnings, for a command that ends.
pub fn warnings() {
    builder(Level::WARN).without_time().with_writer(io::stderr).init();
}

/// Shows what a daemon does, with times.
pub fn activity() {
    builder(Level::INFO).map_event_format(Limited::new).with_writer(io::stderr).init();
}

/// The same, for a daemon that has no standard error.
pub fn syslog(program: &'static str) {
    builder(Level::INFO)
        .without_time()
        .with_level(false)
        .map_event_format(Limited::new)
        .with_writer(Syslog(program))
        .init();
}

fn builder(level: Level) -> SubscriberBuilder {
    tracing_subscriber::fmt().log_internal_errors(false).with_target(false).with_max_level(level)
}

struct Syslog(&'static str);

/// Takes one whole event with each write, and puts the prefix before it.
struct Prefixed(String);

impl Syslog {
    fn at(&self, severity: u8) -> Prefixed {
        const DAEMON_FACILITY: u8 = 3 << 3;
        Prefixed(format!("<{}>{}[{}]: ", DAEMON_FACILITY | severity, self.0, std::process::id()))
    }
}

impl MakeWriter<'_> for Syslog {
    type Writer = Prefixed;

    fn make_writer(&self) -> Prefixed {
        self.at(6)
    }

    fn make_writer_for(&self, event: &Metadata<'_>) -> Prefixed {
        match *event.level() {
            Level::ERROR => self.at(3),
            Level::WARN => self.at(4),
            _ => self.make_writer(),
        }
    }
}

impl Write for Prefixed {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        UnixDatagram::unbound()?
            .send_to(&[self.0.as_bytes(), event.trim_ascii()].concat(), "/dev/log")?;
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
