//! Moves a stock KDC to the store.

use std::net::TcpListener;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use kreplica_kpropd::certs::{self, Authority};
use kreplica_kpropd::mit::settings::has_iprop;
use kreplica_kpropd::{Config, canonical_host_name};
use kreplica_store::Role;

use crate::files::{self, Saved};
use crate::host::{Host, STORE};
use crate::journal::{Before, Goal, Journal, Stage};
use crate::plan::{Ending, Plan};
use crate::rollback::{self, KPROPD_FLAGS};
use crate::services::{Service, State, States};
use crate::settings_file::SettingsFile;
use crate::startup;
use crate::stock_replicas::Feed;
use crate::stock_role::{self, StockRole};
use crate::transfer::{self, Iprop};

const USUAL_LISTEN: &str = "0.0.0.0:7540";

/// The choices of `kreplica init`.
pub struct Init {
    /// The name in this host's certificate, if not its full host name.
    pub name: Option<String>,
    /// Where the daemon listens, as `ADDRESS:PORT`.
    pub listen: Option<String>,
    /// What the host is, if that is not to be worked out.
    pub role: Option<StockRole>,
}

impl Init {
    /// Makes every check that needs no change, so that most faults show before anything stops.
    pub fn plan(self, host: &Host) -> Result<Plan<'_>> {
        let now = host.services.states()?;
        let library = host.library()?;
        if library == STORE {
            let store = host.store()?.context(
                "kdc.conf names kreplica's module, but there is no store; make a realm with \
                 `kdb5_util create`, or join one with `kreplica join`",
            )?;
            let state = store.state()?;
            let settings = host.read_settings(&host.settings_file()?)?;
            let is_primary = match state.role {
                _ if state.membership.is_some() || settings.upstream.is_some() => false,
                Role::Primary => true,
                Role::Standalone => self.role(host, &now)? == StockRole::Primary,
                Role::Replica { .. } | Role::Demoted => false,
            };
            if !is_primary {
                return Ok(Plan::new("This host is on the store already."));
            }
            return self.plan_primary(host, &now);
        }
        host.require_one_database(Journal::read(host)?.original.is_some())?;
        ensure!(
            host.has_database_of(&library)?,
            "{} has no database at {}; make a realm with `kdb5_util create -s`, or join one with \
             `kreplica join`",
            host.realm,
            host.database.display()
        );
        ensure!(
            host.stash.exists(),
            "there is no stash file at {}, so the KDC could not start by itself; run `kdb5_util \
             stash` first",
            host.stash.display()
        );
        if !host.services.are_controlled() {
            host.require_no_writer()?;
        }
        match self.role(host, &now)? {
            StockRole::Primary => self.plan_primary(host, &now),
            StockRole::Replica => self.plan_replica(host, &now),
        }
    }

    fn role(&self, host: &Host, services: &States) -> Result<StockRole> {
        self.role.map_or_else(|| StockRole::of(host, services), Ok)
    }

    fn plan_primary<'a>(self, host: &'a Host, now: &States) -> Result<Plan<'a>> {
        host.services.require_daemon(&host.options.settings)?;
        let is_moving = !host.is_on_store()?;
        let mut plan = Plan::new(match is_moving {
            true => format!("This host is the primary of {}, and moves to the store.", host.realm),
            false => format!("This host is the primary of {}, on the store.", host.realm),
        });
        let mut settings = host.settings_file()?;
        settings.remove("follow");
        settings.remove("upstream-name");
        let old = host.read_settings(&settings)?;
        ensure!(old.cluster.is_none(), "{} is for a cluster", host.options.settings.display());
        let mut secrets = self.add_certificates(&mut plan, host, &old, &mut settings)?;
        let listen = self.add_listener(&old, &mut settings, now)?;
        let mut others = Vec::new();
        let feed = if is_moving && old.iprop_listen.is_none() { Feed::of(host)? } else { None };
        if let Some(feed) = feed {
            feed.add_settings(&mut settings, &listen);
            match feed.keytab.exists() {
                true => secrets.push(feed.keytab.clone()),
                false => others.push(Saved::secret(&feed.keytab)),
            }
            feed.add_step(&mut plan, host);
        }
        let can_invite = host.read_settings(&settings)?.ca.is_some();
        let needs_restart = is_moving || settings.has_changed();
        plan.write_settings(host, settings);

        let iprop = if is_moving { Iprop::TurnedOff } else { Iprop::Kept };
        let draft = transfer::draft_for_store(host, iprop)?;
        let wanted = (now.clone().running(Service::Kdc))
            .with(Service::Daemon, State::ON)
            .with(Service::Kpropd, State::OFF)
            .with(Service::MitKpropd, State::OFF);
        let goal = Goal { services: wanted.clone(), joined: None };
        rollback::guard(&mut plan, host, Before::of(host, &draft, others, &secrets)?, goal);
        let mut stopped = now.clone();
        if needs_restart {
            plan.stop_services(host, now);
            stopped = stopped.stopped();
        }
        if is_moving {
            let has_iprop = host.with_config(|_, config| has_iprop(config))?;
            let words = moving_words(host, if has_iprop { iprop } else { Iprop::Kept })?;
            plan.step(words, move || {
                transfer::move_to_store(host, &draft, |store| Ok(store.lead()?))
            });
        } else if needs_restart {
            plan.step("keep the store as it is", || Journal::reach(host, Stage::Switched(0)));
        }
        startup::add_step(&mut plan, host, &stopped, wanted);

        let serve = format!("kreplica serve --config {}", host.options.settings.display());
        let mut advice = vec!["this host is the primary".to_owned()];
        advice.extend(startup::by_hand(host, &serve));
        if can_invite {
            advice.push(format!(
                "to add a replica, open {listen} to it, and run `kreplica invite --with-stash NAME` here"
            ));
        }
        end(&mut plan, host, advice);
        Ok(plan)
    }

    /// Gives the files that the step writes. A host that has a certificate keeps it.
    fn add_certificates<'a>(
        &self,
        plan: &mut Plan<'a>,
        host: &'a Host,
        old: &Config,
        settings: &mut SettingsFile,
    ) -> Result<Vec<PathBuf>> {
        if let Some(folder) =
            old.tls.as_ref().filter(|it| it.join(certs::HOST_CERTIFICATE).exists())
        {
            let is_same = |name: &String| {
                let own = folder.file_name().unwrap_or_default().to_string_lossy();
                canonical_host_name(name).ok() == canonical_host_name(&own).ok()
            };
            ensure!(
                self.name.as_ref().is_none_or(is_same),
                "this host has its certificate in {} already; leave out --name",
                folder.display()
            );
            return Ok(Vec::new());
        }
        let name = match &self.name {
            Some(name) => canonical_host_name(name)?,
            None => own_name(host)?,
        };
        let ca = host.tls();
        let folder = ca.join(&name);
        settings.set("tls", folder.display());
        settings.set("ca", ca.display());
        let written = [
            ca.join(certs::CA_KEY),
            ca.join(certs::CA_CERTIFICATE),
            folder.join(certs::CA_CERTIFICATE),
            folder.join(certs::HOST_KEY),
            folder.join(certs::HOST_CERTIFICATE),
        ];
        let words = match written[0].exists() {
            true => format!("make a certificate for {name}, with the CA in {}", ca.display()),
            false => format!("make a CA in {}, and a certificate for {name}", ca.display()),
        };
        plan.step(words, move || {
            Authority::open_or_create(&ca)?.issue(&name, certs::DEFAULT_DAYS).map(drop)
        });
        Ok(written.into())
    }

    /// Gives the address. A host with a site's own CA listens only once it allows someone.
    fn add_listener(
        &self,
        old: &Config,
        settings: &mut SettingsFile,
        now: &States,
    ) -> Result<String> {
        let is_ipv6 = self.name.as_ref().is_some_and(|name| name.contains(':'));
        let usual = if is_ipv6 { "[::]:7540" } else { USUAL_LISTEN };
        let old_address = old.listen.as_ref().map(|listen| listen.address.as_str());
        let address = self.listen.as_deref().or(old_address).unwrap_or(usual);
        let has_certificate =
            old.tls.as_ref().is_some_and(|it| it.join(certs::HOST_CERTIFICATE).exists());
        let has_own_ca = has_certificate && old.ca.is_none();
        if old_address == Some(address) || (has_own_ca && old_address.is_none()) {
            return Ok(address.into());
        }
        let is_daemon_there = now.of(Service::Daemon).is_running && old_address.is_some();
        if !is_daemon_there {
            let bound = TcpListener::bind(address).with_context(|| {
                format!("cannot listen on {address}; give another ADDRESS:PORT with --listen")
            })?;
            let is_fixed = address.ends_with(&format!(":{}", bound.local_addr()?.port()));
            ensure!(is_fixed, "--listen needs a port that stays the same, such as 7540");
        }
        settings.set("listen", address);
        Ok(address.into())
    }

    fn plan_replica<'a>(self, host: &'a Host, now: &States) -> Result<Plan<'a>> {
        host.services.require(Service::Kpropd, "install kreplica's package")?;
        if self.name.is_some() || self.listen.is_some() {
            tracing::warn!("--name and --listen are for a primary, and this host is a replica");
        }
        let mut plan = Plan::new(format!(
            "This host is a replica of {}'s stock primary, and moves to the store.",
            host.realm
        ));
        let mut others = Vec::new();
        if let Some(flags) = stock_role::kpropd_flags(host) {
            let saved = Saved::text(Path::new(KPROPD_FLAGS))?;
            let text = [saved.contents(), format!("\nDAEMON_ARGS={flags}\n").as_bytes()].concat();
            plan.step(format!("copy the flags of MIT's kpropd to {KPROPD_FLAGS}"), move || {
                files::replace(Path::new(KPROPD_FLAGS), text.trim_ascii_start())
            });
            others.push(saved);
        }
        let draft = transfer::draft_for_store(host, Iprop::Kept)?;
        let wanted = (now.clone().running(Service::Kdc))
            .with(Service::Kpropd, State::ON)
            .with(Service::Daemon, State::OFF)
            .with(Service::Kadmind, State::OFF)
            .with(Service::MitKpropd, State::OFF);
        let goal = Goal { services: wanted.clone(), joined: None };
        rollback::guard(&mut plan, host, Before::of(host, &draft, others, &[])?, goal);
        plan.stop_services(host, now);
        plan.step(moving_words(host, Iprop::Kept)?, move || {
            transfer::move_to_store(host, &draft, |_| Ok(()))
        });
        startup::add_step(&mut plan, host, &now.clone().stopped(), wanted);

        let mut advice =
            vec!["this host is a replica, and nothing changes on its primary".to_owned()];
        advice.extend(startup::by_hand(host, "kreplica kpropd` in the place of MIT's `kpropd"));
        advice.push("check it with `kreplica doctor`".into());
        end(&mut plan, host, advice);
        Ok(plan)
    }
}

fn moving_words(host: &Host, iprop: Iprop) -> Result<String> {
    let mut words = format!(
        "copy the {} database into the store, prove that the two are equal, and edit {}\n\
         + db_library = {STORE}",
        host.library()?,
        host.kdc_conf.display()
    );
    if iprop == Iprop::TurnedOff {
        words += "\n- iprop_enable";
    }
    Ok(words)
}

fn end<'a>(plan: &mut Plan<'a>, host: &'a Host, mut advice: Vec<String>) {
    advice.push("`kreplica init --undo` goes back, with every change made since".into());
    plan.end_with(move || {
        rollback::commit(host)?;
        Ok(Ending::with(advice))
    });
}

/// The host's full name, as Kerberos spells it.
fn own_name(host: &Host) -> Result<String> {
    let names = host.with_config(|context, _| Ok(context.own_names("host")?))?;
    let name = names.first().and_then(|name| name.host_of("host")).unwrap_or_default();
    canonical_host_name(&String::from_utf8_lossy(&name))
        .context("cannot use this host's name; give one with --name")
}
