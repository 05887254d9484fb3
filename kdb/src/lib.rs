//! The database module that MIT's programs load with `db_library = kreplica`.
//!
//! MIT loads only a module whose table of methods has the major version of its own database
//! interface. The methods are the same in versions 8 and 9, and only their places differ. So this
//! crate has both tables, and `interface8/` and `interface9/` each make a shared library of one.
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

pub use abi::{Table8, Table9};
pub use entry_points::{TABLE_8, TABLE_9};
