//! What goes to standard error, and how a command ends.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

/// How a command that did not fail ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Success,
    /// It found a difference, a replay or something unhealthy.
    Finding,
}

impl Outcome {
    pub fn finding_if(found: bool) -> Self {
        if found { Self::Finding } else { Self::Success }
    }
}

/// Like `println!`, but gives an error where that would panic, as on a closed pipe.
macro_rules! say {
    ($($text:tt)*) => {{
        use std::io::Write;
        let line = format!($($text)*);
        crate::progress::without_bars(|| writeln!(std::io::stdout(), "{line}"))
    }};
}
pub(crate) use say;

pub fn note(message: impl Display) {
    // With standard error gone, there is nowhere left to complain.
    let _ = crate::progress::without_bars(|| writeln!(io::stderr(), "{message}"));
}

pub fn warn(message: impl Display) {
    note(format_args!("kreplica: warning: {message}"));
}

/// Asks a question on the terminal.
pub fn agrees(question: &str) -> io::Result<bool> {
    write!(io::stderr(), "{question} [y/N] ")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    Ok(matches!(answer.trim().to_ascii_lowercase().as_str(), "y" | "yes"))
}

/// Prints an error and gives `code`. A reader that has had enough, like `head`, is no error.
pub fn failure(program: &str, error: &anyhow::Error, code: ExitCode) -> ExitCode {
    let cause = match error.downcast_ref() {
        Some(kreplica_store::Error::Output(cause)) => Some(cause),
        _ => error.downcast_ref::<io::Error>(),
    };
    let is_bare = error.chain().count() == 1;
    if is_bare && cause.is_some_and(|cause| cause.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    note(format_args!("{program}: {}", words_of(error)));
    crate::supervision::exit_status(error).unwrap_or(code)
}

/// The error with its causes. A dump's error has the text of its own cause already.
fn words_of(error: &anyhow::Error) -> String {
    let mut parts = Vec::new();
    for cause in error.chain() {
        parts.push(cause.to_string());
        if cause.is::<kreplica_dump::Error>() {
            break;
        }
    }
    parts.join(": ")
}
