//! How a host gets its first certificate, as `proto/joining.proto` describes it.
//!
//! `invite` leaves an [`Invitation`] beside the CA and prints a [`Token`]. The new host, the `guest`,
//! presents the token's secret at the daemon's `reception`, and is given a certificate for a key of
//! its own. From then on `native/renewal.rs` keeps that certificate fresh.

mod attempts;
mod guest;
mod invitations;
mod reception;
mod token;
mod wire;

pub use guest::{Guest, Refused, Welcome};
pub use invitations::{Invitation, announce as announce_invitation};
pub(crate) use reception::Reception;
pub use token::Token;
pub(crate) use wire::proto;
