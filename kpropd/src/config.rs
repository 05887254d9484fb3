use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use crate::access::Allow;

/// What messages call a stock primary whose name is not known.
pub(crate) const UNNAMED_STOCK_PRIMARY: &str = "the host that runs kprop";

/// What a daemon does.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Config {
    /// The store.
    pub database_name: PathBuf,
    /// This host's folder from `kreplica certs`. The native link needs it, in either direction.
    pub tls: Option<PathBuf>,
    /// The folder with the CA's key. With it, the daemon admits invited hosts and renews certificates.
    pub ca: Option<PathBuf>,
    /// Where it takes its data from. With none, it is the primary.
    pub upstream: Option<Upstream>,
    /// The cluster that it is a member of. A member has no `upstream`.
    pub cluster: Option<ClusterSettings>,
    /// Where it feeds native replicas.
    pub listen: Option<Listen>,
    /// Where it feeds stock replicas.
    pub iprop_listen: Option<IpropListen>,
    /// Whether it offers the extended full resync.
    pub resync_ext: ResyncExt,
    /// Where it serves its status over HTTP, as `ADDRESS:PORT`.
    pub metrics: Option<String>,
    /// How often it compares its data with a native upstream's.
    pub verify_every: Option<Duration>,
    /// Where and how it backs the store up.
    pub backup: Option<kreplica_backup::Settings>,
}

/// A member's cluster.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClusterSettings {
    /// Its name, under which etcd has its keys.
    pub name: String,
    /// Where etcd is.
    pub etcd: EtcdSettings,
    /// Where the other members reach this one, as `HOST:PORT`.
    pub advertise: String,
    /// The canonical names of all the members.
    pub members: BTreeSet<String>,
    /// The size below which the in-sync set does not shrink.
    pub min_copies: usize,
    /// How long the primary's key outlasts it.
    pub lease: Duration,
}

/// How to reach etcd.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EtcdSettings {
    /// Its nodes.
    pub urls: Vec<String>,
    /// The CA of their certificates.
    pub ca: Option<PathBuf>,
    /// This host's certificate and its key.
    pub client: Option<(PathBuf, PathBuf)>,
}

/// The host that a replica follows.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(clippy::large_enum_variant, reason = "a daemon has only one")]
pub enum Upstream {
    /// Whichever of these kreplica daemons answers. They all have the same history.
    Native(Vec<NativeUpstream>),
    /// A host that speaks MIT's protocols.
    Mit(MitUpstream),
}

impl Upstream {
    /// The upstream as messages name it.
    pub(crate) fn name(&self) -> String {
        match self {
            Self::Native(hosts) => {
                hosts.iter().map(|host| host.address.as_str()).collect::<Vec<_>>().join(" or ")
            }
            Self::Mit(settings) => settings.primary_name().into(),
        }
    }
}

/// Where another kreplica daemon listens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NativeUpstream {
    /// `HOST:PORT`.
    pub address: String,
    /// The name that its certificate must have, if that is not `HOST`.
    pub name: Option<String>,
}

/// A primary that pushes with kprop, and perhaps answers iprop.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MitUpstream {
    /// The realm.
    pub realm: String,
    /// The primary's host name, for messages.
    pub primary: Option<String>,
    /// The keytab, if not the system's.
    pub keytab: Option<OsString>,
    /// `kpropd.acl`.
    pub acl: PathBuf,
    /// Where pushes come from.
    pub pushes: Pushes,
    /// Where to keep a copy of each dump.
    pub copy: Option<PathBuf>,
    /// A version 1 replay cache to use instead of the system's.
    pub rcache_v1: Option<PathBuf>,
    /// When the daemon ends.
    pub lifetime: Lifetime,
    /// How to poll for updates.
    pub iprop: Option<IpropUpstream>,
    /// Without iprop, how old the last push may be before the host is unhealthy.
    pub max_push_age: Option<Duration>,
}

impl MitUpstream {
    /// The primary as messages name it.
    pub(crate) fn primary_name(&self) -> &str {
        self.primary.as_deref().unwrap_or(UNNAMED_STOCK_PRIMARY)
    }
}

/// Where kprop connects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pushes {
    /// This port, on every address.
    Port(u16),
    /// It has connected already, and is standard input. The daemon ends after it.
    Inetd,
}

/// When a replica of a stock primary ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lifetime {
    /// On a signal.
    UntilStopped,
    /// After one push, or with iprop once it is up to date.
    Once,
}

/// A stock kadmind to poll.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IpropUpstream {
    /// Its host name, which is also in its `kiprop/` principal.
    pub host: String,
    /// `iprop_port`.
    pub port: u16,
    /// The principal to poll as, if not this host's in the keytab.
    pub principal: Option<String>,
    /// The time between polls.
    pub poll: Duration,
    /// How long to wait for a promised dump.
    pub resync_timeout: Duration,
}

/// The iprop listener.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IpropListen {
    /// `ADDRESS:PORT`.
    pub address: String,
    /// The realm.
    pub realm: String,
    /// It has the `kiprop/` key to answer with, and the `host/` key to push with.
    pub keytab: PathBuf,
    /// `kadm5.acl`.
    pub acl: PathBuf,
    /// The port of the replicas' kpropd.
    pub kprop_port: u16,
}

/// The native listener.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listen {
    /// `ADDRESS:PORT`.
    pub address: String,
    /// Who may follow.
    pub allow: Allow,
}

/// Whether a server has the full resync that carries lockout policy fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ResyncExt {
    /// It has.
    #[default]
    Offered,
    /// It acts as a server from before that call existed.
    Withheld,
}
