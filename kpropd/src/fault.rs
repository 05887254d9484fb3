//! Whether a daemon that could not start may succeed later with the same settings.

use std::io::{self, ErrorKind};

use kreplica_store::Error;

/// The message of a failure that time may mend, where no error's type shows that.
#[derive(Debug)]
pub(crate) struct MayPass(pub &'static str);

impl std::fmt::Display for MayPass {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.0)
    }
}

/// Whether a failure to start came from the state of the machine, such as a full disk or an address
/// that is not up yet. Any other is in the settings, or in a file that they name.
pub fn may_pass(error: &anyhow::Error) -> bool {
    let is_passing = |cause: &(dyn std::error::Error + 'static)| {
        cause.downcast_ref().is_some_and(system_error_may_pass)
            || cause.downcast_ref().is_some_and(store_error_may_pass)
            || matches!(cause.downcast_ref(), Some(sled::Error::Io(cause)) if system_error_may_pass(cause))
    };
    error.is::<MayPass>() || error.chain().any(is_passing)
}

fn system_error_may_pass(error: &io::Error) -> bool {
    !matches!(
        error.kind(),
        ErrorKind::NotFound
            | ErrorKind::PermissionDenied
            | ErrorKind::ReadOnlyFilesystem
            | ErrorKind::IsADirectory
            | ErrorKind::NotADirectory
            | ErrorKind::InvalidFilename
            | ErrorKind::InvalidInput
            | ErrorKind::InvalidData
    )
}

fn store_error_may_pass(error: &Error) -> bool {
    match error {
        Error::File { cause, .. } => system_error_may_pass(cause),
        Error::NotFound(_)
        | Error::NoAccess { .. }
        | Error::NewerFormat(..)
        | Error::NewerPart(..)
        | Error::Primary
        | Error::NotPrimary(_)
        | Error::Member(_) => false,
        _ => true,
    }
}
