//! A member of a cluster. `kreplica_cluster` decides, and this folder gives it events and does what
//! it says.
//!
//! | Modules | Job |
//! |---|---|
//! | `member` | Starts the others. |
//! | `service`, `socket`, `commands` | Answer other members, local writers and the operator. |
//! | `roles`, `handover`, `writes` | Take up a role, give the primary's office away, and settle a write. |
//! | `feed`, `follower`, `reconcile` | The link from the primary to a member. |
//! | `elector`, `peers`, `reporting` | Ask etcd, and the other members. |
//! | `board`, `report` | The state that all of these share, and what status says of it. |
//! | `directory`, `wire` | The keys in etcd, and the messages between members. |

mod board;
pub mod commands;
mod directory;
mod elector;
mod feed;
mod follower;
mod handover;
mod member;
mod peers;
mod reconcile;
mod report;
mod reporting;
mod roles;
mod service;
mod socket;
mod wire;
mod writes;

pub(crate) use member::Cluster;
pub(crate) use roles::Parts;
