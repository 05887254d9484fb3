use std::path::PathBuf;

use crate::Allow;

/// What a daemon does.
#[derive(Clone, Debug, Default)]
pub struct Config {
    /// The store.
    pub database_name: PathBuf,
    /// This host's folder from `kreplica certs`. The native link needs it, in either direction.
    pub tls: Option<PathBuf>,
    /// Where it takes its data from. With none, it is the primary.
    pub upstream: Option<Upstream>,
    /// Where it feeds native replicas.
    pub listen: Option<Listen>,
    /// Whether it offers the extended full resync.
    pub resync_ext: ResyncExt,
}

/// The host that a replica follows.
#[derive(Clone, Debug)]
pub enum Upstream {
    /// Another kreplica daemon.
    Native {
        /// `HOST:PORT`.
        address: String,
        /// The name that its certificate must have, if that is not `HOST`.
        name: Option<String>,
    },
}

/// The native listener.
#[derive(Clone, Debug)]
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
