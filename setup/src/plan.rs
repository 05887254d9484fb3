//! The steps of a command, in words and in deeds.

use anyhow::{Result, anyhow};

use crate::files;
use crate::host::Host;
use crate::interruption;
use crate::journal::{Journal, Stage};
use crate::services::States;
use crate::settings_file::SettingsFile;

type Work<'a, T> = Box<dyn FnOnce() -> Result<T> + 'a>;

/// What a command is about to do.
pub struct Plan<'a> {
    /// What it is for, as one sentence.
    pub aim: String,
    steps: Vec<Step<'a>>,
    begin: Work<'a, ()>,
    end: Work<'a, Ending>,
    /// Follows a failure, and says what state the host is then in.
    recover: Work<'a, String>,
}

struct Step<'a> {
    words: String,
    work: Work<'a, ()>,
}

/// How a plan ended.
pub struct Ending {
    /// What the administrator should know, or do next.
    pub advice: Vec<String>,
    /// Whether the KDC waits for something that only the administrator can do.
    pub is_kdc_waiting: bool,
}

impl Ending {
    pub(crate) fn with(advice: Vec<String>) -> Self {
        Self { advice, is_kdc_waiting: false }
    }
}

impl<'a> Plan<'a> {
    /// What will be done. A step's further lines are its details. With none, all is as it should be.
    pub fn steps(&self) -> impl ExactSizeIterator<Item = &str> {
        self.steps.iter().map(|step| step.words.as_str())
    }

    /// Does the steps, and calls `announce` with the index of each before it begins.
    pub fn carry_out(self, announce: impl Fn(usize)) -> Result<Ending> {
        interruption::catch()?;
        let attempt = || {
            (self.begin)()?;
            for (index, step) in self.steps.into_iter().enumerate() {
                interruption::check()?;
                announce(index);
                (step.work)()?;
            }
            (self.end)()
        };
        attempt().map_err(|error| {
            // Ctrl-C also ends the program that was running, which then seems to be the cause.
            let error = interruption::check().err().unwrap_or(error);
            match (self.recover)() {
                Ok(state) => anyhow!("{error:#}\n{state}"),
                Err(second) => anyhow!(
                    "{error:#}\nthe host could not be put back: {second:#}\nmend that, and run \
                     `kreplica init --undo`"
                ),
            }
        })
    }

    pub(crate) fn new(aim: impl Into<String>) -> Self {
        Self {
            aim: aim.into(),
            steps: Vec::new(),
            begin: Box::new(|| Ok(())),
            end: Box::new(|| Ok(Ending::with(Vec::new()))),
            recover: Box::new(|| Ok("mend that, and run the command again".into())),
        }
    }

    pub(crate) fn step(
        &mut self,
        words: impl Into<String>,
        work: impl FnOnce() -> Result<()> + 'a,
    ) {
        self.steps.push(Step { words: words.into(), work: Box::new(work) });
    }

    pub(crate) fn begin_with(&mut self, begin: impl FnOnce() -> Result<()> + 'a) {
        self.begin = Box::new(begin);
    }

    pub(crate) fn end_with(&mut self, end: impl FnOnce() -> Result<Ending> + 'a) {
        self.end = Box::new(end);
    }

    pub(crate) fn recover_with(&mut self, recover: impl FnOnce() -> Result<String> + 'a) {
        self.recover = Box::new(recover);
    }

    /// Adds the step that writes the settings file, if it has changed.
    pub(crate) fn write_settings(&mut self, host: &'a Host, file: SettingsFile) {
        if !file.has_changed() {
            return;
        }
        let path = &host.options.settings;
        let mut words = format!("edit {}", path.display());
        words.extend(file.removed.iter().map(|line| format!("\n- {line}")));
        words.extend(file.added.iter().map(|line| format!("\n+ {line}")));
        self.step(words, move || files::replace(path, file.text().as_bytes()));
    }

    /// Adds the step that stops the services, if any run.
    pub(crate) fn stop_services(&mut self, host: &'a Host, now: &States) {
        let words = host.services.describe(now, &now.clone().stopped());
        if !words.is_empty() {
            self.step(words, || {
                Journal::reach(host, Stage::Stopped)?;
                host.services.stop_all()
            });
        }
    }
}
