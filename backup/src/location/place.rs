//! One interface to both kinds of place. Paths are relative to its URL, and every call blocks.

use std::io::{Read, Seek, SeekFrom};
use std::path::Path;

use anyhow::{Context, Result};

use super::bucket::Bucket;
use super::environment::Environment;
use super::folder::Folder;
use super::listed::Listed;
use super::url::Url;

/// A place that holds backups.
pub struct Location {
    url: Url,
    kind: Kind,
}

enum Kind {
    Folder(Folder),
    Bucket(Bucket),
}

/// An object that can be read with no further request.
pub(crate) trait Fetched: Read + Seek + Send {}

impl<T: Read + Seek + Send> Fetched for T {}

impl Location {
    /// Checks the settings. It touches neither the folder nor the network.
    pub fn open(url: &Url, environment: &Environment) -> Result<Self> {
        let kind = match url {
            Url::Folder(path) => Kind::Folder(Folder(path.clone())),
            Url::Bucket { bucket, prefix } => {
                Kind::Bucket(Bucket::open(bucket, prefix, environment)?)
            }
        };
        Ok(Self { url: url.clone(), kind })
    }

    /// Where it is.
    pub fn url(&self) -> &Url {
        &self.url
    }

    /// Readies the place for a daemon that has just started.
    pub(crate) fn prepare(&self, host: &str) -> Result<()> {
        match &self.kind {
            Kind::Folder(folder) => folder.prepare(host),
            Kind::Bucket(_) => Ok(()),
        }
    }

    pub(crate) fn make_folder(&self, path: &str) -> Result<()> {
        match &self.kind {
            Kind::Folder(folder) => folder.make_folder(path),
            Kind::Bucket(_) => Ok(()),
        }
    }

    /// The files in and below `folder`, less those whose names sort before `from`.
    pub(crate) fn list(&self, folder: &str, from: &str) -> Result<Vec<Listed>> {
        match &self.kind {
            Kind::Folder(place) => place.list(folder, from),
            Kind::Bucket(place) => place.list(folder, from).with_context(|| self.cannot("list")),
        }
    }

    /// Writes an object whole or not at all. It is safe to try again.
    pub(crate) fn put(&self, path: &str, content: &mut (impl Read + Seek)) -> Result<()> {
        let bytes = content.seek(SeekFrom::End(0))?;
        content.rewind()?;
        match &self.kind {
            Kind::Folder(folder) => folder.put(path, content)?,
            Kind::Bucket(bucket) => {
                bucket.put(path, content, bytes).with_context(|| self.cannot("write to"))?;
            }
        }
        Ok(())
    }

    /// Each of the objects, or `None` for one that is no longer there.
    pub(crate) fn fetch(
        &self,
        files: &[&Listed],
        scratch: &Path,
    ) -> Result<Vec<Option<Box<dyn Fetched>>>> {
        match &self.kind {
            Kind::Folder(folder) => {
                files.iter().map(|it| rewound(folder.open(&it.path)?)).collect()
            }
            Kind::Bucket(bucket) => {
                let copies = bucket.fetch(files, scratch).with_context(|| self.cannot("read"))?;
                copies.into_iter().map(rewound).collect()
            }
        }
    }

    pub(crate) fn delete(&self, paths: &[String]) -> Result<()> {
        match &self.kind {
            _ if paths.is_empty() => Ok(()),
            Kind::Folder(folder) => folder.delete(paths),
            Kind::Bucket(bucket) => bucket.delete(paths).with_context(|| self.cannot("delete in")),
        }
    }

    /// Makes the requests in hand, and all later ones, fail at once.
    pub(crate) fn abandon(&self) {
        if let Kind::Bucket(bucket) = &self.kind {
            bucket.abandoned.cancel();
        }
    }

    fn cannot(&self, verb: &str) -> String {
        format!("cannot {verb} {}", self.url)
    }
}

fn rewound(file: Option<impl Fetched + 'static>) -> Result<Option<Box<dyn Fetched>>> {
    let Some(mut file) = file else { return Ok(None) };
    file.rewind()?;
    Ok(Some(Box::new(file)))
}
