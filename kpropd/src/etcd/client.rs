//! The calls. One that fails is made again at the next node, so each must be safe to repeat.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use kreplica_dump::Escaped;
use parking_lot::Mutex;
use tonic::metadata::MetadataValue;
use tonic::transport::Channel;
use tonic::{Request, Status};

use super::endpoint::Endpoint;
use super::proto::compare::{Expected, Target};
use super::proto::kv_client::KvClient;
use super::proto::lease_client::LeaseClient;
use super::proto::{self, operation};
use crate::config::EtcdSettings;

/// How long one node has to answer. It is well within a lease, so that the next node can be tried.
const PATIENCE: Duration = Duration::from_millis(1500);

/// Clones share the connection.
#[derive(Clone)]
pub(crate) struct Etcd {
    settings: Arc<EtcdSettings>,
    endpoints: Arc<[Endpoint]>,
    /// The node that last answered, or is to be tried first, and the connection to it.
    current: Arc<Mutex<(usize, Option<Channel>)>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LeaseId(i64);

pub(crate) struct Entry {
    pub key: Vec<u8>,
    pub value: Vec<u8>,
    pub revision: i64,
    pub lease: LeaseId,
}

/// What must hold of a key.
pub(crate) enum Condition {
    Absent(String),
    Holds(String, Vec<u8>),
    LastWrittenAt(String, i64),
}

pub(crate) enum Write {
    Put(String, Vec<u8>, Option<LeaseId>),
    Delete(String),
}

impl Etcd {
    /// Checks the settings. It makes no connection.
    pub fn new(settings: &EtcdSettings) -> Result<Self> {
        let endpoints: Vec<_> =
            settings.urls.iter().map(|url| Endpoint::parse(url)).collect::<Result<_>>()?;
        ensure!(!endpoints.is_empty(), "--cluster needs --etcd");
        endpoints.iter().try_for_each(|endpoint| endpoint.check(settings))?;
        Ok(Self {
            settings: Arc::new(settings.clone()),
            endpoints: endpoints.into(),
            current: Arc::default(),
        })
    }

    /// The node that last answered.
    pub fn url(&self) -> String {
        self.endpoints[self.current.lock().0].url.clone()
    }

    /// The keys in a folder, whose name does not end in a slash, all as of one moment.
    pub async fn read_folder(&self, folder: &str) -> Result<Vec<Entry>> {
        // "0" is the byte after "/".
        let range = proto::RangeRequest {
            key: format!("{folder}/").into(),
            range_end: format!("{folder}0").into(),
        };
        let range = &range;
        let read =
            |channel| async move { KvClient::new(channel).range(request(range.clone())).await };
        let entries = self.call(read).await?.into_inner().entries;
        let entry = |it: proto::KeyValue| Entry {
            key: it.key,
            value: it.value,
            revision: it.mod_revision,
            lease: LeaseId(it.lease),
        };
        Ok(entries.into_iter().map(entry).collect())
    }

    /// Makes all the writes if all the conditions hold. The caller must read to learn the outcome:
    /// an attempt that timed out may have made the writes, or may make them later.
    pub async fn write_if(&self, conditions: Vec<Condition>, writes: Vec<Write>) -> Result<()> {
        let transaction = &proto::TxnRequest {
            comparisons: conditions.into_iter().map(Into::into).collect(),
            operations: writes.into_iter().map(Into::into).collect(),
        };
        let write =
            |channel| async move { KvClient::new(channel).txn(request(transaction.clone())).await };
        self.call(write).await.map(drop)
    }

    /// A new lease. etcd may make it longer than is asked.
    pub async fn grant(&self, time: Duration) -> Result<LeaseId> {
        let wanted = proto::LeaseGrantRequest { seconds: time.as_secs().cast_signed() };
        let grant =
            |channel| async move { LeaseClient::new(channel).lease_grant(request(wanted)).await };
        Ok(LeaseId(self.call(grant).await?.into_inner().id))
    }

    /// Renews a lease, and tells whether it still exists.
    pub async fn keep_alive(&self, lease: LeaseId) -> Result<bool> {
        let renew = |channel| async move {
            let renewals = tokio_stream::once(proto::LeaseKeepAliveRequest { id: lease.0 });
            let answers = LeaseClient::new(channel).lease_keep_alive(request(renewals)).await?;
            answers.into_inner().message().await
        };
        Ok(self.call(renew).await?.context("etcd did not answer a renewal")?.seconds > 0)
    }

    async fn call<T, F>(&self, make: impl Fn(Channel) -> F) -> Result<T>
    where
        F: Future<Output = Result<T, Status>>,
    {
        let (first, mut connected) = self.current.lock().clone();
        let mut failures = Vec::new();
        for index in (first..).take(self.endpoints.len()).map(|it| it % self.endpoints.len()) {
            let endpoint = &self.endpoints[index];
            let attempt = async {
                // An old connection that fails says nothing of the node, which may have restarted.
                if let Some(channel) = connected.take()
                    && let Ok(answer) = make(channel.clone()).await
                {
                    return Ok((answer, channel));
                }
                let channel = endpoint.connect(&self.settings).await?;
                let answer = make(channel.clone()).await.map_err(failure)?;
                anyhow::Ok((answer, channel))
            };
            let outcome = tokio::time::timeout(PATIENCE, attempt).await;
            match outcome.unwrap_or_else(|_| Err(anyhow!("it did not answer in time"))) {
                Ok((answer, channel)) => {
                    *self.current.lock() = (index, Some(channel));
                    return Ok(answer);
                }
                Err(error) => {
                    *self.current.lock() = ((index + 1) % self.endpoints.len(), None);
                    failures.push(format!("{}: {error:#}", endpoint.url));
                }
            }
        }
        failures.sort();
        Err(anyhow!(failures.join("; ")))
    }
}

/// A node that is cut off from the others then refuses at once, and does not make the call wait.
fn request<T>(message: T) -> Request<T> {
    let mut request = Request::new(message);
    request.metadata_mut().insert("hasleader", MetadataValue::from_static("true"));
    request
}

fn failure(status: Status) -> anyhow::Error {
    match std::error::Error::source(&status) {
        Some(source) => anyhow!("{}", anyhow::Chain::new(source).last().unwrap_or(source)),
        None => anyhow!("{}", Escaped(status.message().as_bytes())),
    }
}

impl From<Condition> for proto::Compare {
    fn from(condition: Condition) -> Self {
        let (key, target, expected) = match condition {
            Condition::Absent(key) => (key, Target::ModRevision, Expected::ModRevision(0)),
            Condition::Holds(key, value) => (key, Target::Value, Expected::Value(value)),
            Condition::LastWrittenAt(key, revision) => {
                (key, Target::ModRevision, Expected::ModRevision(revision))
            }
        };
        Self { target: target.into(), key: key.into(), expected: Some(expected) }
    }
}

impl From<Write> for proto::Operation {
    fn from(write: Write) -> Self {
        let request = match write {
            Write::Put(key, value, lease) => {
                let lease = lease.map_or(0, |lease| lease.0);
                operation::Request::Put(proto::Put { key: key.into(), value, lease })
            }
            Write::Delete(key) => operation::Request::Delete(proto::Delete { key: key.into() }),
        };
        Self { request: Some(request) }
    }
}
