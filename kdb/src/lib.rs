//! The database module that MIT's programs load with `db_library = kreplica`.
//!
//! It fits the releases whose database interface has major version 9: MIT krb5 1.20 to 1.22. Any
//! other refuses to load it.
//!
//! `entry_points` and `marshal` hold all that touches C. What the calls mean is in `session`, in
//! safe code.

#[allow(unsafe_code)]
mod abi;
#[allow(unsafe_code)]
mod entry_points;
mod failure;
mod host_log;
#[allow(unsafe_code)]
mod marshal;
mod reads;
mod registry;
mod session;
mod staging;
