//! A replica's reports to its upstream, for the overview. They share the connection that brings the
//! updates, so they go to the host that is followed, and go on during a full resync.

use tokio::time::{sleep, timeout};
use tonic::{Code, Status};

use super::dial::Client;
use super::wire::PATIENCE;
use crate::overview::proto::{Receipt, Tree};
use crate::overview::{self, Reports};

/// The upstream's end.
pub(super) fn answer(reports: &Reports, name: &str, tree: &Tree) -> Result<Receipt, Status> {
    reports.receive(name, tree).map(|()| Receipt {}).map_err(|error| {
        tracing::warn!("{error:#}");
        Status::invalid_argument(format!("{error:#}"))
    })
}

/// The replica's end. The follower notices a connection that fails, and ends this with it.
pub(super) async fn keep_sending(reports: Reports, mut client: Client) {
    for pause in overview::pauses() {
        sleep(pause).await;
        let answer = timeout(PATIENCE, async { client.report(reports.next_own().await).await });
        // A released upstream lacks the call.
        if matches!(answer.await, Ok(Err(status)) if status.code() == Code::Unimplemented) {
            return;
        }
    }
}
