//! A server that is killed, stopped or frozen, and then brought back.

use std::path::PathBuf;

use kreplica_testbed::{Run, Service};

/// What is done to a process.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Blow {
    Kill,
    Stop,
    Freeze,
}

pub struct Process<'a> {
    command: Box<dyn Fn() -> Run + 'a>,
    is_ready: Box<dyn Fn(&Service) -> bool + 'a>,
    /// Each start writes to this path with its own number.
    log: PathBuf,
    starts: u32,
    state: State,
}

enum State {
    Running(Service),
    Stopping(Service),
    Down,
}

impl<'a> Process<'a> {
    /// A process that is down until it is revived.
    pub fn new(
        log: PathBuf,
        command: impl Fn() -> Run + 'a,
        is_ready: impl Fn(&Service) -> bool + 'a,
    ) -> Self {
        let command = Box::new(command);
        let is_ready = Box::new(is_ready);
        Self { command, is_ready, log, starts: 0, state: State::Down }
    }

    /// Gives whether there was a process to strike.
    pub fn strike(&mut self, blow: Blow) -> bool {
        self.check();
        self.state = match (std::mem::replace(&mut self.state, State::Down), blow) {
            (State::Down, _) => return false,
            (_, Blow::Kill) => State::Down,
            (State::Running(service) | State::Stopping(service), Blow::Stop) => {
                service.signal("TERM");
                State::Stopping(service)
            }
            (state, Blow::Freeze) => {
                state.signal("STOP");
                state
            }
        };
        true
    }

    pub fn thaw(&self) {
        self.state.signal("CONT");
    }

    /// Starts it, unless it is running. One that was asked to stop must first end well.
    pub fn revive(&mut self) {
        self.check();
        if let State::Stopping(service) = &mut self.state {
            assert!(service.wait().success(), "{} did not stop cleanly", self.log.display());
            self.state = State::Down;
        }
        if let State::Down = self.state {
            self.starts += 1;
            let log = self.log.with_extension(format!("{:03}.log", self.starts));
            self.state = State::Running((self.command)().start(&log).once(&self.is_ready));
        }
    }

    /// No fault excuses a server that ends by itself, or that panics.
    fn check(&mut self) {
        if let State::Running(service) = &mut self.state {
            assert!(service.is_running(), "{} ended by itself", self.log.display());
        }
        if let State::Running(service) | State::Stopping(service) = &self.state {
            assert!(!service.log().contains("panicked"), "{} panicked", self.log.display());
        }
    }
}

impl State {
    fn signal(&self, name: &str) {
        if let Self::Running(service) | Self::Stopping(service) = self {
            service.signal(name);
        }
    }
}
