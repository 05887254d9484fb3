//! Tries the links to the primary and to the replicas.

use anyhow::{Context as _, Result, bail};
use kreplica_dump::PrincipalName;
use kreplica_iprop::mit::{Procedure, Status, UpdatesReply};

use super::kdcs::Kdc;
use super::part::Part;
use super::{Doctor, Verdict};
use crate::config::IpropUpstream;
use crate::mit::{self, Client, probe, settings};

impl Doctor<'_> {
    pub(super) fn links(&self) -> Result<Vec<Verdict>> {
        let mut verdicts = Vec::new();
        if self.part != Part::NativeReplica {
            match settings::iprop_upstream(&self.config, self.primary.as_deref()) {
                Ok(Some(primary)) => verdicts.push(self.iprop(&primary)?),
                Ok(None) => {}
                Err(error) => verdicts.push(Verdict::fault(error, "mend the realm's settings")),
            }
        }
        for host in &self.asked.replicas {
            verdicts.push(self.kprop(host)?);
        }
        Ok(verdicts)
    }

    /// False if every KDC is known to be silent, so that a login would only wait.
    pub(super) fn may_reach_kdc(&self) -> bool {
        self.kdcs.is_empty() || self.kdcs.iter().any(Kdc::answers)
    }

    fn iprop(&self, primary: &IpropUpstream) -> Result<Verdict> {
        if let Err(error) = mit::connect(&primary.host, primary.port) {
            let fix = "start kadmind, or `kreplica serve --iprop-listen`, on the primary, and open \
                iprop_port in its firewall";
            return Ok(Verdict::fault(format!("{error:#}"), fix));
        }
        let place = format!("{} port {}", primary.host, primary.port);
        let polls = self.part == Part::MitReplica && self.may_reach_kdc();
        let Some(name) = self.polling_key()?.ok().filter(|_| polls) else {
            return Ok(Verdict::Sound(format!("{place} is reachable")));
        };
        Ok(match self.poll(primary, &name) {
            Ok(()) => Verdict::Sound(format!("{place} is reachable, and accepts {name}")),
            Err(error) => Verdict::fault(
                format!("cannot poll {place}: {error:#}"),
                "mend that, and run `kreplica doctor` on the primary too",
            ),
        })
    }

    /// Polls once, in a way that the primary does not take for a replica's poll.
    fn poll(&self, primary: &IpropUpstream, name: &PrincipalName) -> Result<()> {
        let (mut client, ..) =
            Client::connect(self.context, &self.keytab, name, primary, |_| Ok(()))?;
        // A primary of version 0.1.0 records the serial. That of a stock replica is unknown here, so
        // its check stops at a call that carries none.
        let position = match &self.snapshot {
            Some(snapshot) => snapshot.state().mit_position.unwrap_or_default(),
            None if crate::mit::settings::uses_module(&self.config)? => Default::default(),
            None => return client.call(Procedure::Null, &[]).map(drop),
        };
        let results = client.call(Procedure::GetUpdates, &probe::arguments(position))?;
        match UpdatesReply::decode(&results.context("the primary has no GET_UPDATES")?)?.status {
            Status::PermissionDenied => bail!(
                "permission denied; add the line `{name} p` at the top of the primary's kadm5.acl, \
                 and restart a stock kadmind"
            ),
            Status::Error => bail!("the primary answers with an error; its log says why"),
            _ => Ok(()),
        }
    }

    /// Stops short of authenticating, because a kpropd takes a push that then ends for a failure.
    fn kprop(&self, host: &str) -> Result<Verdict> {
        let port = self.asked.kprop_port;
        if let Err(error) = mit::connect(host, port) {
            let fix = format!("start kpropd on {host}, and open the port in its firewall");
            return Ok(Verdict::fault(format!("{error:#}"), fix));
        }
        let reachable = format!("{host} port {port} is reachable");
        let Some(name) = self.keytab.own_principal("host").ok().filter(|_| self.may_reach_kdc())
        else {
            return Ok(Verdict::Sound(reachable));
        };
        Ok(match self.keytab.log_in_at(&name, &self.context.kprop_names(host)?) {
            Ok(ticket) => Verdict::Sound(format!("{reachable}, as {}", ticket.server()?)),
            Err(error) => Verdict::fault(
                format!("cannot push to {host}: {error}"),
                format!("mend that, and run `kreplica doctor` on {host} too"),
            ),
        })
    }
}
