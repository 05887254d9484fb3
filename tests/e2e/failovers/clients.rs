//! The clients that write, log in and ask for the status at every member, all the time.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::thread::{Scope, ScopedJoinHandle};
use std::time::Duration;

use fastrand::Rng;

use super::history::{Change, Outcome, Recorder};
use super::kadmin::Kadmin;
use super::member::Member;

/// A user who is there from the start, and her password.
pub const USER: (&str, &str) = ("alice", "pw");

/// A principal's attributes must fit in 64 KiB, so another is shared after this many.
const ATTRIBUTES_OF_A_PRINCIPAL: u32 = 100;

pub struct Clients<'a> {
    recorder: &'a Recorder,
    /// Makes each name unique.
    next_number: AtomicU32,
    shared: Mutex<Shared>,
    is_over: AtomicBool,
}

/// The principal on which every member sets attributes.
struct Shared {
    name: String,
    attempts: u32,
}

/// Tells the clients to end when it is dropped.
pub struct Running<'scope> {
    threads: Vec<ScopedJoinHandle<'scope, ()>>,
    is_over: &'scope AtomicBool,
}

/// One thread's state.
struct Client<'a> {
    all: &'a Clients<'a>,
    member: &'a Member,
    session: Option<Kadmin>,
    rng: Rng,
}

/// What a thread does again and again.
type Job<'a> = fn(&mut Client<'a>);

impl<'a> Clients<'a> {
    pub fn new(recorder: &'a Recorder) -> Self {
        let shared = Mutex::new(Shared { name: USER.0.into(), attempts: 0 });
        Self { recorder, next_number: AtomicU32::new(0), shared, is_over: AtomicBool::new(false) }
    }

    pub fn start<'scope>(
        &'a self,
        scope: &'scope Scope<'scope, 'a>,
        members: &'a [Member],
        seed: u64,
    ) -> Running<'scope> {
        // Each job has its longest pause in milliseconds. The pauses leave the servers some CPU.
        let jobs: [(Job<'a>, u64); 4] = [
            (Client::administer, 80),
            (Client::change_a_password, 1200),
            (Client::log_in, 400),
            (Client::ask_for_the_status, 500),
        ];
        let mut rng = Rng::with_seed(seed);
        let mut threads = Vec::new();
        for member in members {
            for (job, pause) in jobs {
                let mut client = Client { all: self, member, session: None, rng: rng.fork() };
                threads.push(scope.spawn(move || {
                    while !self.is_over.load(Ordering::Relaxed) {
                        job(&mut client);
                        std::thread::sleep(Duration::from_millis(client.rng.u64(..pause)));
                    }
                }));
            }
        }
        Running { threads, is_over: &self.is_over }
    }

    fn unique(&self, prefix: &str) -> String {
        format!("{prefix}{}", self.next_number.fetch_add(1, Ordering::Relaxed))
    }
}

impl Running<'_> {
    /// Waits until every client has had its last answer.
    pub fn finish(mut self) {
        self.is_over.store(true, Ordering::Relaxed);
        self.threads.drain(..).for_each(|thread| thread.join().unwrap());
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.is_over.store(true, Ordering::Relaxed);
    }
}

impl Client<'_> {
    fn administer(&mut self) {
        if self.rng.u8(..3) > 0 {
            return self.set_an_attribute();
        }
        let Some(name) = self.add_a_principal("-randkey") else { return };
        let mut shared = self.all.shared.lock().unwrap();
        if shared.attempts >= ATTRIBUTES_OF_A_PRINCIPAL {
            *shared = Shared { name, attempts: 0 };
        }
    }

    /// Gives the new principal's name, if the addition was acknowledged.
    fn add_a_principal(&mut self, options: &str) -> Option<String> {
        let name = self.all.unique("added");
        let change = Change::Principal(name.clone());
        let command = format!("addprinc -clearpolicy {options} {name}");
        if self.write(&change, &command, "\" created.")? != Outcome::Acknowledged {
            return None;
        }
        if self.ask(&format!("getprinc -terse {name}")).contains("Principal does not exist") {
            self.all.recorder.history().unread.push(change);
        }
        Some(name)
    }

    /// kadmind reads the record, adds the attribute, and writes the whole record back. So a write
    /// that overwrites another member's takes that one's attribute away.
    fn set_an_attribute(&mut self) {
        let principal = self.all.shared.lock().unwrap().name.clone();
        let key = self.all.unique("key");
        let change = Change::Attribute { principal: principal.clone(), key: key.clone() };
        let command = format!("setstr {principal} {key} x");
        let Some(outcome) = self.write(&change, &command, "Attribute set for") else { return };
        self.all.shared.lock().unwrap().attempts += 1;
        if outcome == Outcome::Acknowledged {
            let shown = self.ask(&format!("getstrs {principal}"));
            let is_answer = shown.contains(": x\n") || shown.contains("No string attributes");
            if is_answer && !shown.contains(&format!("{key}: x\n")) {
                self.all.recorder.history().unread.push(change);
            }
        }
    }

    /// Each change has a principal of its own, so that an uncertain one hides no later one.
    fn change_a_password(&mut self) {
        let Some(name) = self.add_a_principal("-pw old +requires_preauth") else { return };
        let kpasswd = self.member.client("kpasswd").arg(&name).input("old\nnew\nnew\n");
        let change = Change::Password(name.clone());
        let attempt = || Outcome::of(&kpasswd.run().out, "Password changed.");
        if self.all.recorder.write(self.member.name(), &change, attempt) == Outcome::Acknowledged {
            self.log_in_as(&name, "new");
        }
    }

    fn log_in(&mut self) {
        self.log_in_as(USER.0, USER.1);
    }

    fn log_in_as(&self, name: &str, password: &str) {
        let Some(kinit) = self.member.log_in(name, password) else { return };
        let member = self.member.name().into();
        let mut history = self.all.recorder.history();
        if kinit.code == Some(0) {
            *history.logins.entry(member).or_default() += 1;
        } else {
            let said = format!("{name} at {}: {}", jiff::Timestamp::now(), kinit.err);
            history.failed_logins.push((member, said));
        }
    }

    fn ask_for_the_status(&mut self) {
        self.all.recorder.status(&self.member.status());
    }

    /// `None` if kadmind cannot be reached, so that nothing was tried.
    fn write(&mut self, change: &Change, command: &str, success: &str) -> Option<Outcome> {
        if self.session.is_none() {
            self.session = Some(Kadmin::connect(self.member)?);
        }
        let Self { all, member, .. } = *self;
        let attempt = || Outcome::of(&self.ask(command), success);
        let outcome = all.recorder.write(member.name(), change, attempt);
        // kadmin does not connect again by itself, and its connection may be what has failed.
        if outcome == Outcome::Uncertain {
            self.session = None;
        }
        Some(outcome)
    }

    /// The answer is empty if kadmin has ended.
    fn ask(&mut self, command: &str) -> String {
        self.session.as_mut().and_then(|session| session.ask(command)).unwrap_or_default()
    }
}
