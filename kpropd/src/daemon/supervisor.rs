//! Keeps the running parts in line with the store's role and with the settings.

use std::path::PathBuf;

use anyhow::Result;
use kreplica_store::Role;

use super::duty::Duty;
use super::resources::Resources;
use super::role_parts;
use crate::access::{Allow, Identity};
use crate::config::{Config, Upstream};
use crate::confirmed::Confirmed;
use crate::native;
use crate::tasks::{STOP_PATIENCE, Tasks};

/// Where the settings come from when the daemon reloads.
#[derive(Clone, Copy)]
pub enum Settings<'a> {
    /// The command line, which cannot change.
    Fixed,
    /// A file. The function reads it as it is now.
    File(&'a dyn Fn() -> Result<Config>),
}

pub(super) struct Supervisor {
    pub resources: Resources,
    /// The settings in force. Their upstream is the one that is wanted, even while leading.
    pub config: Config,
    pub duty: Duty,
    /// The tasks of the present duty.
    role_tasks: Tasks,
    /// Why the last reload left some old settings in force.
    reload_error: Option<anyhow::Error>,
}

impl Supervisor {
    /// A supervisor that has started nothing yet.
    pub fn new(resources: Resources, config: Config) -> Self {
        resources.channels.verify_every.send_replace(config.verify_every);
        let role = resources.channels.states.borrow().role.clone();
        let followed = resources.ledger.this_host().follow_setting;
        let duty = match config.cluster {
            Some(_) => Duty::Member,
            None => Duty::at_start(&role, config.upstream.as_ref(), &followed),
        };
        if duty == Duty::Lead && config.upstream.is_some() {
            tracing::warn!("this store was promoted, so `follow` is ignored; take it out");
        }
        let role_tasks = resources.tasks.subgroup();
        Self { resources, config, duty, role_tasks, reload_error: None }
    }

    /// Makes the store a member, if the settings say so.
    pub fn join_cluster(&mut self) -> Result<()> {
        let Some(settings) = &self.config.cluster else { return Ok(()) };
        self.resources.join_cluster(settings, self.role_tasks.clone())
    }

    pub async fn start_duty(&self) -> Result<()> {
        role_parts::start(&self.resources, &self.duty, &self.role_tasks).await
    }

    /// Changes the duty, if the store's role or the settings now call for another.
    pub async fn reconsider(&mut self, settings: Settings<'_>) -> Result<()> {
        while let Some(role) = self.role().filter(|_| !self.is_member()) {
            if self.config.cluster.take().is_some() {
                tracing::warn!("the store has left the cluster; take the cluster's settings out");
                self.resources.channels.confirmed.send_replace(Confirmed::All);
            }
            let is_newly_demoted = role == Role::Demoted && self.duty != Duty::AwaitUpstream;
            if is_newly_demoted && matches!(settings, Settings::File(_)) {
                // The upstream in force may date from before a promotion, and be stale by now.
                self.config.upstream = None;
                self.reload(settings);
            }
            let Some(next) = self.duty.next(&role, self.config.upstream.as_ref()) else { break };
            let Err(error) = self.change_to(next).await else { continue };
            // A start also fails if `promote` or `demote` has come between, and then another is due.
            let wanted = self.config.upstream.as_ref();
            let is_overtaken = |now: Role| now != role && self.duty.next(&now, wanted).is_some();
            if !self.role().is_some_and(is_overtaken) {
                return Err(error);
            }
        }
        if self.duty == Duty::Lead && self.config.upstream.is_none() {
            // A `follow` that comes back is no leftover.
            self.resources.ledger.change(|host| host.follow_setting.clear());
        }
        self.resources.health.reloaded(self.settings_problem());
        Ok(())
    }

