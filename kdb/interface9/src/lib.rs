//! `libkreplica_kdb.so`, the database module for MIT krb5 1.20 to 1.22.

use kreplica_module::{TABLE_9, Table9};

/// The one symbol that MIT's loader looks up.
#[unsafe(no_mangle)]
#[allow(unsafe_code, non_upper_case_globals, reason = "the host looks for this name")]
pub static kdb_function_table: Table9 = TABLE_9;
