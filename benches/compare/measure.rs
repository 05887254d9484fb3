//! Timing, and the rows of the table.

use std::fmt::{self, Display};
use std::time::{Duration, Instant};

use kreplica_testbed::{Host, Run};

/// What a command took.
#[derive(Clone, Copy)]
pub struct Cost {
    pub time: Duration,
    /// The peak of its anonymous resident memory, which is heap and stacks.
    pub heap_mib: u64,
}

impl Display for Cost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.2} s, {} MiB", self.time.as_secs_f64(), self.heap_mib)
    }
}

/// Lets the disk finish what earlier steps left, so that no step pays for another.
pub fn settle() {
    Run::new("sync").ok();
}

pub fn cost(host: &Host, run: Run) -> Cost {
    settle();
    let start = Instant::now();
    let mut heap_kib = 0;
    let mut process = run.start(&host.path("measured.log"));
    while process.is_running() {
        heap_kib = heap_kib.max(process.memory_kib("RssAnon"));
        std::thread::sleep(Duration::from_millis(4));
    }
    let time = start.elapsed();
    assert!(process.wait().success(), "{}", process.log());
    Cost { time, heap_mib: heap_kib.div_ceil(1024) }
}

/// The median of three runs.
pub fn median_cost(run: impl FnMut(usize) -> Cost) -> Cost {
    let mut runs: Vec<_> = (0..3).map(run).collect();
    runs.sort_by_key(|run| run.time);
    runs[1]
}

pub fn percentile(times: &mut [Duration], percent: usize) -> Duration {
    times.sort();
    times[(times.len() * percent).div_ceil(100) - 1]
}

pub fn seconds(time: Duration) -> String {
    format!("{:.2} s", time.as_secs_f64())
}

pub fn milliseconds(time: Duration) -> String {
    format!("{:.1} ms", time.as_secs_f64() * 1000.0)
}

/// `ratio` is how many times better kreplica is.
pub fn row(job: &str, stock: impl Display, ours: impl Display, ratio: Option<f64>) {
    println!(
        "| {job} | {stock} | {ours} | {} |",
        ratio.map(|ratio| format!("{ratio:.1}×")).unwrap_or_default()
    );
}

pub fn faster(stock: Duration, ours: Duration) -> Option<f64> {
    Some(stock.div_duration_f64(ours))
}

/// Frees the disk space of a host that has done its part.
pub fn discard(host: &Host) {
    std::fs::remove_dir_all(&host.folder).unwrap();
}
