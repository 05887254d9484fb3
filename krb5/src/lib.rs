//! Safe wrappers over the system's MIT Kerberos libraries, which are opened at run time so that
//! kreplica builds and runs where they are absent. All Kerberos cryptography is theirs.
//!
//! This crate is internal to kreplica; its interface may change with any release.

#![allow(unsafe_code)]

#[cfg(test)]
mod abi;
mod causes;
mod config;
mod context;
mod error;
mod exchange;
mod gss;
mod keytab;
mod library;
mod module;
mod refusal;
mod resolver;
mod services;
mod stash;
mod sys;

pub use causes::Cause;
pub use config::{KdcConfig, Layout, Setting, leading_port, library_name};
pub use context::{Context, Principal};
pub use error::{Error, Result};
pub use exchange::{Authenticated, Exchange};
pub use gss::{Parties, Security, require_gssapi};
pub use keytab::{Keytab, Ticket};
pub use module::Loading;
pub use refusal::Refusal;
pub use resolver::service_port;
pub use stash::{MasterKey, read_key_file};
