//! Where a backup is, as the command line says it.

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::keys::holds_secret_key;

/// A folder, or a prefix in a bucket.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Url {
    /// An absolute path.
    Folder(PathBuf),
    /// `s3://BUCKET/PREFIX`.
    Bucket {
        /// The bucket's name.
        bucket: String,
        /// It may be empty, and has no slash at either end.
        prefix: String,
    },
}

impl Url {
    /// No error quotes the text, which may have a password in it.
    pub fn parse(text: &Path) -> Result<Self> {
        let shown = text.to_string_lossy();
        ensure!(!holds_secret_key(&shown), "the backup's URL is a secret key; {FORMS}");
        ensure!(!shown.starts_with('~'), "nothing has expanded the ~ in the backup's URL; {FORMS}");
        let scheme = shown.split_once(':').filter(|(scheme, _)| !scheme.contains('/'));
        let Some((scheme, rest)) = scheme else {
            let path = std::path::absolute(text).ok().context(format!("the URL is empty; {FORMS}"));
            return Ok(Self::Folder(path?.components().collect()));
        };
        match (scheme.to_ascii_lowercase().as_str(), rest.strip_prefix("//")) {
            ("s3", Some(rest)) => Self::in_bucket(rest),
            ("file", Some(path)) if path.starts_with('/') => Self::parse(Path::new(path)),
            ("http" | "https", _) => {
                bail!("{FORMS}; the address of an S3 server goes in AWS_ENDPOINT_URL")
            }
            _ => bail!("the backup's URL is of an unknown kind; {FORMS}"),
        }
    }

    /// The URL of something below this one.
    pub fn join(&self, path: &str) -> String {
        if path.is_empty() { self.to_string() } else { format!("{self}/{path}") }
    }

    /// The last part of the path.
    pub(crate) fn last_part(&self) -> String {
        match self {
            Self::Folder(path) => {
                let path = path.canonicalize().unwrap_or_else(|_| path.clone());
                path.file_name().unwrap_or_default().to_string_lossy().into()
            }
            Self::Bucket { prefix, .. } => prefix.rsplit('/').next().unwrap_or_default().into(),
        }
    }

    fn in_bucket(text: &str) -> Result<Self> {
        let (bucket, prefix) = text.split_once('/').unwrap_or((text, ""));
        let is_plain = |c: char| c.is_ascii_alphanumeric() || ".-_".contains(c);
        ensure!(
            !bucket.is_empty() && bucket.chars().all(is_plain) && !prefix.contains(['?', '@']),
            "write the backup's URL as s3://BUCKET/PREFIX and no more; keys go in \
             AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and a server in AWS_ENDPOINT_URL"
        );
        let prefix = object_store::path::Path::parse(prefix.trim_matches('/'))
            .ok()
            .context("the backup's prefix has an empty part, `.`, `..` or a control character")?;
        Ok(Self::Bucket { bucket: bucket.into(), prefix: prefix.into() })
    }
}

const FORMS: &str = "give the path of a folder, or s3://BUCKET/PREFIX";

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(path) => path.display().fmt(f),
            Self::Bucket { bucket, prefix } if prefix.is_empty() => write!(f, "s3://{bucket}"),
            Self::Bucket { bucket, prefix } => write!(f, "s3://{bucket}/{prefix}"),
        }
    }
}
