use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use clap::{CommandFactory, Parser};
use kreplica_backup::{Recipients, Url};
use kreplica_kpropd::{Allow, Config, Daemon, IpropListen, Listen, NativeUpstream};
use kreplica_kpropd::{ResyncExt, Settings, Upstream};
use kreplica_lockout::Seconds;

use crate::cluster_options::ClusterOptions;
use crate::database::Database;
use crate::{settings, supervision};

/// Run the daemon, which sends changes to replicas or takes them from another host
///
/// A primary has --listen, a replica has --follow, and a relay has both. A member of a cluster has
/// --cluster, and takes the role that the cluster gives it. Any of them can have --backup. The daemon
/// stays in the foreground and logs to standard error. SIGTERM stops it, and a cluster's primary
/// first hands over. SIGHUP makes it read its certificates, its CA, its allow list and the host to follow
/// again.
#[derive(Parser)]
#[command(args_override_self = true)]
#[command(after_help = "Examples:
  # Run with a settings file, as the systemd unit does
  kreplica serve --config /etc/kreplica/serve.conf
  # Run a primary
  kreplica serve --tls tls/kdc1.example.com --listen 0.0.0.0:7540 --allow kdc2.example.com
  # Run a replica
  kreplica serve --tls tls/kdc2.example.com --follow kdc1.example.com:7540
  # Run a replica that follows whichever of two hosts answers
  kreplica serve --tls tls/kdc4.example.com --follow kdc1.example.com:7540,kdc2.example.com:7540
  # Only back this host's store up
  kreplica serve --backup /var/backups/kreplica --backup-recipient age1...")]
pub struct Serve {
    #[command(flatten)]
    database: Database,
    /// Read settings from this file. Each line is `name = value`, where the name is a long option
    /// of this command. An option on the command line overrides the file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Be a replica, and take changes from the kreplica daemon at this address. Of several
    /// addresses, such as a cluster's members, whichever answers is followed
    #[arg(long, value_name = "HOST:PORT,...")]
    follow: Option<String>,
    /// The name in the certificate of each host that --follow names, in the same order [default:
    /// each HOST of --follow]
    #[arg(long, value_name = "NAME,...", requires = "follow")]
    upstream_name: Option<String>,
    /// How often a replica compares its data with the host that it follows, or 0 for never. The
    /// store is checked for damage as often, and at least every hour
    #[arg(long, value_name = "TIME", default_value = "6h")]
    verify_every: Seconds,
    #[command(flatten)]
    downstream: Downstream,
    #[command(flatten)]
    cluster: ClusterOptions,
}

// The options that `serve` and `kpropd` share.
#[derive(clap::Args)]
pub struct Downstream {
    /// This host's folder of certificates, from `kreplica certs`. --listen and --follow need it
    #[arg(long, value_name = "DIR/NAME")]
    tls: Option<PathBuf>,
    /// The folder that holds the CA's key. With it, the daemon gives invited hosts their
    /// certificates, and renews its own and its replicas'
    #[arg(long, value_name = "DIR", requires = "tls")]
    ca: Option<PathBuf>,
    /// Listen for kreplica replicas at this address and port, such as 0.0.0.0:7540
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// The replicas that may connect to --listen, by the names in their certificates
    #[arg(long, value_name = "NAME", num_args = 1.., value_delimiter = ',')]
    allow: Vec<String>,
    /// A file of replicas that may connect to --listen, with one certificate name on each line
    #[arg(long, value_name = "FILE")]
    allow_file: Option<PathBuf>,
    /// Listen for replicas that poll with MIT's iprop at this address and port. The port is the
    /// realm's iprop_port
    #[arg(long, value_name = "ADDR", requires_all = ["keytab", "kadm5_acl"])]
    iprop_listen: Option<String>,
    /// The keytab for --iprop-listen. It needs the admin server's kiprop/ key and this host's
    /// host/ key
    #[arg(long, value_name = "FILE", requires = "iprop_listen")]
    keytab: Option<PathBuf>,
    /// The kadm5.acl for --iprop-listen. A replica needs the p privilege in it
    #[arg(long, value_name = "FILE", requires = "iprop_listen")]
    kadm5_acl: Option<PathBuf>,
    /// The port of kpropd on the replicas of --iprop-listen, where their full resyncs are sent
    #[arg(long, value_name = "PORT", default_value_t = kreplica_iprop::mit::kprop::PORT)]
    kprop_port: u16,
    /// Serve a web page of the hosts below this one, /metrics for Prometheus, /healthz and /readyz
    /// over HTTP at this address and port, with no authentication
    #[arg(long, value_name = "ADDR")]
    metrics: Option<String>,
    /// Send full resyncs without the policies' lockout fields, as MIT did before it had lockout.
    /// Policies that are new to a replica then lock nobody there
    #[arg(long)]
    no_resync_ext: bool,
    /// Keep an encrypted backup of every commit in this folder, or at s3://BUCKET/PREFIX. A bucket's
    /// keys come from the usual AWS_ environment variables
    #[arg(long, value_name = "URL", requires = "backup_recipient")]
    backup: Option<PathBuf>,
    /// The age public keys that --backup encrypts to. The secret key of any one can restore it
    #[arg(long, value_name = "KEY", num_args = 1.., value_delimiter = ',', requires = "backup")]
    backup_recipient: Vec<String>,
    /// How far back it must be possible to restore. Older objects are removed from --backup
    #[arg(long, value_name = "TIME", default_value = "30d", value_parser = retention)]
    backup_keep: Duration,
}

