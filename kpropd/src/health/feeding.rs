//! The kinds of link to an upstream. Each has its own kind of proof.

use std::time::Duration;

/// How data reaches a replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Feeding {
    Native,
    Polling { interval: Duration, resync_timeout: Duration },
    Pushes { max_age: Option<Duration> },
}
