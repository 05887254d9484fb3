//! The host as it was, and how far a run has come. It is written before each change that it covers.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::files::{self, Bytes, Saved};
use crate::host::{Host, STORE};
use crate::services::States;

const FORMAT: u32 = 1;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Journal {
    /// The host before it moved to the store. A host that was moved by hand has none.
    pub original: Option<Before>,
    /// The last join that ended.
    pub joined: Option<Joined>,
    /// The run that has not ended.
    pub run: Option<Run>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Before {
    /// The database module.
    pub library: String,
    pub kdc_conf: Saved,
    /// What `kdc.conf` becomes.
    pub new_kdc_conf: Bytes,
    pub services: States,
    /// The other files that `--undo` puts back.
    pub settings: Vec<Saved>,
    /// The files that are put back only if the run fails.
    pub secrets: Vec<Saved>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Joined {
    pub token_id: String,
    /// This host's folder of certificates.
    pub tls: PathBuf,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Run {
    SetUp { before: Box<Before>, goal: Goal, stage: Stage },
    Undo { services_before: States, services_after: States, kept_in: PathBuf },
}

/// What is left of a run once the host is on the store.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Goal {
    pub services: States,
    pub joined: Option<Joined>,
}

/// What a run of `init` or `join` may have done.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Stage {
    /// Written files that nothing running uses.
    Preparing,
    /// Stopped services.
    Stopped,
    /// Made a store. Any store that is there now is this run's own.
    Copying,
    /// Put the host on the store, which had this serial. Only starting the services is left.
    Switched(u32),
}

#[derive(Serialize, Deserialize)]
struct Stored<T> {
    format: u32,
    #[serde(flatten)]
    contents: T,
}

#[derive(Deserialize)]
struct Anything {}

impl Journal {
    /// An empty one, if there is no file.
    pub fn read(host: &Host) -> Result<Self> {
        let path = path(host);
        files::remove_unfinished(&path);
        let Some(bytes) = files::read(&path)? else { return Ok(Self::default()) };
        let parse = || {
            let Stored { format, contents: Anything {} } = serde_json::from_slice(&bytes)?;
            ensure!(format == FORMAT, "it has format {format}, which a newer kreplica wrote");
            Ok(serde_json::from_slice::<Stored<Self>>(&bytes)?.contents)
        };
        parse().with_context(|| {
            format!(
                "cannot read {}, the record of how this host was set up; without that file, the \
                 host counts as set up by hand",
                path.display()
            )
        })
    }

    pub fn change(host: &Host, change: impl FnOnce(&mut Self)) -> Result<()> {
        let mut journal = Self::read(host)?;
        change(&mut journal);
        let path = path(host);
        if journal.original.is_none() && journal.joined.is_none() && journal.run.is_none() {
            return files::remove(&path);
        }
        let stored = Stored { format: FORMAT, contents: journal };
        files::replace(&path, &serde_json::to_vec_pretty(&stored)?)
    }

    /// Makes the run one that has ended well, and gives the secret files that it had secured.
    pub fn settle(&mut self) -> Vec<Saved> {
        let run = self.run.take_if(|run| matches!(run, Run::SetUp { .. }));
        let Some(Run::SetUp { mut before, goal, .. }) = run else { return Vec::new() };
        let secrets = std::mem::take(&mut before.secrets);
        if before.library != STORE {
            self.original = Some(*before);
            self.joined = None;
        }
        self.joined = goal.joined.or(self.joined.take());
        secrets
    }

    pub fn reach(host: &Host, reached: Stage) -> Result<()> {
        Self::change(host, |journal| {
            if let Some(Run::SetUp { stage, .. }) = &mut journal.run {
                *stage = reached;
            }
        })
    }
}

fn path(host: &Host) -> PathBuf {
    kreplica_store::file_path(&host.database, "-setup")
}
