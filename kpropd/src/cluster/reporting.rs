//! Asks each other member for its report, so that any member can show the whole realm.

use anyhow::Result;
use tokio::time::{sleep, timeout};
use tonic::Code;

use super::peers::Peers;
use super::wire::proto::Question;
use super::wire::{self, Client};
use crate::native::PATIENCE;
use crate::overview::{self, Reports};

/// A failure is not logged, because `peers` finds it too, and status shows it.
pub(super) async fn keep_asking(peers: Peers, reports: Reports, name: String) {
    for pause in overview::pauses() {
        sleep(pause).await;
        if let Ok(channel) = peers.connect(&name).await {
            let client =
                wire::client(channel).max_decoding_message_size(overview::MAX_MESSAGE_BYTES);
            let _ = ask_until_failure(client, &reports, &name).await;
        }
    }
}

async fn ask_until_failure(mut client: Client, reports: &Reports, name: &str) -> Result<()> {
    for pause in overview::pauses() {
        match timeout(PATIENCE, client.describe(Question {})).await? {
            // A released member lacks the call. It is asked again, to notice its upgrade.
            Err(status) if status.code() == Code::Unimplemented => reports.expect_none_from(name),
            answer => {
                reports.expect_from(name);
                if let Err(error) = reports.receive(name, answer?.get_ref()) {
                    tracing::warn!("{error:#}");
                }
            }
        }
        sleep(pause).await;
    }
    Ok(())
}
