/// How many folders deep an object lies below a backup's URL: its host's, and its history's.
pub(super) const DEPTH: usize = 2;

/// A file that a place holds.
#[derive(Clone, Debug)]
pub(crate) struct Listed {
    /// Its path below the place's URL.
    pub path: String,
    pub bytes: u64,
}
