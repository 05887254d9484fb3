//! Keeps the running parts in line with the store's role and with the settings.

use anyhow::{Context, Result};
use kreplica_store::Role;

use super::duty::Duty;
use super::resources::Resources;
use super::role_parts;
use crate::access::Identity;
use crate::config::{Config, Upstream};
use crate::tasks::Tasks;
use crate::{failover, native};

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
        Self {
            duty: Duty::at_start(config.upstream.as_ref()),
            role_tasks: resources.tasks.subgroup(),
            resources,
            config,
            reload_error: None,
        }
    }

    pub async fn start_duty(&self) -> Result<()> {
        role_parts::start(&self.resources, &self.duty, &self.role_tasks).await
    }

    /// Changes the duty, if the store's role or the settings now call for another.
    pub async fn reconsider(&mut self) -> Result<()> {
        while let Some(role) = self.role()
            && let Some(next) = self.duty.next(&role, self.config.upstream.as_ref())
        {
            let Err(error) = self.change_to(next, &role).await else { continue };
            // A start also fails if `promote` or `demote` has come between, and then another is due.
            let wanted = self.config.upstream.as_ref();
            let is_overtaken = |now: Role| now != role && self.duty.next(&now, wanted).is_some();
            if !self.role().is_some_and(is_overtaken) {
                return Err(error);
            }
        }
        self.resources.health.reloaded(self.settings_problem());
        Ok(())
    }

    /// Takes the settings that can change while the daemon runs. Any that cannot be read or used
    /// stay as they were. `fresh` is `None` if there is no settings file.
    pub fn reload(&mut self, fresh: Result<Option<Config>>) {
        if let Ok(Some(fresh)) = &fresh {
            self.adopt(fresh);
        }
        let allowed = self.reload_allow_list();
        let certificates = self.reload_certificates();
        // After the certificates, which a first native upstream needs.
        let upstream = fresh.and_then(|fresh| fresh.map_or(Ok(()), |it| self.adopt_upstream(it)));
        self.reload_error = allowed.and(certificates).and(upstream).err();
        match self.settings_problem() {
            Some(problem) => tracing::error!("{problem}"),
            None => tracing::info!("reloaded the certificates and the allow list"),
        }
    }

    /// Stops every part, and gives whether they all stopped in time.
    pub async fn stop(&self) -> bool {
        let (lifelong, of_role) = tokio::join!(self.resources.tasks.stop(), self.role_tasks.stop());
        lifelong && of_role
    }

    /// `None` if the store cannot be read, which is the concern of the parts that watch it.
    fn role(&self) -> Option<Role> {
        self.resources.store.state().ok().map(|state| state.role)
    }

    async fn change_to(&mut self, duty: Duty, role: &Role) -> Result<()> {
        // A part that is late does no harm: each of its commits checks the role and the position.
        self.role_tasks.stop().await;
        self.role_tasks = self.resources.tasks.subgroup();
        self.duty = duty;
        if *role == Role::Demoted && self.duty.upstream().is_some() {
            self.save_own_changes()?;
        }
        self.start_duty().await?;
        match &self.duty {
            Duty::Lead => tracing::warn!("the store was promoted; serving as the primary"),
            Duty::Follow(upstream) => tracing::warn!("now a replica of {}", upstream.name()),
            Duty::AwaitUpstream => tracing::warn!("the store was demoted, and has no upstream yet"),
        }
        Ok(())
    }

    /// `demote` saves these too, but it may fail or be killed, and following would undo them.
    fn save_own_changes(&self) -> Result<()> {
        let Resources { store, ledger, .. } = &self.resources;
        failover::save_own_changes(store, &store.snapshot()?, &ledger.this_host())
            .map(drop)
            .context("cannot save the demoted store's own changes, so it follows nobody")
    }

    fn adopt(&mut self, fresh: &Config) {
        let config = &mut self.config;
        config.tls = fresh.tls.clone().or(config.tls.take());
        if let Some(listen) = &mut config.listen {
            listen.allow = fresh.listen.clone().map(|fresh| fresh.allow).unwrap_or_default();
        }
        if config.verify_every != fresh.verify_every {
            config.verify_every = fresh.verify_every;
            self.resources.channels.verify_every.send_replace(fresh.verify_every);
        }
    }

    fn adopt_upstream(&mut self, fresh: Config) -> Result<()> {
        if let Some(Upstream::Native(upstream)) = &fresh.upstream {
            // A fault must show now, while the old upstream is still followed.
            native::Dialer::new(&self.resources.access.credentials, upstream)?;
        }
        if self.duty == Duty::Lead && fresh.upstream.is_some() {
            tracing::warn!("this store is the primary, so `follow` is ignored until it is demoted");
        }
        self.config.upstream = fresh.upstream.clone();
        if fresh != self.config {
            tracing::warn!(
                "settings other than tls, allow, follow, upstream-name and verify-every have \
                 changed; they need a restart"
            );
        }
        Ok(())
    }

    fn reload_allow_list(&self) -> Result<()> {
        if let Some(listen) = &self.config.listen {
            self.resources.access.allowed.send_replace(listen.allow.read()?);
        }
        Ok(())
    }

    fn reload_certificates(&self) -> Result<()> {
        if let Some(folder) = &self.config.tls {
            self.resources.access.credentials.replace(Identity::read(folder)?);
        }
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
        Some(format!("the reload failed, so old settings are in force: {cause}"))
    }
}
