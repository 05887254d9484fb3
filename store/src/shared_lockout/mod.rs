//! Lockout that the KDCs of a realm share: the events, and how they are kept and exchanged.

mod announce;
mod events_file;
mod exchange;
mod login;
mod upkeep;
mod view;

pub use events_file::Cursor;
