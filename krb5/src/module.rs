//! Tries the realm's database module with MIT's own loader.

use crate::{Context, Error, Result, sys};

/// What MIT's loader makes of the module that `db_library` names.
#[derive(Debug)]
pub enum Loading {
    /// It loads.
    Works,
    /// It is built for another version of the database interface.
    WrongInterface,
    /// It is missing, or cannot be loaded.
    Fails(Error),
}

impl Context {
    /// Loads the module as `krb5kdc` does, and lets it go again. No database is opened.
    pub fn try_database_module(&self) -> Result<Loading> {
        let kdb = sys::Kdb5::get()?;
        // A context of its own cannot have a module already.
        let context = Self::new(Some(&self.realm()?))?;
        // SAFETY: the context is live.
        match context.check(unsafe { (kdb.krb5_db_setup_lib_handle)(context.raw) }) {
            Ok(()) => {
                // SAFETY: the context is live. MIT's programs also end a module that opened nothing.
                context.check(unsafe { (kdb.krb5_db_fini)(context.raw) })?;
                Ok(Loading::Works)
            }
            Err(error) if error.code() == Some(sys::MODULE_MISMATCH) => Ok(Loading::WrongInterface),
            Err(error) => Ok(Loading::Fails(error)),
        }
    }
}
