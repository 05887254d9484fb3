//! What a check finds.

/// The outcome of one check.
pub enum Verdict {
    /// What was found in order.
    Sound(String),
    /// Why it could not be checked, or need not be.
    Skipped(String),
    /// Something that looks unintended, and does not stop replication.
    Note(String),
    /// Something that needs mending.
    Fault {
        /// What is wrong.
        what: String,
        /// What to do.
        fix: String,
    },
}

impl Verdict {
    pub(super) fn fault(what: impl ToString, fix: impl ToString) -> Self {
        Self::Fault { what: what.to_string(), fix: fix.to_string() }
    }
}
