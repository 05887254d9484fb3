//! A client for the few calls that kreplica makes to etcd. The well-kept clients need `protoc` to build.

mod client;
mod endpoint;

pub(crate) use client::{Condition, Entry, Etcd, LeaseId, Write};

#[allow(missing_docs, clippy::all)]
mod proto {
    include!(concat!(env!("OUT_DIR"), "/etcdserverpb.rs"));
}
