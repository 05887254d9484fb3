//! A store's role.

/// Who may change a store's replicated data.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Role {
    /// It has only been loaded, and may become either of the others.
    Standalone,
    /// It has been served with no upstream.
    Primary,
    /// It follows an upstream and refuses local changes.
    Replica {
        /// The host that it follows.
        upstream: String,
        /// The host where changes are made: the upstream, unless that is a relay.
        primary: String,
    },
    /// It was a primary or a member of a cluster, refuses local changes, and has followed nobody
    /// since.
    Demoted,
}

impl Role {
    /// What messages call a demoted store's upstream.
    const UNKNOWN_HOST: &str = "a host that is not known yet";

    /// The role of a cluster's member that follows nobody.
    pub(crate) fn without_primary() -> Self {
        const UNKNOWN: &str = "the cluster's primary";
        Self::Replica { upstream: UNKNOWN.into(), primary: UNKNOWN.into() }
    }

    /// Whether it refuses local changes to replicated data.
    pub fn is_read_only(&self) -> bool {
        matches!(self, Self::Replica { .. } | Self::Demoted)
    }

    /// The host that a read-only store follows, as messages name it.
    pub fn upstream(&self) -> Option<&str> {
        match self {
            Self::Replica { upstream, .. } => Some(upstream),
            Self::Demoted => Some(Self::UNKNOWN_HOST),
            Self::Standalone | Self::Primary => None,
        }
    }

    /// The host where a read-only store's changes are made, as messages name it.
    pub fn primary(&self) -> Option<&str> {
        match self {
            Self::Replica { primary, .. } => Some(primary),
            _ => self.upstream(),
        }
    }
}
