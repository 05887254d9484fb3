//! The messages between members, and the time limits of their link.

use std::time::Duration;

use kreplica_iprop::write::MAX_MESSAGE_BYTES;
use tonic::transport::Channel;

/// How often the primary sends an empty delivery, which the member answers.
pub(super) const HEARTBEAT: Duration = Duration::from_millis(250);
/// How long either end may be silent. A member is then removed from the in-sync set.
pub(super) const SILENCE: Duration = Duration::from_secs(2);

#[allow(missing_docs, clippy::all)]
pub(super) mod proto {
    include!(concat!(env!("OUT_DIR"), "/kreplica.cluster.v1.rs"));
}

pub(super) type Client = proto::cluster_client::ClusterClient<Channel>;

pub(super) fn client(channel: Channel) -> Client {
    Client::new(channel).max_decoding_message_size(2 * MAX_MESSAGE_BYTES)
}
