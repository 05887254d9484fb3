//! Objects in an S3 bucket, behind calls that block.

use std::io::{Read, Write};
use std::path::Path;

use anyhow::{Context, Error, Result, anyhow};
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::AmazonS3;
use object_store::path::Path as Key;
use object_store::{MultipartUpload, ObjectStore, ObjectStoreExt};
use tempfile::SpooledTempFile;
use tokio::runtime::Runtime;
use tokio_util::sync::CancellationToken;

use super::environment::Environment;
use super::listed::{DEPTH, Listed};

/// A larger object is sent, and any object is fetched, in parts of this size.
const PART_BYTES: u64 = 8 << 20;
const MAX_PARTS: u64 = 10_000;
/// A fetched object that is larger than this waits in a file.
const IN_MEMORY_BYTES: usize = 1 << 20;
const MAX_CAUSE_BYTES: usize = 400;

pub(super) struct Bucket {
    client: AmazonS3,
    prefix: String,
    secrets: Vec<String>,
    /// `None` only while it is dropped.
    runtime: Option<Runtime>,
    pub abandoned: CancellationToken,
}

impl Bucket {
    pub fn open(bucket: &str, prefix: &str, environment: &Environment) -> Result<Self> {
        let secrets = environment.secrets();
        let client = environment.client(bucket)?.build();
        let client = client.map_err(|error| explain(error.into(), &secrets))?;
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        Ok(Self {
            client,
            prefix: if prefix.is_empty() { String::new() } else { format!("{prefix}/") },
            secrets,
            runtime: Some(runtime),
            abandoned: CancellationToken::new(),
        })
    }

    pub fn list(&self, folder: &str, from: &str) -> Result<Vec<Listed>> {
        let key = self.key(folder)?;
        let mut objects = match from {
            "" => self.client.list(Some(&key)),
            _ => self.client.list_with_offset(Some(&key), &self.key(&format!("{folder}/{from}"))?),
        };
        self.run(async {
            let mut found = Vec::new();
            while let Some(object) = objects.try_next().await.map_err(listing_error)? {
                let path = object.location.as_ref().strip_prefix(&self.prefix);
                if let Some(path) = path.filter(|path| path.matches('/').count() <= DEPTH) {
                    found.push(Listed { path: path.into(), bytes: object.size });
                }
            }
            Ok(found)
        })
    }

    /// No two objects have one name, so the write needs no condition, which some servers lack.
    pub fn put(&self, path: &str, content: &mut impl Read, bytes: u64) -> Result<()> {
        let key = self.key(path)?;
        self.run(async {
            if bytes <= PART_BYTES {
                self.client.put(&key, read_part(content, bytes)?.into()).await?;
                return Ok(());
            }
            let mut upload = self.client.put_multipart(&key).await?;
            let sent = send_parts(upload.as_mut(), content, bytes).await;
            if sent.is_err() {
                // If this fails too, the parts stay until the bucket's own rules remove them.
                let _ = upload.abort().await;
            }
            sent
        })
    }

    /// Fetches objects side by side, into memory or nameless files in `scratch`.
    pub fn fetch(&self, files: &[&Listed], scratch: &Path) -> Result<Vec<Option<SpooledTempFile>>> {
        self.run(try_join_all(files.iter().map(|file| self.fetch_one(file, scratch))))
    }

    pub fn delete(&self, paths: &[String]) -> Result<()> {
        let keys = paths.iter().map(|path| self.key(path)).collect::<Result<Vec<_>>>()?;
        self.run(async {
            let mut outcomes = self.client.delete_stream(stream::iter(keys).map(Ok).boxed());
            while outcomes.try_next().await?.is_some() {}
            Ok(())
        })
    }

    async fn fetch_one(&self, file: &Listed, scratch: &Path) -> Result<Option<SpooledTempFile>> {
        let key = self.key(&file.path)?;
        let mut copy = tempfile::spooled_tempfile_in(IN_MEMORY_BYTES, scratch);
        for start in (0..file.bytes).step_by(PART_BYTES as usize) {
            let part = match self
                .client
                .get_range(&key, start..file.bytes.min(start + PART_BYTES))
                .await
            {
                Err(object_store::Error::NotFound { .. }) => return Ok(None),
                part => part?,
            };
            copy.write_all(&part)
                .with_context(|| format!("cannot keep a copy in {}", scratch.display()))?;
        }
        Ok(Some(copy))
    }

    fn key(&self, path: &str) -> Result<Key> {
        Ok(Key::parse(format!("{}{path}", self.prefix))?)
    }

    fn run<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let runtime = self.runtime.as_ref().context("the bucket is closed")?;
        let outcome = runtime.block_on(self.abandoned.run_until_cancelled(work));
        outcome.context("the daemon is stopping")?.map_err(|error| explain(error, &self.secrets))
    }
}

impl Drop for Bucket {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            // It must not wait for a name lookup that hangs.
            runtime.shutdown_background();
        }
    }
}

async fn send_parts(
    upload: &mut dyn MultipartUpload,
    content: &mut impl Read,
    bytes: u64,
) -> Result<()> {
    let part_bytes = PART_BYTES.max(bytes.div_ceil(MAX_PARTS));
    for _ in 0..bytes.div_ceil(part_bytes) {
        upload.put_part(read_part(content, part_bytes)?.into()).await?;
    }
    upload.complete().await?;
    Ok(())
}

fn read_part(content: &mut impl Read, bytes: u64) -> Result<Vec<u8>> {
    let mut part = Vec::new();
    content.take(bytes).read_to_end(&mut part)?;
    Ok(part)
}

/// The client fails a whole page of a listing for one key that it cannot take. Listing by folder
/// does not help, because it refuses such a key's folder too.
fn listing_error(error: object_store::Error) -> Error {
    use object_store::path::Error::{BadSegment, EmptySegment};
    match error {
        object_store::Error::InvalidPath {
            source: EmptySegment { path } | BadSegment { path, .. },
        } => anyhow!(
            "remove the key {path:?} from the bucket; it is no part of a backup, and no listing \
             gets past a key with an empty part, `.`, `..` or a control character"
        ),
        _ => error.into(),
    }
}

/// A failure in one short line with no secret in it. A server's refusal can quote the request, and
/// so its session token, which is why only its code and its message are kept.
fn explain(error: Error, secrets: &[String]) -> Error {
    let whole = format!("{error:#}");
    let element = |name: &str| {
        let (_, rest) = whole.split_once(&format!("<{name}>"))?;
        rest.split('<').next()
    };
    let mut cause = match (element("Code"), error.downcast_ref::<object_store::Error>()) {
        (Some(code), _) => {
            format!("the server answered {code}: {}", element("Message").unwrap_or_default())
        }
        (None, Some(_)) => error.root_cause().to_string(),
        (None, None) => whole.clone(),
    };
    for secret in secrets {
        cause = cause.replace(secret, "[secret]");
    }
    let cause = cause.split_whitespace().collect::<Vec<_>>().join(" ");
    anyhow!("{}", cause[..cause.floor_char_boundary(MAX_CAUSE_BYTES)].trim_end_matches('.'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_that_quotes_the_request_shows_no_secret() {
        let answer = "403: <Error><Code>SignatureDoesNotMatch</Code><Message>Bad key s3cret.\
            </Message><CanonicalRequest>x-amz-security-token:t0ken</CanonicalRequest></Error>";
        let shown = explain(anyhow!(answer), &["s3cret".into()]).to_string();
        assert_eq!(shown, "the server answered SignatureDoesNotMatch: Bad key [secret]");
    }
}
