//! Moves a host to kreplica and back: `init`, `invite`, `join` and `init --undo`.
//!
//! A command first surveys the [`Host`] and makes a [`Plan`], which changes nothing. The plan's
//! steps are both what the administrator is shown and what is then done.
//!
//! Two things make it safe to be killed at any moment. `kdc.conf` alone says which database is the
//! true one, and it is replaced atomically, only after the other database is proven equal. And the
//! journal records the host as it was before anything is changed. After a failure the host is put
//! back. So is one whose run was cut off before it reached the store; after that, the run is finished.
//!
//! Each module uses only those below it:
//!
//! | Layer | Modules |
//! |---|---|
//! | The commands | `init`, `join`, `invite`, `undo` |
//! | Their parts | `stock_role`, `stock_replicas`, `admission`, `first_resync`, `realm`, `startup`, `rollback` |
//! | What they share | `plan`, `transfer`, `journal`, `host` |
//! | One thing on the host each | `profile`, `settings_file`, `services`, `programs`, `users`, `files`, `lock`, `interruption` |
//!
//! This crate is internal to kreplica; its interface may change with any release.

#![forbid(unsafe_code)]

mod admission;
mod files;
mod first_resync;
mod host;
mod init;
mod interruption;
mod invite;
mod join;
mod journal;
mod lock;
mod plan;
mod profile;
mod programs;
mod realm;
mod rollback;
mod services;
pub mod settings_file;
mod startup;
mod stock_replicas;
mod stock_role;
mod transfer;
mod undo;
mod users;

pub use host::{Host, Options, ReadSettings};
pub use init::Init;
pub use invite::{Invite, Invited, Stash};
pub use join::Join;
pub use plan::{Ending, Plan};
pub use rollback::interrupted_run;
pub use services::Control;
pub use stock_role::StockRole;
pub use undo::undo;
