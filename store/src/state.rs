//! What a store knows about itself. It commits with the data.

use kreplica_dump::Position;
use kreplica_iprop::{History, proto, shared_lockout};
use kreplica_lockout::Sharing;
use prost::Message;

use crate::lmdb::Image;
use crate::row::{seal, without_seal};
use crate::tables::META;
use crate::{Error, Membership, Result, Role};

/// It completes that version's message, "make the change on the primary, ...".
const FENCE: &str = "once this program has been restarted with the new kreplica module";
/// A demoted store is stored as a replica of this.
const DEMOTED: &str = "the host that was promoted";
const DEFAULT_LOG_LIMIT: u64 = 256 << 20;

/// A store's role, position and bookkeeping.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct State {
    /// A random number that tells this store from every other.
    pub id: u64,
    /// Who may change it.
    pub role: Role,
    /// What the log covers. `head` is the store's position.
    pub history: History,
    /// The size of the log's entries.
    pub log_bytes: u64,
    /// The size past which the oldest entries go.
    pub log_limit: u64,
    /// How many full resyncs it has taken.
    pub full_resyncs: u64,
    /// Whether the last one came in the iprop format, whose policies lack their later fields.
    pub has_short_policies: bool,
    /// Set on a replica of a stock primary: its position in that primary's log, or zero for none.
    /// Its own log has serials of its own, which the primary's resyncs do not disturb.
    pub mit_position: Option<Position>,
    /// How much of lockout the realm shares, and this host's part in that.
    pub sharing: Sharing,
    /// The cluster that it is a member of. It is stored under a key of its own.
    pub membership: Option<Membership>,
    /// The next place in the counters file. None is ever used twice.
    pub(crate) next_slot: u32,
}

#[derive(Message)]
struct Stored {
    #[prost(fixed64, tag = "1")]
    id: u64,
    #[prost(bool, tag = "2")]
    is_primary: bool,
    /// A demoted store has [`DEMOTED`] here, which is what keeps every release's module
    /// from writing it. No host has that name.
    #[prost(string, optional, tag = "3")]
    upstream: Option<String>,
    #[prost(message, required, tag = "4")]
    floor: proto::Position,
    #[prost(message, required, tag = "5")]
    head: proto::Position,
    #[prost(uint64, tag = "6")]
    log_bytes: u64,
    #[prost(uint64, tag = "7")]
    log_limit: u64,
    #[prost(uint64, tag = "8")]
    full_resyncs: u64,
    #[prost(uint32, tag = "9")]
    next_slot: u32,
    #[prost(string, tag = "10")]
    primary: String,
    #[prost(bool, tag = "11")]
    has_short_policies: bool,
    #[prost(message, optional, tag = "12")]
    mit_position: Option<proto::Position>,
    #[prost(message, required, tag = "13")]
    sharing: shared_lockout::proto::Sharing,
}

impl State {
    pub(crate) const KEY: &[u8] = b"state";

    /// Whether the store has ever held data. A replica has none until its first full resync.
    pub fn has_data(&self) -> bool {
        self.history.head != Position::default()
    }

    /// Whether nothing was ever committed, so that the store counts as absent.
    pub fn is_unused(&self) -> bool {
        !self.has_data() && self.role == Role::Standalone
    }

    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            id: getrandom::u64().map_err(Error::Random)?,
            role: Role::Standalone,
            history: History::default(),
            log_bytes: 0,
            log_limit: DEFAULT_LOG_LIMIT,
            full_resyncs: 0,
            has_short_policies: false,
            mit_position: None,
            sharing: Sharing::default(),
            membership: None,
            next_slot: 0,
        })
    }

    pub(crate) fn read(image: &Image) -> Result<Self> {
        let state = image.get(&META, Self::KEY, Self::decode)?;
        let state = state.ok_or_else(|| Error::damaged("its role and position are missing"))?;
        Ok(Self { membership: Membership::read(image)?, ..state })
    }

    pub(crate) fn decode(sealed: &[u8]) -> Result<Self> {
        let stored = Stored::decode(without_seal(sealed)).map_err(Error::damaged)?;
        Ok(Self {
            id: stored.id,
            role: match stored.upstream {
                _ if stored.is_primary => Role::Primary,
                Some(upstream) if upstream == DEMOTED => Role::Demoted,
                Some(upstream) => Role::Replica { upstream, primary: stored.primary },
                None => Role::Standalone,
            },
            history: History { floor: stored.floor.into(), head: stored.head.into() },
            log_bytes: stored.log_bytes,
            log_limit: stored.log_limit,
            sharing: stored.sharing.try_into().map_err(Error::damaged)?,
            full_resyncs: stored.full_resyncs,
            has_short_policies: stored.has_short_policies,
            mit_position: stored.mit_position.map(Into::into),
            membership: None,
            next_slot: stored.next_slot,
        })
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        // Version 0.1.0 would write without the cluster's confirmation. It takes a store that has an
        // upstream for a replica, and so refuses.
        let fence = (self.membership.is_some() && self.role == Role::Primary).then_some(FENCE);
        let demoted = (self.role == Role::Demoted).then_some(DEMOTED);
        let stored = Stored {
            id: self.id,
            is_primary: self.role == Role::Primary,
            upstream: demoted.or(self.role.upstream()).or(fence).map(str::to_owned),
            primary: demoted.or(self.role.primary()).or(fence).unwrap_or_default().into(),
            floor: self.history.floor.into(),
            head: self.history.head.into(),
            log_bytes: self.log_bytes,
            log_limit: self.log_limit,
            sharing: (&self.sharing).into(),
            full_resyncs: self.full_resyncs,
            has_short_policies: self.has_short_policies,
            mit_position: self.mit_position.map(Into::into),
            next_slot: self.next_slot,
        };
        let mut bytes = stored.encode_to_vec();
        seal(Self::KEY, &mut bytes);
        bytes
    }
}
