//! The protobuf messages of `proto/update.proto`.

#![allow(missing_docs)]

include!(concat!(env!("OUT_DIR"), "/kreplica.update.v1.rs"));
