//! Why a full resync was needed, and the ledger's record of one.

use std::fmt;

use kreplica_dump::{Format, PrincipalName, Timestamp};
use kreplica_iprop::{Name, ResyncReason};
use serde::{Deserialize, Serialize};

const RESYNCS_KEPT: usize = 20;

/// Why a replica takes a full resync.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum ResyncCause {
    /// A kreplica upstream's log cannot go on from the replica's position.
    Log(ResyncReason),
    Damaged,
    ShortPolicies,
    /// The upstream knows only that the replica has asked.
    Requested,
    PushedBy(PrincipalName),
    /// A stock primary's log cannot go on from the replica's position.
    StockLogGap,
    /// An update of a stock primary cannot be applied, for this reason.
    StockUpdateUnusable(String),
    IpropCannotExpress(Name),
    /// The words of an upstream that gives no code, or one that is not known here.
    Unknown(String),
}

/// A full resync.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Resync {
    /// When it ended, in seconds since 1970.
    pub time: u32,
    /// Why it was needed, in words.
    pub reason: String,
    /// The same as a stable code.
    #[serde(default = "unknown_code")]
    pub reason_code: String,
    /// The dump format that it used.
    pub format: String,
}

impl ResyncCause {
    /// Scripts and other hosts rely on these, so a code is never changed or given another meaning.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Log(ResyncReason::Empty) => "new",
            Self::Log(ResyncReason::TooOld) => "too-old",
            Self::Log(ResyncReason::TooNew) => "too-new",
            Self::Log(ResyncReason::OtherHistory) => "other-history",
            Self::Damaged => "damaged",
            Self::ShortPolicies => "short-policies",
            Self::Requested => "requested",
            Self::PushedBy(_) => "pushed",
            Self::StockLogGap => "stock-log-gap",
            Self::StockUpdateUnusable(_) => "stock-update-unusable",
            Self::IpropCannotExpress(_) => "iprop-cannot-express",
            Self::Unknown(_) => "unknown",
        }
    }

    /// The cause that a native upstream has given.
    pub fn from_upstream(code: &str, words: String) -> Self {
        use ResyncReason::*;
        let mut known = [Empty, TooOld, TooNew, OtherHistory].map(Self::Log).into_iter();
        known.find(|cause| cause.code() == code).unwrap_or(Self::Unknown(words))
    }
}

impl fmt::Display for ResyncCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Log(reason) => reason.fmt(f),
            Self::Damaged => f.write_str("this store was damaged"),
            Self::ShortPolicies => f.write_str("the policies lack their lockout fields"),
            Self::Requested => f.write_str("the replica asked for one"),
            Self::PushedBy(sender) => write!(f, "{sender} pushed a dump"),
            Self::StockLogGap => f.write_str(
                "the primary's log does not reach this replica's position, as after a policy change",
            ),
            Self::IpropCannotExpress(name) => write!(f, "iprop cannot express a change to {name}"),
            Self::StockUpdateUnusable(words) | Self::Unknown(words) => f.write_str(words),
        }
    }
}

impl Resync {
    pub(crate) fn add_to(resyncs: &mut Vec<Self>, cause: &ResyncCause, format: Format) {
        resyncs.push(Self {
            time: Timestamp::now().0,
            reason: cause.to_string(),
            reason_code: cause.code().into(),
            format: format.to_string(),
        });
        resyncs.drain(..resyncs.len().saturating_sub(RESYNCS_KEPT));
    }
}

fn unknown_code() -> String {
    ResyncCause::Unknown(String::new()).code().into()
}
