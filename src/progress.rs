//! Progress bars for long work. They show only if standard error is a terminal.

use std::io::{self, Read};
use std::sync::LazyLock;

use indicatif::{MultiProgress, ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

/// Work that is smaller than this is over before a bar could be read.
const WORTH_SHOWING: u64 = 4 << 20;

/// Keeps bars that show at the same time on lines of their own.
static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// Counts bytes, and clears its bar when dropped.
pub struct Progress {
    label: String,
    total: Option<u64>,
    done: u64,
    bar: Option<ProgressBar>,
}

impl Progress {
    pub fn new(label: String, total: Option<u64>) -> Self {
        Self { label, total, done: 0, bar: None }
    }

    pub fn advance(&mut self, bytes: usize) {
        self.done += bytes as u64;
        if self.done >= WORTH_SHOWING {
            let label = &self.label;
            let total = self.total;
            self.bar.get_or_insert_with(|| bar(label, total)).set_position(self.done);
        }
    }
}

fn bar(label: &str, total: Option<u64>) -> ProgressBar {
    let template =
        if total.is_some() { "{msg} [{wide_bar}] {bytes}/{total_bytes}" } else { "{msg} {bytes}" };
    let style =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = BARS.add(ProgressBar::with_draw_target(total, ProgressDrawTarget::hidden()));
    bar.with_style(style.progress_chars("=> "))
        .with_message(label.to_owned())
        .with_finish(ProgressFinish::AndClear)
}

/// Runs `print` with the progress bars hidden.
pub fn without_bars<T>(print: impl FnOnce() -> T) -> T {
    BARS.suspend(print)
}

/// An input whose reading is shown, until it ends.
pub struct Watched<R>(pub R, pub Progress);

impl<R: Read> Read for Watched<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        self.1.advance(count);
        if count == 0 {
            self.1.bar = None;
        }
        Ok(count)
    }
}
