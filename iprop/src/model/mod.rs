//! The replicated model: what KDCs share of a record, and the updates that carry it.

mod codec;
mod history;
mod local;
mod name;
mod origin;
pub mod proto;
mod replicated;
mod update;
mod when;

pub use history::{History, ResyncReason};
pub use local::LocalState;
pub use name::{Kind, Name};
pub use origin::{Act, Origin};
pub use replicated::{Replicated, merge_into};
pub use update::{Change, Update};
pub use when::{Time, When};
