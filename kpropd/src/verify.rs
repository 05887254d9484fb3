//! Verifying a replica: on request and on a schedule, with the outcome kept in the ledger.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use kreplica_dump::Timestamp;
use serde::{Deserialize, Serialize};

use crate::control::{self, Request};
use crate::daemon::Shared;
use crate::ledger::Verification;
use crate::{Upstream, native};

/// The longest wait before the first verification, and after one that could not be done.
const RETRY: Duration = Duration::from_secs(600);

/// Whether what differs is put right.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Repair {
    /// It is only named.
    No,
    /// It is replaced with the upstream's.
    Yes,
}

/// How a replica compares with its upstream.
#[derive(Debug, Serialize, Deserialize)]
pub struct Report {
    /// The upstream's serial, at which they were compared.
    pub serial: u32,
    /// How many records differed, before any repair.
    pub differing: u64,
    /// The first thousand of them, in words.
    pub differences: Vec<String>,
    /// Whether the last comparison found them equal.
    pub is_equal: bool,
}

/// Has the store's daemon verify it now.
pub fn request(database_name: &Path, repair: Repair) -> Result<Report> {
    control::ask(database_name, &Request::Verify(repair))
}

/// Compares, and with `repair` mends and compares again until nothing differs. It blocks.
pub(crate) fn run(shared: &Shared, repair: Repair) -> Result<Report> {
    let Some(Upstream::Native { address, name }) = &shared.config.upstream else {
        bail!("this host follows no kreplica daemon; run verify on a replica that does");
    };
    let dialer = native::Dialer::new(shared, address, name.as_deref())?;
    let _one_at_a_time = shared.verifying.lock();
    let compare = || -> Result<_> {
        let found = native::compare(shared, &dialer)
            .inspect_err(|error| shared.note_damage(error))
            .with_context(|| format!("cannot compare with {}", dialer.label))?;
        let verification = Verification {
            time: Timestamp::now().0,
            serial: found.at.serial.0,
            differing: found.differing,
        };
        shared.ledger.own(|own| own.verification = Some(verification));
        shared.health.verification_done();
        Ok(found)
    };
    let mut found = compare()?;
    let (differing, differences) = (found.differing, std::mem::take(&mut found.differences));
    match differences.first() {
        None => tracing::info!("verified: equal to {} at {}", dialer.label, found.at),
        Some(first) => {
            tracing::error!("{differing} records differ from {}; first, {first}", dialer.label)
        }
    }
    while repair == Repair::Yes && found.differing > 0 {
        ensure!(
            shared.store.mend(found.from, &found.mends)?,
            "the store changed too much meanwhile; try again"
        );
        tracing::info!("mended {} records", found.mends.len());
        let before = found.differing;
        found = compare()?;
        ensure!(
            found.differing < before,
            "{} records still differ after a repair",
            found.differing
        );
    }
    Ok(Report { serial: found.at.serial.0, differing, differences, is_equal: found.differing == 0 })
}

pub(crate) async fn periodically(shared: Arc<Shared>, interval: Duration) {
    let retry = interval.min(RETRY);
    let age = |last: Verification| {
        Duration::from_secs(Timestamp::now().0.saturating_sub(last.time).into())
    };
    let mut wait = shared
        .ledger
        .entries()
        .own
        .verification
        .map_or(retry, |last| interval.saturating_sub(age(last)).max(retry));
    loop {
        tokio::time::sleep(wait).await;
        let worker = shared.clone();
        let outcome = tokio::task::spawn_blocking(move || run(&worker, Repair::No)).await;
        wait = match outcome.context("the verification crashed").and_then(|report| report) {
            Ok(_) => interval,
            Err(error) => {
                tracing::warn!("{error:#}");
                shared.health.verification_failed(format!("{error:#}"));
                retry
            }
        };
    }
}
