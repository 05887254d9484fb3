//! Whether the right services run, and will run after the next boot.

use std::collections::BTreeMap;

use anyhow::Result;
use kreplica_store::Role;

use super::part::Part;
use super::{Doctor, Verdict};
use crate::units::{Activity, Service, Unit};

/// The services that are installed.
type Units = BTreeMap<Service, Unit>;

const OURS: [Service; 2] = [Service::Daemon, Service::Kpropd];

impl Doctor<'_> {
    pub(super) fn services(&self) -> Vec<Verdict> {
        let units = match installed() {
            Ok(units) if OURS.iter().any(|ours| units.contains_key(ours)) => units,
            Ok(_) => {
                return vec![Verdict::Skipped("services: systemd has no kreplica.service".into())];
            }
            Err(error) => return vec![Verdict::Skipped(format!("services: {error:#}"))],
        };
        let mut verdicts = Vec::new();
        verdicts.extend(self.own_daemon(&units));
        verdicts.extend(self.mit_kpropd(&units));
        verdicts.extend(units.get(&Service::Kadmind).and_then(|&unit| self.kadmind(unit)));
        verdicts.extend(units.get(&Service::Kdc).and_then(|&unit| self.kdc(unit)));
        if verdicts.is_empty() {
            let enabled = units.values().filter(|unit| unit.is_enabled).map(|unit| unit.name);
            let enabled = enabled.collect::<Vec<_>>().join(", ");
            verdicts.push(Verdict::Sound(format!("the services that start at boot: {enabled}")));
        }
        verdicts
    }

    fn own_daemon(&self, units: &Units) -> Option<Verdict> {
        let serve = units.get(&Service::Daemon).copied();
        let kpropd = units.get(&Service::Kpropd).copied();
        let (wanted, other) = match (self.part, kpropd) {
            (Part::MitReplica, Some(_)) => (kpropd, serve),
            _ => (serve, kpropd),
        };
        let Some(wanted) = wanted else {
            let fix = "run `systemctl unmask kreplica && systemctl enable --now kreplica`";
            let fault = Verdict::fault("kreplica.service is masked", fix);
            return Some(fault).filter(|_| self.has_been_served());
        };
        let name = wanted.name;
        let enable = format!("systemctl enable --now {name}");
        if let Some(other) = other.filter(|other| other.is_enabled) {
            let what = if wanted.is_enabled {
                "kreplica.service and kreplica-kpropd.service are both enabled, and only one of \
                 them starts at boot"
                    .into()
            } else {
                format!("{}.service is enabled, but this host needs {name}.service", other.name)
            };
            // The store has the role that the last daemon gave it, and that may be the wrong one.
            let caveat = match self.part {
                Part::MitReplica => {
                    "; if this host is to follow a kreplica host, swap the two names"
                }
                _ => "",
            };
            let fix = format!("run `systemctl disable --now {} && {enable}`{caveat}", other.name);
            return Some(Verdict::fault(what, fix));
        }
        if wanted.is_enabled && wanted.activity == Activity::Failed {
            return Some(failed(wanted));
        }
        if wanted.is_enabled || !self.has_been_served() {
            return None;
        }
        let what = format!("{name}.service is not enabled, so it does not start at boot");
        let is_down = self
            .status
            .as_ref()
            .is_none_or(|status| status.problem_codes.iter().any(|code| code == "daemon-down"));
        Some(if wanted.is_active() || is_down {
            Verdict::fault(what, format!("run `{enable}`"))
        } else {
            Verdict::Note(format!("{what}; whatever runs the daemon now must do that"))
        })
    }

    /// MIT's kpropd can feed a store that none of our daemons serves.
    fn mit_kpropd(&self, units: &Units) -> Option<Verdict> {
        let unit = *units.get(&Service::MitKpropd)?;
        let ours = OURS.map(|service| units.get(&service));
        let has_daemon = self.has_been_served() || ours.iter().flatten().any(|it| it.is_enabled);
        unwanted(unit, "kreplica's daemon does this host's replication").filter(|_| has_daemon)
    }

    fn kadmind(&self, unit: Unit) -> Option<Verdict> {
        if self.part.is_primary() {
            return not_enabled(unit);
        }
        let is_read_only = self.role().is_some_and(Role::is_read_only);
        unwanted(unit, "this host is a replica, and refuses every change that a client brings")
            .filter(|_| is_read_only)
    }

    fn kdc(&self, unit: Unit) -> Option<Verdict> {
        let has_data = self.snapshot.as_ref().is_some_and(|it| it.state().has_data());
        if unit.is_enabled && unit.activity == Activity::Failed && has_data {
            return Some(failed(unit));
        }
        not_enabled(unit)
    }

    fn has_been_served(&self) -> bool {
        self.role().is_some_and(|role| *role != Role::Standalone)
            || self.status.as_ref().is_some_and(|status| status.daemon_running)
    }

    fn role(&self) -> Option<&Role> {
        self.snapshot.as_ref().map(|snapshot| &snapshot.state().role)
    }
}

fn installed() -> Result<Units> {
    let mut units = Units::new();
    for service in Service::ALL {
        units.extend(service.unit()?.map(|unit| (service, unit)));
    }
    Ok(units)
}

fn failed(unit: Unit) -> Verdict {
    let name = unit.name;
    Verdict::fault(
        format!("{name}.service has failed"),
        format!("run `systemctl restart {name}`, and if that fails, `journalctl -u {name}`"),
    )
}

fn unwanted(unit: Unit, why: &str) -> Option<Verdict> {
    let name = unit.name;
    let state = match unit {
        Unit { is_enabled: true, .. } => "is enabled",
        _ if unit.is_active() => "runs",
        _ => return None,
    };
    let fix = format!("run `systemctl disable --now {name}`");
    Some(Verdict::fault(format!("{name}.service {state}, but {why}"), fix))
}

/// A site may well leave one of MIT's servers off, or start it by other means.
fn not_enabled(unit: Unit) -> Option<Verdict> {
    let name = unit.name;
    (!unit.is_enabled).then(|| {
        Verdict::Note(format!(
            "{name}.service does not start at boot; if it should, run `systemctl enable --now {name}`"
        ))
    })
}
