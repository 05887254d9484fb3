//! Who may connect: certificates, the allow list, and the limits on peers that are not yet known.
//!
//! MIT's two ACL files are read in `mit/acl.rs`.

mod allow;
pub mod certs;
pub(crate) mod gate;
mod tls;
pub(crate) mod x509;

pub use allow::Allow;
pub(crate) use allow::AllowList;
pub(crate) use tls::{Credentials, Identity};
pub(crate) use x509::names_in;
