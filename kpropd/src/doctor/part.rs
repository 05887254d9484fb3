//! The part that this host plays in replication, which decides what it needs.

use std::net::{IpAddr, UdpSocket};

use anyhow::Result;
use kreplica_krb5::KdcConfig;
use kreplica_store::{Role, Snapshot};

use super::Examination;
use crate::host;
use crate::mit::settings::uses_module;
use crate::units::Service;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Part {
    /// A kreplica daemon has served its store as the primary.
    Primary,
    /// The realm's admin server, which feeds replicas with MIT's programs if at all.
    UnservedPrimary,
    /// It takes kprop pushes, and polls if it has `iprop_enable`.
    MitReplica,
    /// It follows a kreplica daemon.
    NativeReplica,
    /// It is in a cluster, and so may become the primary at any moment.
    Member,
}

impl Part {
    pub fn of(
        asked: &Examination,
        config: &KdcConfig<'_>,
        snapshot: Option<&Snapshot>,
        has_daemon: bool,
        primary: Option<&str>,
    ) -> Result<Self> {
        let state = snapshot.map(Snapshot::state);
        Ok(match state.map(|state| (&state.role, state.mit_position)) {
            _ if state.is_some_and(|state| state.membership.is_some()) => Self::Member,
            Some((Role::Primary, _)) => Self::Primary,
            Some((Role::Replica { .. }, Some(_))) => Self::MitReplica,
            Some((Role::Replica { .. }, None) | (Role::Demoted, _)) => Self::NativeReplica,
            // With no store yet, only the units show which daemon is meant to fill it.
            None if is_enabled(Service::Daemon)
                && !is_enabled(Service::Kpropd)
                && uses_module(config)? =>
            {
                Self::NativeReplica
            }
            // Of the daemons, only kpropd leaves a store standalone.
            Some((Role::Standalone, _)) | None => {
                let awaits_data = state.is_none() && uses_module(config)?;
                let has_replica_options = asked.kpropd_acl.is_some()
                    || asked.admin_server.is_some()
                    || asked.iprop_principal.is_some();
                let has_primary_options = !asked.replicas.is_empty() || asked.kadm5_acl.is_some();
                let is_primary = has_primary_options || primary.is_none_or(is_this_host);
                if has_daemon || awaits_data || has_replica_options || !is_primary {
                    Self::MitReplica
                } else {
                    Self::UnservedPrimary
                }
            }
        })
    }

    /// Whether changes can be made here, as they can at every member.
    pub fn is_primary(self) -> bool {
        matches!(self, Self::Primary | Self::UnservedPrimary | Self::Member)
    }
}

fn is_enabled(service: Service) -> bool {
    service.unit().ok().flatten().is_some_and(|unit| unit.is_enabled)
}

pub(super) fn is_this_host(name: &str) -> bool {
    // Only an address of this host can be bound.
    addresses(name).into_iter().any(|address| UdpSocket::bind((address, 0)).is_ok())
}

pub(super) fn are_one_host(first: &str, second: &str) -> bool {
    let known = addresses(first);
    addresses(second).iter().any(|address| known.contains(address))
}

fn addresses(name: &str) -> Vec<IpAddr> {
    host::addresses(name, 0).unwrap_or_default().iter().map(|address| address.ip()).collect()
}