impl Serve {
    pub fn run(self) -> Result<()> {
        supervision::run(|announce| self.serve(announce))
    }

    fn serve(self, announce: &dyn Fn()) -> Result<()> {
        let announce = || {
            announce();
            Ok(())
        };
        let Some(file) = self.config.clone() else {
            return Daemon::start(self.config()?)?.run_until_signalled(announce, Settings::Fixed);
        };
        let read = || Self::with_file(&file, std::env::args_os().skip(2))?.config();
        Daemon::start(read()?)?.run_until_signalled(announce, Settings::File(&read))
    }

    /// What a daemon would make of this settings file alone.
    pub fn read_file(file: &Path) -> Result<Config> {
        Self::with_file(file, std::iter::empty())?.config()
    }

    /// The file's options, and then those of the command line.
    fn with_file(file: &Path, command_line: impl Iterator<Item = OsString>) -> Result<Self> {
        let from_file = settings::read(file, &Self::command())?;
        let arguments = ["serve".into()].into_iter().chain(from_file).chain(command_line);
        Self::try_parse_from(arguments).map_err(|error| {
            let text = error.to_string();
            anyhow!(
                "{}: {}",
                file.display(),
                text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ")
            )
        })
    }

    fn config(self) -> Result<Config> {
        let upstream =
            self.follow.map(|addresses| upstream(&addresses, self.upstream_name.as_deref()));
        let upstream = upstream.transpose()?;
        let verify_every =
            Some(Duration::from_secs(self.verify_every.0.into())).filter(|time| !time.is_zero());
        let cluster = self.cluster.settings()?;
        let mut config = self.downstream.config(&self.database, upstream)?;
        if let (Some(cluster), Some(listen)) = (&cluster, &mut config.listen) {
            listen.allow.names.extend(cluster.members.iter().cloned());
        }
        Ok(Config { verify_every, cluster, ..config })
    }
}

impl Downstream {
    pub fn config(self, database: &Database, upstream: Option<Upstream>) -> Result<Config> {
        let names_anyone = !self.allow.is_empty() || self.allow_file.is_some();
        ensure!(self.listen.is_some() || !names_anyone, "--allow and --allow-file need --listen");
        let allow = Allow { names: self.allow, file: self.allow_file };
        let iprop_listen = match (self.iprop_listen, self.keytab, self.kadm5_acl) {
            (Some(address), Some(keytab), Some(acl)) => {
                let realm = database.with_config(|config| Ok(config.realm().into()))?;
                Some(IpropListen { address, realm, keytab, acl, kprop_port: self.kprop_port })
            }
            _ => None,
        };
        let backup = match self.backup {
            Some(url) => Some(kreplica_backup::Settings {
                url: Url::parse(&url)?,
                recipients: Recipients::parse(&self.backup_recipient)?,
                keep: self.backup_keep,
                pace: kreplica_backup::Settings::USUAL_PACE,
            }),
            None => None,
        };
        Ok(Config {
            backup,
            cluster: None,
            database_name: database.name()?,
            iprop_listen,
            upstream,
            tls: self.tls,
            ca: self.ca,
            metrics: self.metrics,
            verify_every: None,
            listen: self.listen.map(|address| Listen { address, allow }),
            resync_ext: if self.no_resync_ext { ResyncExt::Withheld } else { ResyncExt::Offered },
        })
    }
}

/// Each list is one option, so that a list on the command line replaces the file's.
fn upstream(addresses: &str, names: Option<&str>) -> Result<Upstream> {
    let addresses: Vec<_> = settings::items(addresses).collect();
    ensure!(!addresses.is_empty(), "--follow names no host; give HOST:PORT");
    let names: Vec<_> = match names {
        Some(names) => settings::items(names).map(|name| Some(name.into())).collect(),
        None => vec![None; addresses.len()],
    };
    ensure!(
        names.len() == addresses.len(),
        "--upstream-name needs one name for each address of --follow, in the same order, but has \
         {} for {}",
        names.len(),
        addresses.len()
    );
    let hosts = addresses.into_iter().zip(names);
    let hosts = hosts.map(|(address, name)| NativeUpstream { address: address.into(), name });
    Ok(Upstream::Native(hosts.collect()))
}

/// Zero could be meant as "for ever", and would remove most of a backup.
fn retention(text: &str) -> Result<Duration, &'static str> {
    match crate::keep::parse(text)? {
        Seconds(0) => Err("give a time above zero, such as 30d or 12h"),
        Seconds(seconds) => Ok(Duration::from_secs(seconds.into())),
    }
}
