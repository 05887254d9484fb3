use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};

use crate::{is_listening, wait_for};

/// A command to be run.
pub struct Run {
    pub command: Command,
    input: Vec<u8>,
}

/// A command that has ended.
#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub bytes: Vec<u8>,
    pub out: String,
    pub err: String,
}

impl Run {
    pub fn new(program: impl AsRef<OsStr>) -> Self {
        Self { command: Command::new(program), input: Vec::new() }
    }

    /// Adds arguments that are separated by spaces.
    pub fn words(mut self, words: &str) -> Self {
        self.command.args(words.split_whitespace());
        self
    }

    pub fn arg(mut self, argument: impl AsRef<OsStr>) -> Self {
        self.command.arg(argument);
        self
    }

    pub fn args(mut self, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        self.command.args(arguments);
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    pub fn input(mut self, input: impl AsRef<[u8]>) -> Self {
        self.input = input.as_ref().to_vec();
        self
    }

    #[track_caller]
    pub fn spawn(&mut self) -> Child {
        match self.command.spawn() {
            Err(error) if error.kind() == ErrorKind::NotFound => panic!(
                "{:?} is missing; run scripts/install-packages, which installs Debian's krb5-kdc, \
                 krb5-admin-server, krb5-kpropd, krb5-user and the rest",
                self.command.get_program()
            ),
            other => other.unwrap(),
        }
    }

    #[track_caller]
    pub fn run(mut self) -> Ran {
        self.command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = self.spawn();
        let mut stdin = child.stdin.take().unwrap();
        let output = std::thread::scope(|scope| {
            scope.spawn(move || stdin.write_all(&self.input));
            child.wait_with_output().unwrap()
        });
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Ran {
            code: output.status.code(),
            out: text(&output.stdout),
            err: text(&output.stderr),
            bytes: output.stdout,
        }
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Ran {
        let command = format!("{:?} {:?}", self.command.get_program(), self.command.get_args());
        let ran = self.run();
        assert_eq!(
            ran.code,
            Some(code),
            "{command}\n{}\n{}",
            ran.err,
            &ran.out[..ran.out.floor_char_boundary(4000)]
        );
        ran
    }

    #[track_caller]
    pub fn ok(self) -> Ran {
        self.exits(0)
    }

    /// Expects exit status 2 and a message that holds `words`.
    #[track_caller]
    pub fn refused(self, words: &str) -> Ran {
        let ran = self.exits(2);
        assert!(ran.err.contains(words), "expected {words:?} in: {}", ran.err);
        ran
    }

    /// Starts it in a process group of its own, with its output in `log`.
    #[track_caller]
    pub fn start(mut self, log: &Path) -> Service {
        let file = File::create(log).unwrap();
        self.command
            .stdin(Stdio::piped())
            .stdout(file.try_clone().unwrap())
            .stderr(file)
            .process_group(0);
        Service { child: self.spawn(), log: log.into(), has_ended: false }
    }
}

/// A process in the background. Dropping it kills it, and its children, with SIGKILL.
pub struct Service {
    pub child: Child,
    log: PathBuf,
    has_ended: bool,
}

impl Service {
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into()
    }

    #[track_caller]
    pub fn wait_for_log(&self, words: &str) {
        wait_for(words, || self.log().contains(words));
    }

    #[track_caller]
    pub fn listening(self, port: u16) -> Self {
        self.once(|_| is_listening(port))
    }

    /// Waits until it is ready, and fails at once if it ends.
    #[track_caller]
    pub fn once(mut self, is_ready: impl Fn(&Self) -> bool) -> Self {
        wait_for("a service to start", || {
            assert!(self.is_running(), "it ended: {}", self.log());
            is_ready(&self)
        });
        self
    }

    pub fn is_running(&mut self) -> bool {
        self.has_ended |= self.child.try_wait().unwrap().is_some();
        !self.has_ended
    }

    pub fn signal(&self, name: &str) {
        kill_process(Pid::from_child(&self.child), signal_named(name)).unwrap();
    }

    /// Signals it and its children, if any still run.
    pub fn signal_group(&self, name: &str) {
        if !self.has_ended {
            let _ = kill_process_group(Pid::from_child(&self.child), signal_named(name));
        }
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_for("a process to end", || !self.is_running());
        self.child.wait().unwrap()
    }

    /// Whether it sleeps in the kernel until it gets a lock on a file.
    pub fn waits_for_a_lock(&self) -> bool {
        let place = fs::read_to_string(format!("/proc/{}/wchan", self.child.id()));
        place.is_ok_and(|place| {
            ["locks_lock", "setlk", "flock", "futex"].iter().any(|it| place.contains(it))
        })
    }

    /// A line of `/proc/PID/status` that is in KiB, such as `RssAnon`.
    pub fn memory_kib(&self, field: &str) -> u64 {
        let status =
            fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap_or_default();
        let line = status.lines().find(|line| line.starts_with(field));
        line.and_then(|line| line.split_whitespace().nth(1)?.parse().ok()).unwrap_or(0)
    }
}

fn signal_named(name: &str) -> Signal {
    match name {
        "TERM" => Signal::TERM,
        "KILL" => Signal::KILL,
        "HUP" => Signal::HUP,
        "USR1" => Signal::USR1,
        "STOP" => Signal::STOP,
        "CONT" => Signal::CONT,
        _ => panic!("unknown signal {name}"),
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        if !self.has_ended {
            let _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
            let _ = self.child.wait();
        }
        if std::thread::panicking() {
            let log = self.log();
            eprintln!(
                "---- {}\n{}",
                self.log.display(),
                &log[log.ceil_char_boundary(log.len().saturating_sub(3000))..]
            );
        }
    }
}
