//! Turns Ctrl-C, SIGTERM or a lost terminal into a failure, so that the host is put back.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::flag;

static IS_INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

pub(crate) fn catch() -> Result<()> {
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        flag::register(signal, IS_INTERRUPTED.clone())?;
    }
    Ok(())
}

/// Fails once for each interruption, so that the work of putting the host back can go on.
pub(crate) fn check() -> Result<()> {
    ensure!(!IS_INTERRUPTED.swap(false, Ordering::Relaxed), "interrupted");
    Ok(())
}

/// Repeats an attempt until it succeeds. After `patience`, it gives the last failure.
pub(crate) fn retry<T>(patience: Duration, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + patience;
    loop {
        check()?;
        match attempt() {
            Err(_) if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(50)),
            outcome => return outcome,
        }
    }
}
