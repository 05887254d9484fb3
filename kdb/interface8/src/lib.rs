//! `libkreplica_kdb8.so`, the database module for MIT krb5 1.18 and 1.19.

use kreplica_module::{TABLE_8, Table8};

/// The one symbol that MIT's loader looks up.
#[unsafe(no_mangle)]
#[allow(unsafe_code, non_upper_case_globals, reason = "the host looks for this name")]
pub static kdb_function_table: Table8 = TABLE_8;
