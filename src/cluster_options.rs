//! The options of `serve` that make a host a member of a cluster.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use kreplica_kpropd::{ClusterSettings, EtcdSettings, canonical_host_name};
use kreplica_lockout::Seconds;

const USUAL_LEASE: Seconds = Seconds(4);

#[derive(clap::Args)]
#[command(next_help_heading = "Options for a cluster")]
pub struct ClusterOptions {
    /// Be a member of the cluster with this name, which elects its primary through etcd
    #[arg(long, value_name = "NAME", conflicts_with = "follow", requires_all = ["etcd", "advertise", "member", "tls", "listen"])]
    cluster: Option<String>,
    /// The nodes of etcd, each as `https://HOST:PORT`. Plain http is only for loopback
    #[arg(long, value_name = "URL", num_args = 1.., value_delimiter = ',', requires = "cluster")]
    etcd: Vec<String>,
    /// The address at which the other members reach this host's --listen
    #[arg(long, value_name = "HOST:PORT", requires = "cluster")]
    advertise: Option<String>,
    /// Every member, this one included, by the names in their certificates. They may all connect
    #[arg(long, value_name = "NAME", num_args = 1.., value_delimiter = ',', requires = "cluster")]
    member: Vec<String>,
    /// The certificate of the CA that signed etcd's certificates
    #[arg(long, value_name = "FILE", requires = "cluster")]
    etcd_ca: Option<PathBuf>,
    /// The certificate that this host shows to etcd
    #[arg(long, value_name = "FILE", requires_all = ["cluster", "etcd_key"])]
    etcd_cert: Option<PathBuf>,
    /// The private key of --etcd-cert
    #[arg(long, value_name = "FILE", requires = "etcd_cert")]
    etcd_key: Option<PathBuf>,
    /// The size below which the in-sync set does not shrink; writes stop instead [default: 2 with
    /// three or more members, otherwise 1]
    #[arg(long, value_name = "N", requires = "cluster")]
    min_copies: Option<usize>,
    /// How long after the primary's death another member takes over [default: 4s]
    #[arg(long, value_name = "TIME", requires = "cluster")]
    lease: Option<Seconds>,
}

impl ClusterOptions {
    /// `None` without --cluster.
    pub fn settings(self) -> Result<Option<ClusterSettings>> {
        let (Some(name), Some(advertise)) = (self.cluster, self.advertise) else { return Ok(None) };
        let is_plain =
            |character: char| character.is_ascii_alphanumeric() || "._-".contains(character);
        ensure!(
            !name.is_empty() && name.chars().all(is_plain),
            "the name of a cluster has only letters, digits, dots, hyphens and underscores"
        );
        ensure!(
            !advertise.parse().is_ok_and(|address: SocketAddr| address.ip().is_unspecified()),
            "--advertise {advertise} is no address that another host can connect to"
        );
        let members = self.member.iter().map(|name| canonical_host_name(name));
        let members = members.collect::<Result<std::collections::BTreeSet<_>>>()?;
        let min_copies = self.min_copies.unwrap_or(if members.len() >= 3 { 2 } else { 1 });
        ensure!(
            (1..=members.len()).contains(&min_copies),
            "--min-copies must be from 1 to the number of members, {}",
            members.len()
        );
        let Seconds(lease) = self.lease.unwrap_or(USUAL_LEASE);
        ensure!((1..=3600).contains(&lease), "--lease must be from 1s to 1h");
        let etcd = EtcdSettings {
            urls: self.etcd,
            ca: self.etcd_ca,
            client: self.etcd_cert.zip(self.etcd_key),
        };
        let lease = Duration::from_secs(lease.into());
        Ok(Some(ClusterSettings { name, etcd, advertise, members, min_copies, lease }))
    }
}