    /// Takes the settings that can change while the daemon runs. Each one that cannot be read or
    /// used stays as it was, so that a bad certificate cannot hold up the removal of a replica.
    pub fn reload(&mut self, settings: Settings<'_>) {
        let (fresh, read) = match settings {
            Settings::Fixed => (self.config.clone(), Ok(())),
            Settings::File(read) => match read() {
                Ok(fresh) => (fresh, Ok(())),
                Err(error) => (self.config.clone(), Err(error)),
            },
        };
        self.adopt_verify_every(&fresh);
        let allow = fresh.listen.as_ref().map(|listen| listen.allow.clone()).unwrap_or_default();
        let allowed = self.adopt_allow_list(allow);
        let certificates = self.adopt_certificates(fresh.tls.clone());
        // This comes after the certificates, which a first native upstream needs.
        let upstream = match self.is_member() {
            true => Ok(()),
            false => self.adopt_upstream(fresh.upstream.clone()),
        };
        self.config.ca.clone_from(&fresh.ca);
        self.resources.access.ca.send_replace(fresh.ca.clone());
        self.reload_error = allowed.and(certificates).and(read).and(upstream).err();
        if self.reload_error.is_none() && fresh != self.config {
            tracing::warn!(
                "settings other than tls, ca, allow, follow, upstream-name and verify-every have \
                 changed; they need a restart"
            );
        }
        match self.settings_problem() {
            Some(problem) => tracing::error!("{problem}"),
            None => tracing::info!("reloaded the certificates and the allow list"),
        }
    }

    /// Stops every part, and gives whether they all stopped in time.
    pub async fn stop(&self) -> bool {
        if let Some(cluster) = &self.resources.cluster {
            let _ = tokio::time::timeout(STOP_PATIENCE, cluster.before_stop()).await;
        }
        let (lifelong, of_role) = tokio::join!(self.resources.tasks.stop(), self.role_tasks.stop());
        lifelong && of_role
    }

    /// A store that cannot be read is not taken to have left.
    fn is_member(&self) -> bool {
        let has_left = self.resources.store.state().is_ok_and(|state| state.membership.is_none());
        self.duty == Duty::Member && !has_left
    }

    /// `None` if the store cannot be read, which is the concern of the parts that watch it.
    fn role(&self) -> Option<Role> {
        self.resources.store.state().ok().map(|state| state.role)
    }

    async fn change_to(&mut self, duty: Duty) -> Result<()> {
        // A late part does no harm. Updates commit only at the position that they were asked for,
        // and a resync commits only if its tasks have not been told to stop.
        if !self.role_tasks.stop().await {
            tracing::warn!("work for the last role is still ending");
        }
        self.role_tasks = self.resources.tasks.subgroup();
        self.duty = duty;
        self.start_duty().await?;
        match &self.duty {
            Duty::Lead => tracing::warn!("the store was promoted; serving as the primary"),
            Duty::Member => {}
            Duty::Follow(upstream) => tracing::warn!("now a replica of {}", upstream.name()),
            Duty::AwaitUpstream => tracing::warn!("the store was demoted, and has no upstream yet"),
        }
        Ok(())
    }

    fn adopt_verify_every(&mut self, fresh: &Config) {
        if self.config.verify_every != fresh.verify_every {
            self.config.verify_every = fresh.verify_every;
            self.resources.channels.verify_every.send_replace(fresh.verify_every);
        }
    }

    fn adopt_allow_list(&mut self, allow: Allow) -> Result<()> {
        if let Some(listen) = &mut self.config.listen {
            self.resources.access.allowed.send_replace(allow.read()?);
            listen.allow = allow;
        }
        Ok(())
    }

    fn adopt_certificates(&mut self, folder: Option<PathBuf>) -> Result<()> {
        if let Some(folder) = folder.or_else(|| self.config.tls.clone()) {
            self.resources.access.credentials.replace(Identity::read(&folder)?);
            self.config.tls = Some(folder);
        }
        Ok(())
    }

    fn adopt_upstream(&mut self, upstream: Option<Upstream>) -> Result<()> {
        if let Some(Upstream::Native(hosts)) = &upstream {
            // A fault must show now, while the old upstream is still followed.
            native::Upstreams::new(&self.resources.access.credentials, hosts, None)?;
        }
        if self.role() == Some(Role::Primary) && upstream.is_some() {
            tracing::warn!("this store is the primary, so `follow` is ignored until it is demoted");
        }
        self.config.upstream = upstream;
        Ok(())
    }

    fn settings_problem(&self) -> Option<String> {
        let cause = match (&self.reload_error, self.duty.upstream(), &self.config.upstream) {
            (Some(error), ..) => format!("{error:#}"),
            (None, Some(followed), None) => format!(
                "they have no `follow`, but this store is a replica of {} until it is promoted",
                followed.name()
            ),
            (None, ..) => return None,
        };
        Some(format!("the reload failed for a setting, which keeps its old value: {cause}"))
    }
}
