//! Stops and starts a KDC's services with `systemctl`.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};
pub(crate) use kreplica_kpropd::units::Service;
use kreplica_kpropd::units::Unit;
use serde::{Deserialize, Serialize};

use crate::programs;

/// Who stops and starts the services.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Control {
    /// The command does.
    Systemd,
    /// The administrator does.
    None,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct State {
    pub is_enabled: bool,
    pub is_running: bool,
}

/// The state of each service that is installed. Without systemd there are none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct States(BTreeMap<Service, State>);

/// The unit of each service that is installed. Without systemd there are none.
#[derive(Default)]
pub(crate) struct Services(BTreeMap<Service, Unit>);

impl State {
    pub const ON: Self = Self { is_enabled: true, is_running: true };
    pub const OFF: Self = Self { is_enabled: false, is_running: false };
}

impl States {
    pub fn of(&self, service: Service) -> State {
        self.0.get(&service).copied().unwrap_or(State::OFF)
    }

    /// A service that is not installed stays absent.
    pub fn with(mut self, service: Service, state: State) -> Self {
        self.0.entry(service).and_modify(|old| *old = state);
        self
    }

    /// The service runs, and is enabled or not as before.
    pub fn running(self, service: Service) -> Self {
        let state = State { is_running: true, ..self.of(service) };
        self.with(service, state)
    }

    /// These states, but for the services that `other` has.
    pub fn overlaid_with(self, other: &Self) -> Self {
        other.0.iter().fold(self, |states, (&service, &state)| states.with(service, state))
    }

    /// These states, with each service running that runs in `other`.
    pub fn running_too(self, other: &Self) -> Self {
        let running = other.0.iter().filter(|(_, state)| state.is_running);
        running.fold(self, |states, (&service, _)| states.running(service))
    }

    pub fn stopped(mut self) -> Self {
        self.0.values_mut().for_each(|state| state.is_running = false);
        self
    }
}

impl Services {
    pub fn find(control: Control) -> Result<Self> {
        let mut units = BTreeMap::new();
        if control == Control::None {
            return Ok(Self(units));
        }
        for service in Service::ALL {
            let unit = service.unit().context(
                "cannot ask systemd; on a host without it, add --no-services, and stop and start \
                 the KDC yourself",
            )?;
            units.extend(unit.map(|unit| (service, unit)));
        }
        let services = Self(units);
        services.require(Service::Kdc, "install MIT's KDC")?;
        Ok(services)
    }

    pub fn are_controlled(&self) -> bool {
        !self.0.is_empty()
    }

    /// Fails if systemd is in control and lacks the service.
    pub fn require(&self, service: Service, fix: &str) -> Result<()> {
        ensure!(
            !self.are_controlled() || self.0.contains_key(&service),
            "{}.service is not installed, or is masked; {fix}, or add --no-services",
            self.name(service)
        );
        Ok(())
    }

    /// Fails unless the daemon's unit reads this settings file.
    pub fn require_daemon(&self, settings: &Path) -> Result<()> {
        self.require(Service::Daemon, "install kreplica's package")?;
        let Some(unit) = self.0.get(&Service::Daemon) else { return Ok(()) };
        let name = unit.name;
        ensure!(
            unit.command()?.contains(&*settings.to_string_lossy()),
            "{name}.service does not read {}; leave out --config, change the unit with `systemctl \
             edit {name}`, or add --no-services",
            settings.display()
        );
        Ok(())
    }

    pub fn name(&self, service: Service) -> &'static str {
        self.0.get(&service).map_or(service.names()[0], |unit| unit.name)
    }

    pub fn states(&self) -> Result<States> {
        let mut states = BTreeMap::new();
        for &service in self.0.keys() {
            let state =
                |unit: Unit| State { is_enabled: unit.is_enabled, is_running: unit.is_active() };
            states.extend(service.unit()?.map(|unit| (service, state(unit))));
        }
        Ok(States(states))
    }

    pub fn stop_all(&self) -> Result<()> {
        self.bring_to(&self.states()?.stopped())
    }

    /// Services that `wanted` does not name are left alone.
    pub fn bring_to(&self, wanted: &States) -> Result<()> {
        for (verb, unit) in self.changes(&self.states()?, wanted) {
            let done = if verb == "start" { unit.start() } else { unit.tell(verb) };
            done.with_context(|| format!("cannot {verb} {}{}", unit.name, last_words(unit.name)))?;
        }
        Ok(())
    }

    /// What [`Self::bring_to`] would do, such as `disable a; start b, c`.
    pub fn describe(&self, now: &States, wanted: &States) -> String {
        let changes = self.changes(now, wanted);
        let groups = changes.chunk_by(|(first, _), (second, _)| first == second).map(|group| {
            let units: Vec<_> = group.iter().map(|(_, unit)| unit.name).collect();
            format!("{} {}", group[0].0, units.join(", "))
        });
        groups.collect::<Vec<_>>().join("; ")
    }

    fn changes(&self, now: &States, wanted: &States) -> Vec<(&'static str, Unit)> {
        type Test = fn(State, State) -> bool;
        let verbs: [(&str, Test); 4] = [
            ("stop", |now, wanted| now.is_running && !wanted.is_running),
            ("disable", |now, wanted| now.is_enabled && !wanted.is_enabled),
            ("enable", |now, wanted| !now.is_enabled && wanted.is_enabled),
            ("start", |now, wanted| !now.is_running && wanted.is_running),
        ];
        let mut changes = Vec::new();
        for (verb, is_due) in verbs {
            let is_due = |service: &Service| {
                wanted.0.get(service).is_some_and(|&wanted| is_due(now.of(*service), wanted))
            };
            let due = self.0.iter().filter(|(service, _)| is_due(service));
            let start = changes.len();
            changes.extend(due.map(|(_, unit)| (verb, *unit)));
            if verb == "stop" {
                changes[start..].reverse();
            }
        }
        changes
    }
}

/// The end of a unit's log, which putting the host back would bury.
fn last_words(unit: &str) -> String {
    let mut journalctl = programs::command("journalctl");
    journalctl.args(["--quiet", "--no-pager", "--output=cat", "--lines=6", "--unit", unit]);
    match programs::run(&mut journalctl) {
        Ok(log) if !log.trim().is_empty() => format!(", whose log ends:\n{log}"),
        _ => String::new(),
    }
}
